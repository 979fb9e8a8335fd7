"""Talkers in a real room."""

from torchbss.room.layer import Separator
from torchbss.room.source_model import BlindSourceModel, Frame, SourceModel

__all__ = ["BlindSourceModel", "Frame", "Separator", "SourceModel"]
