"""Sharing recordings among processes, and reading them side by side in blocks."""

import heapq
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import groupby, takewhile
from typing import Any, Self

import numpy as np

from torchbss.corpus.audio.reading import AudioReader
from torchbss.corpus.microphones import MicrophoneCheck, checked_blocks
from torchbss.corpus.recording import Recording, RecordingError
from torchbss.jobs.console import say

BLOCK_SECONDS = 4.0


@dataclass(slots=True, eq=False)
class Item:
    """A recording on its way through a job. Whichever stage sets `error`, the others leave it alone from then on."""

    recording: Recording
    channels: int = 0
    sample_rate: int = 0
    frames: int = 0
    done: bool = False
    error: str | None = None
    earlier: dict[str, Any] | None = None  # the settings of the other version of torchbss that finished it
    stamp: str = ""
    tracks: Sequence[str] = ()  # their files' names, once it is done
    owed: int = 0  # samples that went in and have not come out

    def to(self, *_: Any, **__: Any) -> Self:
        """Without this, Lightning takes it apart to move a prediction to the CPU, and fails at the frozen recording."""
        return self

    def fail(self, cause: str) -> None:
        self.error = self.error or f"{self.recording}: {cause}"

    def blame(self, stage: str, error: ValueError) -> None:
        """A RecordingError names its own file, which may be another than the recording."""
        self.error = self.error or (str(error) if isinstance(error, RecordingError) else None)
        self.fail(f"{stage}: {error}")

    @contextmanager
    def failing(self, stage: str) -> Iterator[None]:
        """A ValueError in this context ends this recording alone."""
        try:
            yield
        except ValueError as error:
            self.blame(stage, error)


@dataclass(eq=False)
class Attempt:
    """One go at a batch. If memory runs out, its recordings are `put_back`, to be done again from their start."""

    is_final: bool = True
    put_back: set[Item] = field(default_factory=set)

    def run_out(self, items: Sequence[Item], cause: str) -> None:
        for item in items:
            if self.is_final:
                item.fail(cause)
            elif not item.error:
                item.owed = 0
                self.put_back.add(item)


class Block:
    """The next stretch of a batch: `audio` (rows, channels, time), in which row r is zero past `lengths[r]`.

    `is_first` and `is_last` mark the ends of each pass over the batch, and `passes_left` is 0 in the last pass.
    After all passes comes an empty block that `closes` the attempt. Lightning reads one block ahead, so without that
    the reader could end before it learns that memory ran out.

    Not a dataclass, which Lightning would take apart and copy to find tensors.
    """

    def __init__(
        self,
        items: list[Item],
        audio: np.ndarray,
        lengths: list[int],
        is_first: bool,
        is_last: bool,
        passes_left: int = 0,
        attempt: Attempt | None = None,
        closes: bool = False,
    ) -> None:
        self.items, self.audio, self.lengths, self.is_first, self.is_last = items, audio, lengths, is_first, is_last
        self.passes_left, self.attempt, self.closes = passes_left, attempt or Attempt(), closes


def share(items: Sequence[Item], rank: int, ranks: int) -> list[Item]:
    """One process's part of what is left to do: each goes, longest first, to the process that has least so far."""

    def cost(item: Item) -> int:
        return item.frames * item.channels**2

    loads, mine = [(0, other) for other in range(ranks)], []
    for item in sorted((item for item in items if not item.done and not item.error), key=cost, reverse=True):
        load, taker = loads[0]
        heapq.heapreplace(loads, (load + cost(item), taker))
        if taker == rank:
            mine.append(item)
    return mine


def alike(items: Sequence[Item]) -> Iterator[list[Item]]:
    """The recordings of each number of channels and rate, with neighbours as near in length as can be."""

    def form(item: Item) -> tuple[int, int]:
        return item.channels, item.sample_rate

    def order(item: Item) -> tuple[tuple[int, int], str, int]:
        # The segments of a command's output stay together, or it would run again for each.
        recording = item.recording
        is_piped_segment = recording.is_piped and recording.duration is not None
        return form(item), str(recording.sources) if is_piped_segment else "", -item.frames

    return (list(group) for _, group in groupby(sorted(items, key=order), form))


def read_blocks(
    items: Sequence[Item],
    batch_size: int,
    seconds: float = BLOCK_SECONDS,
    new_check: Callable[[], MicrophoneCheck] = MicrophoneCheck,
    passes: int = 1,
) -> Generator[Block]:
    """`items`, which are `alike`, batch after batch. One that cannot be read gets its `error`, and silence in its row.

    A batch that runs out of memory halves the size. A recording that does so alone gets one more attempt, since the
    caches that were emptied since may have been all that stood in its way.
    """
    _allow_open_files()
    waiting, tried_alone = deque(items), None
    while waiting:
        batch = [waiting.popleft() for _ in range(min(batch_size, len(waiting)))]
        attempt, size = Attempt(is_final=batch == [tried_alone]), max(1, round(seconds * batch[0].sample_rate))
        try:
            for passes_left in reversed(range(passes)):
                yield from _read_pass(batch, attempt, size, new_check, passes_left)
        except MemoryError:
            attempt.run_out(batch, "does not fit in the memory as it is read; close other programs")
        nothing = np.zeros((len(batch), batch[0].channels, 0), np.float32)
        yield Block(batch, nothing, [0] * len(batch), False, False, attempt=attempt, closes=True)
        if attempt.put_back:
            waiting.extendleft(item for item in reversed(batch) if item in attempt.put_back)
            batch_size, tried_alone = (len(batch) + 1) // 2, batch[0] if len(batch) == 1 else None
            if len(batch) > 1:
                say(f"Out of memory with {len(batch)} recordings side by side; going on with {batch_size}")


def _read_pass(
    batch: list[Item], attempt: Attempt, size: int, new_check: Callable[[], MicrophoneCheck], passes_left: int
) -> Generator[Block]:
    nothing = np.zeros((batch[0].channels, 0), np.float32)
    with ExitStack() as cleanup:
        rows = [cleanup.enter_context(closing(_read_row(item, size, new_check))) for item in batch]
        is_first, is_last = True, False
        while not is_last and not attempt.put_back:
            parts = [next(row, nothing) for row in rows]
            lengths = [part.shape[1] for part in parts]
            audio = np.zeros((len(batch), len(nothing), max(lengths)), np.float32)
            for padded, part in zip(audio, parts, strict=True):
                padded[:, : part.shape[1]] = part
            is_last = max(lengths) < size
            yield Block(batch, audio, lengths, is_first, is_last, passes_left, attempt)
            is_first = False


def _read_row(item: Item, size: int, new_check: Callable[[], MicrophoneCheck]) -> Generator[np.ndarray]:
    """Blocks of `size`, and one that is shorter, by when any error is known."""
    with item.failing("cannot be read"), AudioReader(item.recording) as reader:
        if (reader.channels, reader.sample_rate) != (item.channels, item.sample_rate):
            item.fail("changed during the run; run again")
        yield from takewhile(lambda _: not item.error, checked_blocks(reader, size, new_check))


def _allow_open_files() -> None:
    """A large batch of one file a microphone passes the usual soft limit of 1024."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if soft != resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 10240) if hard < 0 else hard, hard))
