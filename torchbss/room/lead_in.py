"""Hold back a stream's first seconds, learn from them, and only then separate them."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.core.framing import Framing
from torchbss.core.layer import RecursiveLayer
from torchbss.core.precision import returned, working
from torchbss.core.state import S

_OPENING = "opening"  # the buffer of the samples that are held back, and its entry in a stored state


class WithLeadIn(RecursiveLayer[S]):
    _lead_in = 0  # samples
    _reach = 0  # the silent samples after which the recursion has no sound left in its frames

    @property
    def latency(self) -> int:
        return max(super().latency, self._lead_in - 1)

    def reset(self, rows: Tensor | Sequence[int] | int | None = None) -> None:
        super().reset(rows)
        opening = self._buffers.pop(_OPENING, None)
        if rows is not None and opening is not None:
            mask = self._row_mask(rows, opening.shape[:-2]).to(opening.device)
            self._hold(opening.masked_fill(mask.view(*opening.shape[:-2], 1, 1), 0))

    def detach_(self) -> Self:
        self._buffers.update(self._detached_opening())
        return super().detach_()

    def __getstate__(self) -> dict[str, Any]:
        attributes = super().__getstate__()
        return attributes | {"_buffers": attributes["_buffers"] | self._detached_opening()}

    def get_state(self) -> dict[str, Tensor]:
        return super().get_state() | {name: each.clone() for name, each in self._detached_opening().items()}

    def set_state(self, state: Mapping[str, Tensor]) -> None:
        super().set_state(state)
        self._buffers.pop(_OPENING, None)
        if _OPENING in state:
            self._hold(state[_OPENING].detach())

    def _start(self, x: Tensor) -> None:
        super()._start(x)
        self._buffers.pop(_OPENING, None)
        if self._lead_in:
            self._hold(x[..., :0].detach())

    def _push(self, chunk: Tensor) -> Tensor:
        if _OPENING in self._buffers:
            chunk = self._after_opening(chunk)
            if chunk.shape[-1] < self._lead_in:
                self._hold(chunk)
                return returned(working(chunk.new_zeros(*chunk.shape[:-2], self.sources, 0)), chunk.dtype)
            self._learn_from(chunk)
        return super()._push(chunk)

    def _finish(self, x: Tensor) -> Tensor:
        if _OPENING in self._buffers:
            x = self._after_opening(x)
            self._learn_from(x)
        return super()._finish(x)

    def _hold(self, opening: Tensor) -> None:
        opening = opening if torch.is_grad_enabled() else opening.detach()
        with torch.inference_mode(False):
            self.register_buffer(_OPENING, opening.clone(), persistent=False)

    def _detached_opening(self) -> dict[str, Tensor]:
        return {_OPENING: self.get_buffer(_OPENING).detach()} if _OPENING in self._buffers else {}

    def _after_opening(self, chunk: Tensor) -> Tensor:
        return torch.cat([self.get_buffer(_OPENING).to(chunk), chunk], -1)

    def _learn_from(self, x: Tensor) -> None:
        assert self._framing is not None
        del self._buffers[_OPENING]
        opening = x[..., : self._lead_in]
        super()._push(pad(opening, (0, -opening.shape[-1] % self._hop + self._reach)))
        self._framing = Framing(self._hop, self._delay, [0] * len(self._framing.clocks))
