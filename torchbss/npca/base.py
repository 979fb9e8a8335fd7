"""What KalmanNPCA and its rivals have in common: everything but the learning rule."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchbss.core.checks import check_enough_sensors, one_of, positive
from torchbss.core.layer import RecursiveLayer
from torchbss.core.precision import in_precision
from torchbss.npca import kernel, step, tuning
from torchbss.npca.state import Settings, State, initial_state

Nonlinearity = str | Callable[[Tensor], Tensor]


def fraction(name: str, value: float) -> float:
    """Return `value` as a float, or explain why it is not at least 0 and under 1."""
    if positive(name, value, or_zero=True) >= 1:
        raise ValueError(f"{name} must be at least 0 and under 1, got {value!r}")
    return float(value)


class WhitenedLayer(RecursiveLayer[State]):
    """y = Wᵀ U x, where U whitens and a subclass's rule learns W. `KalmanNPCA` documents the arguments."""

    _rule: ClassVar[int]
    _visits_cpu = True

    def __init__(
        self,
        sensors: int,
        sources: int,
        adaptation: float | None,  # None stands for the paper's schedule
        rate_gain: float = 0.0,
        settling: float = 0.0,
        /,
        *,
        nonlinearity: Nonlinearity = "super",
        whitening_step: float = tuning.WHITENING_STEP,
        emphasis: float = 0.0,
        repaired: bool = True,
        sample_rate: float = 16000,
        backend: str = "auto",
    ) -> None:
        super().__init__(sensors, sources, backend=backend)
        check_enough_sensors(self.sensors, self.sources)
        if not callable(nonlinearity):
            one_of("nonlinearity", nonlinearity, ("super", "sub"))
        self._nonlinearity = nonlinearity
        short = max(tuning.SHORT_SECONDS * positive("sample_rate", sample_rate), tuning.FEWEST_SAMPLES)
        self._settings = Settings(
            rule=self._rule,
            repaired=bool(repaired),
            emphasis=fraction("emphasis", emphasis),
            short_step=1 / short,
            long_step=tuning.SHORT_SECONDS / tuning.LONG_SECONDS / short,
            whitening_step=fraction("whitening_step", whitening_step),
            sub_gaussian=nonlinearity == "sub",
            adaptation=adaptation or 0.0,
            scheduled=adaptation is None,
            rate_gain=rate_gain,
            settling=settling,
            least_noise=tuning.LEAST_NOISE if repaired else tuning.SILENT_POWER,
        )

    @property
    def demixing(self) -> Tensor:
        """B (..., sources, sensors): the next sample x will come out as B x."""
        return self._read(lambda state: step.demixing(state.whitener, state.weights, self._settings))

    @property
    def mixing(self) -> Tensor:
        """The pseudo-inverse of `demixing`, (..., sensors, sources). If `repaired`, its columns have length 1."""
        return torch.linalg.pinv(self.demixing)

    def _initial_state(self, like: Tensor) -> State:
        return initial_state(like, self.sources)

    def _advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return step.advance(x, state, self._settings, self._g)

    def _advance_row(self, x: np.ndarray, y: np.ndarray, state: State) -> None:
        kernel.advance_row(x, y, state, self._settings)

    def _kernel_obstacle(self) -> str | None:
        return None if isinstance(self._nonlinearity, str) else "it has only the named nonlinearities, not a callable"

    def _g(self, y: Tensor) -> Tensor:
        g = self._nonlinearity
        if isinstance(g, str):
            return y.tanh() if g == "sub" else y - y.tanh()
        z = in_precision(g, y.dtype)(y) if isinstance(g, nn.Module) else g(y)
        if not isinstance(z, Tensor) or z.shape != y.shape:
            raise ValueError(f"nonlinearity must return a tensor shaped like its input, {tuple(y.shape)}, as tanh does")
        return z
