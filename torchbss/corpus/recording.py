"""What a recording is, wherever it was listed."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from torchbss.corpus.supervisions import Supervision

STANDARD_INPUT = "standard input"


class RecordingError(ValueError):
    """One recording cannot be used. The message names the file, the cause and the way out."""

    def __init__(self, path: Path | str, cause: str) -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        return "{}: {}".format(*self.args)


def no_such_sound_track(number: int, count: int) -> str:
    way_out = f"pick from 0 to {count - 1}" if count > 1 else "it has only one, so leave out --sound-track"
    return f"has no sound track {number}; {way_out}"


@dataclass(frozen=True, slots=True)
class Command:
    """A shell command that prints an audio file."""

    text: str

    def __str__(self) -> str:
        return f"{self.text} |"


@dataclass(frozen=True, slots=True)
class Recording:
    """A span of synchronised microphones.

    Attributes:
        id: Unique in its corpus.
        sources: Paths and commands, whose channels are stacked in order. Paths are strings, which take less memory.
        channels: Positions in that stack to use, or None for all.
        stated_channels: The height of the stack that a manifest's `channels` rely on.
        start: In seconds.
        duration: In seconds, or None to go on to the end.
        slack: An end within these seconds of the file's is the file's end, rounded.
        fault: Why the manifest's entry is of no use, if it is not.
        sound_tracks: Those to read of each source, counted from 0, or None for those with the most microphones.
        stated_duration: In seconds, what a manifest says of the whole. Audio that is a moment off is cut or padded.
        supervisions: What its manifest says is spoken in it, in Lhotse's fields and in seconds from its start.
    """

    id: str
    sources: tuple[str | Command, ...]
    channels: tuple[int, ...] | None = None
    stated_channels: int | None = None
    start: float = 0.0
    duration: float | None = None
    slack: float = 0.0
    fault: str | None = None
    sound_tracks: tuple[int, ...] | None = None
    stated_duration: float | None = None
    supervisions: tuple[Supervision, ...] = field(default=(), compare=False, repr=False)

    def _restore(self, state: list[Any]) -> None:
        """An earlier release's pickle lacks the last fields."""
        for index, known in enumerate(fields(self)):
            object.__setattr__(self, known.name, state[index] if index < len(state) else known.default)

    @property
    def path(self) -> Path:
        """The first file."""
        return Path(str(self.sources[0]))

    @property
    def is_one_file(self) -> bool:
        return len(self.sources) == 1 and isinstance(self.sources[0], str) and not self.start and self.duration is None

    @property
    def is_piped(self) -> bool:
        return any(isinstance(source, Command) for source in self.sources)

    @property
    def name(self) -> str:
        """For a title."""
        return self.path.name if self.is_one_file else self.id

    def __str__(self) -> str:
        """For a message."""
        if self.is_one_file:
            return str(self.sources[0])
        return f"{self.id} ({self.sources[0]}{', ...' if len(self.sources) > 1 else ''})" if self.sources else self.id


# Not in the class, where early releases of Python 3.11 would replace it with the dataclass's own.
Recording.__setstate__ = Recording._restore  # type: ignore[attr-defined]


@dataclass(frozen=True, slots=True)
class Part(Recording):
    """A span that a manifest cuts from the recording whose id is `whole`."""

    whole: str = ""


class Spooled(Recording):
    """Standard input, stored in a temporary file."""

    def __str__(self) -> str:
        return STANDARD_INPUT
