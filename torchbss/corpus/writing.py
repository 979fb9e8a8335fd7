"""Writing one recording's tracks, so that they appear under their final names only when whole."""

import os
import re
import shutil
import tempfile
from contextlib import ExitStack, suppress
from itertools import takewhile
from pathlib import Path
from typing import Self

import numpy as np
import soundfile

from torchbss.corpus.reading import native_path

REPORT_NAME = "report.html"
_STAGING_PREFIX = ".partial-"
# A WAV file counts its bytes in 32 bits; the margin is for the header.
_MAX_WAV_FRAMES = (2**32 - 4096) // 4


def track_name(index: int) -> str:
    return f"s{index + 1}.wav"


def is_result_name(name: str) -> bool:
    """Whether a file of this name in a recording's output folder is replaced by the next run."""
    return name == REPORT_NAME or re.fullmatch(r"s[1-9][0-9]*\.wav", name) is not None


class TrackWriter:
    """A context in which tracks are written, block by block, to a hidden folder inside `folder`.

    Leaving it normally replaces the earlier results in `folder` with everything in `staging`. Leaving it by an
    exception removes what was written. Samples are 32-bit floats, so no level clips. `frames`, the expected length,
    chooses between WAV and RF64. Failures are raised as OSError.
    """

    def __init__(self, folder: Path, tracks: int, sample_rate: int, frames: int) -> None:
        self.folder = folder
        self._names = [track_name(index) for index in range(tracks)]
        self._sample_rate = sample_rate
        self._format = "WAV" if frames <= _MAX_WAV_FRAMES else "RF64"
        self._files: list[soundfile.SoundFile] = []

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            missing = list(takewhile(lambda path: not path.exists(), [self.folder, *self.folder.parents]))
            cleanup.callback(_remove_if_empty, missing)
            self.folder.mkdir(parents=True, exist_ok=True)
            for left_by_killed_run in self.folder.glob(f"{_STAGING_PREFIX}*"):
                shutil.rmtree(left_by_killed_run, ignore_errors=True)
            self.staging = Path(tempfile.mkdtemp(prefix=_STAGING_PREFIX, dir=self.folder))
            cleanup.callback(shutil.rmtree, self.staging, ignore_errors=True)
            for name in self._names:
                self._files.append(cleanup.enter_context(self._create(self.staging / name)))
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with self._cleanup:
            if error_type is None:
                self.finish()
                self._publish()

    def write(self, block: np.ndarray) -> None:
        """Append (tracks, time)."""
        for file, samples in zip(self._files, block, strict=True):
            try:
                file.write(samples)
            except (soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts that all was written
                raise OSError("the disk is full or refused the data") from error

    def finish(self) -> list[Path]:
        """Close the tracks and return their hidden paths, for what must read them before they are published."""
        for file in self._files:
            file.close()  # also syncs to the disk
        return [self.staging / name for name in self._names]

    def _create(self, path: Path) -> soundfile.SoundFile:
        try:
            return soundfile.SoundFile(native_path(path), "w", self._sample_rate, 1, "FLOAT", format=self._format)
        except soundfile.LibsndfileError as error:
            raise OSError("the disk is full or refused a new file") from error

    def _publish(self) -> None:
        # The folder cannot be swapped in one step, since it may hold other recordings' folders. Instead s1.wav
        # goes first and comes last: even after a kill, where it exists the set is whole and from one run.
        first = self._names[0]
        try:
            self._remove_results()
            for path in sorted(self.staging.iterdir(), key=lambda path: path.name == first):
                os.replace(path, self.folder / path.name)
        except BaseException:
            with suppress(OSError):
                self._remove_results()
            raise

    def _remove_results(self) -> None:
        for path in sorted(self.folder.iterdir(), key=lambda path: path.name != self._names[0]):
            if is_result_name(path.name):
                path.unlink()


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
