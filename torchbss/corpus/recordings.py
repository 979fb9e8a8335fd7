"""Finding the recordings under a path, and giving each an output folder of its own."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from torchbss.corpus.writing import is_result_name

# Formats that libsndfile cannot read are listed too, so that such a recording is reported and not passed over.
AUDIO_SUFFIXES = frozenset(
    {".aac", ".aif", ".aifc", ".aiff", ".au", ".bwf", ".caf", ".flac", ".m4a", ".mp3"}
    | {".nist", ".oga", ".ogg", ".opus", ".rf64", ".sph", ".w64", ".wav", ".wave"}
)


@dataclass(frozen=True)
class Recording:
    """An audio file, and the relative path with `/` that names it and its output folder."""

    id: str
    path: Path


def find_recordings(source: Path, output: Path | None = None) -> list[Recording]:
    """The file `source`, or the audio files under the folder `source`, in a fixed order and with distinct ids.

    Nothing under `output` is taken as input. Raises ValueError if there is no recording, or if writing tracks to
    `output / id` would replace an input or put them where the next run looks for input.
    """
    if not source.is_dir():
        # The stem of "...wav" is "..", which would lead out of the output folder.
        recordings = [Recording(source.stem if source.stem.strip(".") else source.name, source)]
    elif paths := list(_audio_files(source, _nested_output(source, output))):
        recordings = _with_distinct_ids(paths, source)
    else:
        raise ValueError(f"{source} holds no audio files; looked for {' '.join(sorted(AUDIO_SUFFIXES))}")
    if output is not None:
        _check_output_spares_input(recordings, source, output)
    return recordings


def _real(path: Path) -> Path:
    # Path.resolve raises on a loop of links, which is one recording's fault and is reported when it is read.
    return Path(os.path.realpath(path))


def _nested_output(source: Path, output: Path | None) -> Path | None:
    """The real path of `output` if it lies strictly inside `source`."""
    return _real(output) if output is not None and _real(source) in _real(output).parents else None


def _audio_files(folder: Path, skipped: Path | None, ancestors: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Follows links, which corpora are often assembled from, but not in circles."""
    real = _real(folder)
    if real in ancestors or (skipped is not None and real.is_relative_to(skipped)):
        return
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise ValueError(f"{folder} cannot be listed ({error.strerror}); check its rights or move it away") from error
    for entry in entries:
        if entry.name.startswith("."):
            continue
        if os.path.isdir(entry):
            yield from _audio_files(entry, skipped, (*ancestors, real))
        elif entry.suffix.lower() in AUDIO_SUFFIXES:
            yield entry


def _with_distinct_ids(paths: list[Path], root: Path) -> list[Recording]:
    """a.wav is `a`, but `a_wav` beside a.flac. Case is ignored, as the output's file system may ignore it."""
    stems = [path.relative_to(root).with_suffix("").as_posix() for path in paths]
    uses = Counter(stem.casefold() for stem in stems)
    taken = set(uses)
    recordings = []
    for name, path in zip(stems, paths, strict=True):
        if uses[name.casefold()] > 1:
            name += "_" + path.suffix[1:]
            while name.casefold() in taken:
                name += "_"
            taken.add(name.casefold())
        recordings.append(Recording(name, path))
    return recordings


def _check_output_spares_input(recordings: list[Recording], source: Path, output: Path) -> None:
    folders = {_real(output / recording.id) for recording in recordings}
    if source.is_dir() and _nested_output(source, output) is None:
        root = _real(source)
        if any(folder.is_relative_to(root) for folder in folders):
            raise ValueError(f"tracks would land among the recordings in {source}; choose another output folder")
    for recording in recordings:
        for path in _real(recording.path), _real(recording.path.parent) / recording.path.name:
            if path.parent in folders and is_result_name(path.name):
                raise ValueError(f"a track would replace the input {recording.path}; choose another output folder")
