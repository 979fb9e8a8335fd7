"""Turn chunks of any size into whole hops, and align the delayed output with the input again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


class Backlog(NamedTuple):
    """Samples that wait between calls. Both have a fixed size, of which `Framing.width` samples count."""

    pending: Tensor  # (batch, sensors, hop - 1): the latest input, right-aligned
    ready: Tensor  # (batch, sources, hop - 1): output of rows that are ahead of the others, left-aligned


@dataclass
class Framing:
    """Where each row of a stream stands. Plain integers, so that a GPU is never asked for a size.

    A row that restarts counts its hops from there, so rows may complete them at different samples.
    """

    hop: int
    delay: int  # by how many samples the recursion's output lags its input
    clocks: list[int]  # samples that each row has received since it started
    width: int = 0  # input samples that at least one row has not processed
    skipped: int = 0  # how much of the first `delay` output samples has been dropped

    @property
    def held(self) -> int:
        """How many samples have come in and not yet gone out."""
        return self.width + self.skipped

    def push(
        self, chunk: Tensor, backlog: Backlog, advance: Callable[[Tensor, list[int]], Tensor]
    ) -> tuple[Tensor, Backlog]:
        """Take `chunk` (batch, sensors, time), and return the output that every row has completed.

        `advance(x, hops)` runs the recursion over the first `hops[row]` hops of each row of `x`.
        """
        hop, width = self.hop, self.width
        joined = torch.cat([backlog.pending[..., -width:], chunk], -1) if width else chunk
        length = joined.shape[-1]
        starts = [width - clock % hop for clock in self.clocks]
        hops = [(length - start) // hop for start in starts]
        span = max(hops, default=0) * hop
        staggered = any(starts)

        if staggered:
            offsets = torch.tensor(starts, device=chunk.device)[:, None, None]
            positions = torch.arange(length, device=chunk.device)
            x = joined.take_along_dim((positions[:span] + offsets).clamp(max=length - 1), -1)
        else:
            x = joined if span == length else joined[..., :span]
        y = advance(x, hops) if span else chunk.new_zeros(len(chunk), backlog.ready.shape[1], 0)
        y = self._silence_before_start(y)

        self.clocks = [clock + chunk.shape[-1] for clock in self.clocks]
        self.width = max((clock % hop for clock in self.clocks), default=0)
        complete = length - self.width
        pending, ready = backlog
        if self.width:
            pending = pad(joined[..., complete:], (hop - 1 - self.width, 0))
        if staggered:
            index = torch.where(positions < offsets, positions, positions - offsets + hop - 1)
            y = torch.cat([ready, y], -1).take_along_dim(index.clamp(max=hop + span - 2), -1)
            y, ready = y[..., :complete], pad(y[..., complete:], (0, hop - 1 - self.width))

        if early := min(self.delay - self.skipped, complete):
            y = y[..., early:]
            self.skipped += early
        return y, Backlog(pending, ready) if self.width or staggered else backlog

    @property
    def steady(self) -> bool:
        """Whether all rows complete their hops together, and are past their start."""
        phases = {clock % self.hop for clock in self.clocks}
        return phases == {self.width} and self.skipped == self.delay <= min(self.clocks) - self.width

    def push_steady(self, chunk: np.ndarray, pending: np.ndarray) -> np.ndarray:
        """The short form of `push` for a `steady` stream: returns the whole hops, and updates `pending` in place."""
        length, width = chunk.shape[-1], self.width
        self.clocks = [clock + length for clock in self.clocks]
        self.width = rest = (width + length) % self.hop
        if width or rest:
            pending = pending.reshape(*chunk.shape[:-1], -1)
        if width:
            chunk = np.concatenate([pending[..., -width:], chunk], -1)
        if not rest:
            return chunk
        pending[..., :-rest], pending[..., -rest:] = 0, chunk[..., -rest:]
        return chunk[..., :-rest]

    def _silence_before_start(self, y: Tensor) -> Tensor:
        """A restarted row's first `delay` outputs belong to the time before its restart. A new stream drops them."""
        lead = [self.delay - clock // self.hop * self.hop for clock in self.clocks]
        if max(lead, default=0) <= 0 or not (self.skipped or self.width or any(self.clocks)):
            return y
        positions = torch.arange(y.shape[-1], device=y.device)
        return y.masked_fill(positions < torch.tensor(lead, device=y.device)[:, None, None], 0)
