"""Talkers in a real room."""

from torchbss.room.layer import Separator
from torchbss.room.learned import LearnedSourceModel
from torchbss.room.offline.layer import OfflineSeparator
from torchbss.room.source_model import BlindSourceModel, Frame, SourceModel

__all__ = ["BlindSourceModel", "Frame", "LearnedSourceModel", "OfflineSeparator", "Separator", "SourceModel"]
