"""Run a block of frames and keep what each worked out, then go back over them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchbss.core.jit.lanes import aligned
from torchbss.core.state import map_state, named_leaves
from torchbss.room.kernel.backward import step as backward
from torchbss.room.kernel.backward.calls import bound, zeros_like
from torchbss.room.kernel.row import work_for
from torchbss.room.kernel.step import adapt, observe
from torchbss.room.models.protocol import CompiledTwin
from torchbss.room.settings import Settings
from torchbss.room.state import RoomState
from torchbss.room.stft import OVERLAP

_OF_A_FRAME = (
    "powers",
    "results",
    "residual",
    "noise",
    "left",
    "balance",
    "left_out",
    "references",
    "exchanges",
    "summary",
    "rates",
)
_BEFORE, _AFTER = ("age", "heard", "filters", "projection"), ("filters", "projection", "covariances")
_BEFORE_THE_TAIL = "sensor_power", "history", "tail", "error_factor", "error_scale"


def copy_state(source: Any, target: Any) -> None:
    for (_, values), (_, array) in zip(named_leaves(source), named_leaves(target), strict=True):
        array[...] = values


def _with_own(arrays: Any, names: Sequence[str]) -> Any:
    return arrays._replace(**{name: zeros_like(getattr(arrays, name)) for name in names})


class Tape:
    """For one row at a time, of up to `frames` frames. Fill `state`, call `forward`, fill `bar`, and call `backward`.

    Without `exact`, the gradient skips the tail predictor and the levels. The input then has none, and the weights'
    hardly changes, since the predictor hardly depends on them. That is several times as fast.
    """

    def __init__(
        self, like: RoomState, settings: Settings, twin: CompiledTwin, frames: int, exact: bool = True
    ) -> None:
        assert twin.tape is not None
        self.state, self.bar = (map_state(zeros_like, like) for _ in range(2))
        self._live, self._bar = (each._replace(source=()) for each in (self.state, self.bar))
        self._settings, self._exact, self._kept = settings, exact, _BEFORE + _BEFORE_THE_TAIL * exact

        def with_block() -> Any:
            work = work_for(settings, like.samples.shape[-1] // (OVERLAP - 1), like.age.dtype)
            inputs, outputs = (aligned(each.dtype, frames, *each.shape[1:]) for each in work.block[:2])
            return work._replace(block=work.block._replace(inputs=inputs, outputs=outputs))

        self._work, self._work_bar = with_block(), with_block()
        self._works = [_with_own(self._work, _OF_A_FRAME) for _ in range(frames)]
        self._before, self._after = (
            [_with_own(self._live, names) for _ in self._works] for names in (self._kept, _AFTER)
        )
        arrays = twin.arrays(self.state.source, self._work.results[0], settings.resolution)
        self._model = twin.tape(arrays, self.bar.source, frames)
        self._observe, self._adapt = bound(observe), bound(adapt)
        self._demixer, self._talkers = bound(backward.demixer_backward), bound(backward.talkers_backward)
        self._tail, self._input = bound(backward.tail_backward), bound(backward.input_backward)

    def forward(self, spectra: np.ndarray, weights: list[np.ndarray]) -> np.ndarray:
        """From `spectra` (frames, sensors, bins) to the talkers', which the next call overwrites."""
        state, settings, self._spectra = self._live, self._settings, np.ascontiguousarray(spectra)
        self._work.block.inputs[: len(spectra)], self._sounding = spectra, []
        self._model.rewind(weights)
        for t, work in enumerate(self._works[: len(spectra)]):
            self._sounding.append(self._observe(t, state, settings, work))
            if self._sounding[t]:
                self._keep(self._kept, self._before[t])
                self._model.forward(t, work.powers, float(state.age[0]) * settings.period, work.results)
                self._adapt(t, state, settings, work)
                self._keep(_AFTER, self._after[t])
        return self._work.block.outputs[: len(spectra)]

    def backward(
        self, outputs_bar: np.ndarray, temper: Callable[[np.ndarray], None] | None = None
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The bars of the spectra and of the weights. `temper` may change the bar of each frame's log variances."""
        settings, bar, work_bar, frames = self._settings, self._bar, self._work_bar, len(self._sounding)
        work_bar.block.outputs[:frames] = outputs_bar
        for t in reversed(range(frames)):
            before, work, sounding = self._before[t], self._works[t], self._sounding[t]
            if sounding:
                self._demixer(t, before, self._after[t], settings, work, bar, work_bar)
                if temper:
                    temper(work_bar.results[0])
                elapsed = float(before.age[0]) * settings.period
                self._model.backward(t, work.powers, elapsed, work_bar.results, work_bar.powers)
            if self._exact:
                self._tail(t, sounding, before, settings, work, bar, work_bar)
            if sounding:
                self._talkers(before, settings, work, bar, work_bar)
            if sounding and self._exact:
                self._input(t, self._spectra[t], before, settings, work, bar, work_bar)
        return work_bar.block.inputs[:frames], self._model.weights_bar(np.flatnonzero(self._sounding).tolist())

    def _keep(self, names: Sequence[str], kept: RoomState) -> None:
        for name in names:
            np.copyto(getattr(kept, name), getattr(self._live, name))
