"""Recordings on disk: finding them, reading them in blocks and writing their tracks."""

from torchbss.corpus.loading import Corpus, Selection, load_corpus
from torchbss.corpus.manifest import read_manifest
from torchbss.corpus.reading import AudioReader, read_audio
from torchbss.corpus.recording import Recording, RecordingError
from torchbss.corpus.trees import find_recordings
from torchbss.corpus.writing import TrackWriter

__all__ = [
    "AudioReader",
    "Corpus",
    "Recording",
    "RecordingError",
    "Selection",
    "TrackWriter",
    "find_recordings",
    "load_corpus",
    "read_audio",
    "read_manifest",
]
