"""Reading audio files as float32 arrays of (channels, time)."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np
import soundfile

BLOCK_FRAMES = 1 << 16


class RecordingError(ValueError):
    """One recording cannot be used. The message names the file, the cause and the way out."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        return "{}: {}".format(*self.args)


def native_path(path: Path) -> str | bytes:
    """`path` as soundfile needs it: it cannot encode a str that stands for a name in a legacy encoding."""
    return str(path) if sys.platform == "win32" else os.fsencode(path)


class AudioReader:
    """An open audio file. `channels`, `sample_rate` and `frames` come from its header."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            # libsndfile reports a missing or forbidden file only as "System error".
            os.close(os.open(path, os.O_RDONLY))
            self._file = soundfile.SoundFile(native_path(path))
        except OSError as error:
            raise RecordingError(path, f"cannot be opened ({error.strerror}); check the path and its rights") from error
        except soundfile.LibsndfileError as error:
            cause = f"cannot be read as audio ({error.error_string.rstrip('.')}); convert it to WAV or FLAC"
            raise RecordingError(path, cause) from error
        except TypeError as error:  # soundfile's answer to a .raw file
            raise RecordingError(path, "has no header to give its format; convert it to WAV or FLAC") from error
        self.channels: int = self._file.channels
        self.sample_rate: int = self._file.samplerate
        self.frames: int = self._file.frames

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def blocks(self, size: int = BLOCK_FRAMES) -> Iterator[np.ndarray]:
        """Go through the file once, in finite blocks of (channels, at most `size`)."""
        position = 0
        # SoundFile.blocks trusts the header, and fills what a short file lacks with stale samples.
        while (block := self._read(size, position)).size:
            yield block
            position += block.shape[1]
        if position == 0:
            raise RecordingError(self.path, "holds no samples; check that it was recorded and copied in full")

    def _read(self, size: int, position: int) -> np.ndarray:
        try:
            block = self._file.read(size, dtype="float32", always_2d=True)
        except soundfile.LibsndfileError as error:
            where = f"{position / self.sample_rate:.1f} s"
            cause = f"is damaged after {where} ({error.error_string.rstrip('.')}); copy or export it again"
            raise RecordingError(self.path, cause) from error
        if not np.isfinite(block).all():
            frame, channel = np.argwhere(~np.isfinite(block))[0]
            where = f"{(position + frame) / self.sample_rate:.3f} s in channel {channel}"
            raise RecordingError(self.path, f"has NaN or infinity at {where}; repair or cut out that part")
        return np.ascontiguousarray(block.T)


def read_audio(path: Path) -> tuple[np.ndarray, int]:
    """A whole file as (channels, time), and its sample rate."""
    with AudioReader(path) as reader:
        return np.concatenate(list(reader.blocks()), axis=1), reader.sample_rate
