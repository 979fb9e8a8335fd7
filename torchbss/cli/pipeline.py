"""One recording's way from its file, through a layer, to its tracks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from tqdm import tqdm

from torchbss.corpus import AudioReader, RecordingError, TrackWriter
from torchbss.corpus.writing import REPORT_NAME
from torchbss.methods import DEFAULT_METHOD, Task, build_layer


@dataclass(frozen=True)
class Settings:
    sources: int = 2
    method: str = DEFAULT_METHOD
    causal: bool = False
    report: bool = False


@torch.no_grad()
def separate_recording(path: Path, folder: Path, settings: Settings) -> list[Path]:
    """Write the tracks of the recording at `path` to `folder` and return their paths, or raise RecordingError."""
    try:
        with AudioReader(path) as reader:
            _check_channels(reader, settings.sources)
            task = Task(reader.channels, settings.sources, reader.sample_rate, settings.causal)
            layer = build_layer(settings.method, task)
            with TrackWriter(folder, settings.sources, reader.sample_rate, reader.frames) as writer:
                for block in _separated(layer, _refusing_silence(_blocks_with_progress(reader), path)):
                    writer.write(block)
                tracks = writer.finish()
                if settings.report:
                    from torchbss.evaluate.report import write_report  # matplotlib is slow to load

                    write_report(writer.staging / REPORT_NAME, path, tracks)
    except RecordingError:
        raise
    except ValueError as error:
        raise RecordingError(path, f"cannot be separated: {error}") from error
    except OSError as error:
        cause = f"cannot write to {folder} ({error.strerror or error}); free some space or choose another folder"
        raise RecordingError(path, cause) from error
    return [folder / track.name for track in tracks]


def _check_channels(reader: AudioReader, sources: int) -> None:
    if reader.channels == 1:
        raise RecordingError(reader.path, "is mono; separation needs 2 or more microphones as channels of one file")
    if sources > reader.channels:
        cause = f"has {reader.channels} channels, too few for {sources} sources; lower --sources or add microphones"
        raise RecordingError(reader.path, cause)


def _blocks_with_progress(reader: AudioReader) -> Iterator[np.ndarray]:
    with tqdm(
        desc=click.format_filename(reader.path.name),
        total=reader.frames,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        leave=False,
        disable=None,
    ) as bar:
        for block in reader.blocks():
            yield block
            bar.update(block.shape[1])


def _refusing_silence(blocks: Iterable[np.ndarray], path: Path) -> Iterator[np.ndarray]:
    heard = False
    for block in blocks:
        heard = heard or bool(block.any())
        yield block
    if not heard:
        raise RecordingError(path, "is silent from start to end; check that the microphones were on")


def _separated(layer: Any, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Stream `blocks` through `layer`. Fails rather than let a broken result be published."""
    owed = 0
    for block in blocks:
        separated = _finite(layer.stream(torch.from_numpy(block)))
        owed += block.shape[1] - separated.shape[1]
        yield separated
    rest = _finite(layer.flush())
    if rest.shape[1] != owed:
        raise ValueError(f"the layer held back {owed} samples and returned {rest.shape[1]}; please report this bug")
    yield rest


def _finite(separated: torch.Tensor) -> np.ndarray:
    if not separated.isfinite().all():
        raise ValueError("the result is not finite; check the recording's level and format")
    return separated.numpy()
