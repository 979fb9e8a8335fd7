"""Decoding one audio file into float32 arrays of (channels, time)."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from torchbss.corpus.recording import RecordingError


def native_path(path: Path | str) -> str | bytes:
    """`path` as soundfile needs it: it cannot encode a str that stands for a name in a legacy encoding."""
    return str(path) if sys.platform == "win32" else os.fsencode(path)


class Decoder:
    """The file at the path `name`, or the open file `content`, with the facts of its header."""

    def __init__(self, name: str, content: Any = None) -> None:
        self.name = name
        try:
            if content is None:
                # libsndfile reports a missing or forbidden file only as "System error".
                os.close(os.open(name, os.O_RDONLY))
            self._file = soundfile.SoundFile(native_path(name) if content is None else content)
        except OSError as error:
            raise RecordingError(name, f"cannot be opened ({error.strerror}); check the path and its rights") from error
        except soundfile.LibsndfileError as error:
            cause = f"cannot be read as audio ({error.error_string.rstrip('.')}); convert it to WAV or FLAC"
            raise RecordingError(name, cause) from error
        except TypeError as error:  # soundfile's answer to a .raw file
            raise RecordingError(name, "has no header to give its format; convert it to WAV or FLAC") from error
        self.channels: int = self._file.channels
        self.sample_rate: int = self._file.samplerate
        self.frames: int = self._file.frames
        self._position = 0

    def close(self) -> None:
        self._file.close()

    def seek(self, position: int) -> None:
        try:
            self._position = self._file.seek(min(position, self.frames))
        except soundfile.LibsndfileError as error:
            raise self._damaged(error) from error

    def read(self, size: int) -> np.ndarray:
        """The next `size` samples, all finite, or fewer at the end."""
        try:
            # SoundFile.blocks trusts the header, and fills what a short file lacks with stale samples.
            block = self._file.read(size, dtype="float32", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise self._damaged(error) from error
        if not np.isfinite(block).all():
            frame, channel = np.argwhere(~np.isfinite(block))[0]
            where = f"{(self._position + frame) / self.sample_rate:.3f} s in channel {channel}"
            raise RecordingError(self.name, f"has NaN or infinity at {where}; repair or cut out that part")
        self._position += len(block)
        return block.T

    def _damaged(self, error: soundfile.LibsndfileError) -> RecordingError:
        where = f"{self._position / self.sample_rate:.1f} s"
        cause = f"is damaged after {where} ({error.error_string.rstrip('.')}); copy or export it again"
        return RecordingError(self.name, cause)
