"""The compiled path of a layer: NumPy views of its buffers, driven row by row."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbss.core.checks import LARGEST_SAMPLE
from torchbss.core.framing import Framing
from torchbss.core.threads import over_rows

_SAMPLES_WORTH_A_THREAD = 2048

AdvanceRow = Callable[[np.ndarray, np.ndarray, Any], None]


class Rows:
    """Valid for input like `like`, and for as long as the state buffers stay bound."""

    def __init__(self, states: list[Any], like: Tensor, sources: int, pending: Tensor) -> None:
        self.states = states  # for each row, what the layer made of its arrays
        self.pending = pending.numpy()  # `Backlog.pending`
        self._sources, self._leading = sources, tuple(like.shape[:-1])
        self._dtype = like.dtype if like.dtype in LARGEST_SAMPLE else None
        self._most_energy = LARGEST_SAMPLE.get(like.dtype, 0) ** 2

    def advance(self, advance_row: AdvanceRow, x: np.ndarray, counts: list[int]) -> np.ndarray:
        """(batch, sensors, time) to (batch, sources, time), over the first `counts[row]` samples of each row."""
        rows, _, length = x.shape
        y = np.zeros((rows, self._sources, length), x.dtype)

        def work(row: int) -> None:
            if counts[row] == length:
                advance_row(np.ascontiguousarray(x[row]), y[row], self.states[row])
            elif counts[row]:
                shorter = np.zeros((self._sources, counts[row]), y.dtype)
                advance_row(np.ascontiguousarray(x[row, :, : counts[row]]), shorter, self.states[row])
                y[row, :, : counts[row]] = shorter

        if length:
            over_rows(work, rows, worthwhile=length >= _SAMPLES_WORTH_A_THREAD)
        return y

    def stream(self, advance_row: AdvanceRow, chunk: Tensor, framing: Framing) -> Tensor | None:
        """The usual case of a layer's `stream`, or None for a chunk that needs the general one or an error.

        A frame sweeps the caches, after which every call of torch takes microseconds. So this makes only two.
        """
        if chunk.dtype is not self._dtype or not framing.steady:
            return None
        x = chunk.numpy(force=True)
        if x.shape[:-1] != self._leading:
            return None
        x = np.ascontiguousarray(x)
        if not float(np.vdot(x, x)) <= self._most_energy:
            return None
        x = framing.push_steady(x, self.pending)
        length = x.shape[-1]
        if len(self.states) == 1 and length:
            y = np.zeros((self._sources, length), x.dtype)
            advance_row(np.ascontiguousarray(x).reshape(-1, length), y, self.states[0])
        else:
            y = self.advance(advance_row, x.reshape(*self.pending.shape[:2], length), [length] * len(self.states))
        return torch.from_numpy(y.reshape(*self._leading[:-1], self._sources, length))
