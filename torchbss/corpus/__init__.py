"""Recordings on disk: finding them, reading them in blocks and writing their tracks."""

from torchbss.corpus.reading import AudioReader, RecordingError, read_audio
from torchbss.corpus.recordings import Recording, find_recordings
from torchbss.corpus.writing import TrackWriter

__all__ = ["AudioReader", "Recording", "RecordingError", "TrackWriter", "find_recordings", "read_audio"]
