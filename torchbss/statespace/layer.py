"""The state-space demixer as a layer."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchbss.core.checks import check_enough_sensors, check_finite, check_signal, has_values, positive, whole_number
from torchbss.core.layer import RecursiveLayer
from torchbss.core.precision import full_precision, weight_dtype, working
from torchbss.statespace import objective, step, tuning
from torchbss.statespace.deferred import advance_deferred
from torchbss.statespace.densities import Score, find_density
from torchbss.statespace.equations import DelayLine, MatrixEquation, StateEquation
from torchbss.statespace.kernel import advance_row
from torchbss.statespace.settings import CUSTOM, KalmanNoise, Settings
from torchbss.statespace.speech import column_sensors
from torchbss.statespace.stability import Stability, stability
from torchbss.statespace.state import State, initial_state, pack, unpack
from torchbss.statespace.transition import Transition

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class StateSpaceDeconvolution(RecursiveLayer[State]):
    """Undo a short convolutive mixture, real or complex: (..., sensors, time) -> (..., sources, time).

    x(k + 1) = F(x(k), u(k)) and y(k) = C x(k) + D u(k). Each stream starts from the parameters `C` and `D`, and
    adapts its own copy of them by the natural gradient.

    Args:
        sensors: Channels of the input u.
        sources: Channels of the output y, at most `sensors`.
        lags: The length of the delay line. Unused with another `state_equation`.
        density: "speech", "qam", "sub-gaussian", "super-gaussian", or an elementwise score function φ(y).
        state_equation: F, as a `torchbss.statespace.StateEquation`. By default a delay line.
        adapt: Whether streams adapt. If not, the layer applies `C` and `D`, and `NaturalGradient` trains them.
        lr: The first step size η. By default 0.02, and for speech 8 / `sample_rate`.
        anneal: Samples after which η falls as 1 / k. By default 150, and for speech a quarter of a second's.
        min_lr: Where η stops falling. Higher tracks faster. By default `lr` / 200, and for speech `lr` / 10.
        safeguards: False gives (11) and (12) as printed: a constant η, no damping, no normalisation of the input's
            power, and nothing that keeps speech from being whitened. Digital silence is still skipped.
        kalman: Whether an extended Kalman filter corrects x, or the `KalmanNoise` that it assumes.
        sample_rate: In Hz. Only the speech density uses it.
        dtype: Of `C` and `D`. By default complex for "qam", and real otherwise. Streams adapt in the input's type.
        backend: "auto", "torch" or "numba".
    """

    _kind = "StateSpaceDeconvolution"
    _visits_cpu = True
    _takes_complex = True

    def __init__(
        self,
        sensors: int,
        sources: int,
        lags: int = 4,
        density: str | Score = "speech",
        *,
        state_equation: StateEquation | None = None,
        adapt: bool = True,
        lr: float | None = None,
        anneal: float | None = None,
        min_lr: float | None = None,
        safeguards: bool = True,
        kalman: bool | KalmanNoise = False,
        sample_rate: int = 16000,
        dtype: torch.dtype | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(sensors, sources, backend=backend)
        check_enough_sensors(self.sensors, self.sources)
        self.state_equation = DelayLine(sensors, lags) if state_equation is None else state_equation
        _check_equation(self.state_equation, self.sensors)
        self.density, self._density = density, find_density(density)
        speech = density == "speech" and bool(safeguards)
        if speech and self.sources == 1:
            raise ValueError(
                "the speech density cancels other talkers, so with one source it would change nothing; "
                "ask for at least 2 sources, or use Separator"
            )
        if not isinstance(kalman, bool | KalmanNoise):
            raise TypeError(f"kalman must be True, False or a torchbss.statespace.KalmanNoise, got {kalman!r}")
        if kalman and not adapt:
            raise ValueError("the Kalman filter's innovation is the change of C and D; set adapt=True or kalman=False")
        if dtype is None:
            dtype = weight_dtype()
            dtype = torch.promote_types(dtype, torch.complex64) if density == "qam" else dtype
        elif dtype not in _DTYPES:
            raise TypeError(f"dtype must be one of {', '.join(map(str, _DTYPES))}, got {dtype!r}")
        self.C = nn.Parameter(torch.zeros(self.sources, self.state_equation.order, dtype=dtype))
        self.D = nn.Parameter(torch.eye(self.sources, self.sensors, dtype=dtype))

        rate = positive("sample_rate", sample_rate)
        for_talkers = min(0.02, tuning.SPEECH_LR / rate), rate / 4, 10
        usual_lr, usual_anneal, fall = for_talkers if density == "speech" else (0.02, 150, 200)
        lr = positive("lr", usual_lr if lr is None else lr)
        min_lr = positive("min_lr", lr / fall if min_lr is None else min_lr, or_zero=True)
        if min_lr > lr:
            raise ValueError(f"min_lr must be at most lr ({lr}), got {min_lr}; lower it, or raise lr")
        noise = kalman if isinstance(kalman, KalmanNoise) else KalmanNoise()
        self._settings = Settings(
            score=self._density.code,
            speech=speech,
            adapt=bool(adapt),
            safeguards=bool(safeguards),
            lr=lr,
            min_lr=min_lr,
            anneal=positive("anneal", usual_anneal if anneal is None else anneal),
            level_rate=min(0.1, 1 / (tuning.SPEECH_LEVEL_MEMORY * rate if speech else tuning.LEVEL_MEMORY)),
            variance_rate=min(0.1, 1 / (tuning.VARIANCE_MEMORY * rate)),
            lags=self.state_equation.lags,
            kalman=bool(kalman),
            sensor_noise=float(noise.sensor),
            state_noise=float(noise.state),
            output_noise=float(noise.output),
        )
        cpu = torch.device("cpu")
        self._column_sensors = column_sensors(sum(self._widths), self.sensors, self._settings.lags, cpu).numpy()

    @property
    def demixing(self) -> Tensor:
        """[C D] as the last stream left them, (..., sources, order + sensors). Before any stream, the parameters."""
        if self._like is None or not self._settings.adapt:
            batch = () if self._like is None else self._like.shape[:-2]
            return torch.cat([self.C, self.D], -1).detach().repeat(*batch, 1, 1)
        return self._read(lambda state: unpack(state).weights)

    def impulse_response(self, taps: int) -> Tensor:
        """D, C B, C A B, … for `demixing` and a linear state equation: (..., sources, sensors, taps)."""
        if not isinstance(self.state_equation, MatrixEquation):
            raise TypeError("a nonlinear state equation has no impulse response; compare outputs with sources instead")
        rows, responses = working(self.demixing), []
        with full_precision(rows.device):
            matrix = self.state_equation.matrix(rows.dtype, rows.device)
            for _ in range(whole_number("taps", taps, 1)):
                C, D = rows.split(self._widths, -1)
                responses.append(D)
                rows = C @ matrix
        return torch.stack(responses, -1)

    def loss(self, x: Tensor, *, warmup: int = 0, weights: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """The loss (8) of `C` and `D` on whole signals, averaged over time: (..., sensors, time) -> (...).

        With the safeguards, each signal is first scaled to unit power, and the speech density has a loss of its own.
        Nothing adapts and no stream is disturbed. Silent samples do not count, so a batch may be padded with zeros.

        Args:
            x: The mixtures.
            warmup: Samples at the start that only fill the state.
            weights: C (..., sources, order) and D (..., sources, sensors) in place of the layer's: one pair for each
                problem of a set that trains the state equation.
        """
        C, D = (self.C, self.D) if weights is None else weights
        if C.shape[:-1] != D.shape[:-1] or (*C.shape[-2:], D.shape[-1]) != (self.sources, *self._widths):
            raise ValueError(
                f"weights must be C (..., {self.sources}, {self._widths[0]}) and D (..., {self.sources}, "
                f"{self.sensors}), got {tuple(C.shape)} and {tuple(D.shape)}"
            )
        check_signal(x, self.sensors, complex_allowed=True)
        if x.is_complex() and not D.is_complex():
            raise TypeError("real C and D cannot learn a complex mixture; build the layer with dtype=torch.complex64")
        with full_precision(x.device):
            demixed, rows = self._demix(working(x), torch.cat([C, D], -1), warmup)
            return objective.loss(demixed, rows, self._density, self._settings).reshape(x.shape[:-2])

    @torch.no_grad()
    def stability(self, x: Tensor) -> Stability:
        """The conditions (16) on the outputs that `demixing` makes of `x` (..., sensors, time).

        Call it after `layer(x)`. A new layer passes its input through, so there it tests true sources.
        """
        check_signal(x, self.sensors, complex_allowed=True)
        demixed, _ = self._demix(x.to(torch.promote_types(x.dtype, torch.float64)), self.demixing, 0)
        margins = stability(demixed, self._density.score, self._settings)
        return Stability(*(margin.reshape((*x.shape[:-2], *margin.shape[1:])) for margin in margins))

    @property
    def _widths(self) -> list[int]:
        return [self.state_equation.order, self.sensors]

    def _demix(self, x: Tensor, weights: Tensor, warmup: int) -> tuple[objective.Demixed, Tensor]:
        """`x` through fixed `weights`, and those weights, both with one batch axis."""
        check_finite(x)
        if whole_number("warmup", warmup, 0) >= x.shape[-1]:
            raise ValueError(f"the input has {x.shape[-1]} samples and warmup takes {warmup}; pass a longer input")
        if weights.shape[:-2] not in ((), x.shape[:-2]):
            raise ValueError(
                f"the weights are for a batch of shape {tuple(weights.shape[:-2])} and the input's is "
                f"{tuple(x.shape[:-2])}; pass one signal for each set of weights"
            )
        x = x.reshape(math.prod(x.shape[:-2]), *x.shape[-2:])
        rows = _as_type(weights, x.dtype).reshape(-1, *weights.shape[-2:]).expand(len(x), -1, -1)
        return objective.demix(x, rows, warmup, self._settings, Transition(self.state_equation, x)), rows

    def _start_weights(self, dtype: torch.dtype) -> Tensor:
        return _as_type(torch.cat([self.C, self.D], -1), dtype)

    def _initial_state(self, like: Tensor) -> State:
        return initial_state(like, self._start_weights(like.dtype).to(like.device), self._settings)

    def _advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        if not self._settings.adapt:  # the parameters as they are now, so that a stream follows its optimizer
            state = pack(unpack(state)._replace(weights=self._start_weights(x.dtype).expand(len(x), -1, -1)))
        elif self._may_defer(x):
            return advance_deferred(x, state, self._advance_copy, self._advance_plain)
        return self._advance_plain(x, state)

    def _may_defer(self, x: Tensor) -> bool:
        """Whether only the gradients of C and D keep this input from the kernel."""
        trained = x.requires_grad or any(weight.requires_grad for weight in self.state_equation.parameters())
        plain = has_values(x) and self._reaches_kernel(x)
        return self.backend == "auto" and plain and not trained and not self._kernel_obstacle()

    def _advance_plain(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        with full_precision(x.device):
            return step.advance(x, state, self._settings, Transition(self.state_equation, x), self._density.score)

    def _advance_row(self, x: np.ndarray, y: np.ndarray, state: State) -> None:
        assert isinstance(self.state_equation, MatrixEquation)
        dtype = torch.from_numpy(y).dtype
        if not self._settings.adapt:
            weights = self._start_weights(dtype)
            state.weights[...] = (torch.view_as_real(weights) if dtype.is_complex else weights).numpy(force=True)  # type: ignore[assignment]
        matrix = self.state_equation.matrix(dtype, self.C.device).numpy(force=True)
        advance_row(x, y, state, self._settings, matrix, self._column_sensors)

    def _kernel_obstacle(self) -> str | None:
        if not isinstance(self.state_equation, MatrixEquation):
            return "the state equation is not one of the built-in linear ones"
        return "the density is a Python function" if self._settings.score == CUSTOM else None

    def _push(self, chunk: Tensor) -> Tensor:
        y = super()._push(chunk)
        # The check would cost a GPU a synchronisation, so there it is made only where divergence is likely.
        if has_values(y) and (y.is_cpu or not self._settings.safeguards) and not _finite(y.detach()):
            self.reset()
            raise FloatingPointError(
                "the demixer diverged, and its stream was reset; lower lr, keep safeguards=True, "
                "and check that C and D are finite and the state equation is stable"
            )
        return y

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`.to(torch.float64)` and its kin keep the imaginary parts of complex parameters."""

        def keeping_complex(tensor: Tensor) -> Tensor:
            if not tensor.is_complex() or (pairs := fn(torch.view_as_real(tensor.resolve_conj()))).is_complex():
                return fn(tensor)
            return torch.view_as_complex(pairs) if pairs.dtype in _DTYPES else tensor.to(pairs.device)

        return super()._apply(keeping_complex, recurse)

    def extra_repr(self) -> str:
        options = f"density={self.density!r}, adapt={self._settings.adapt}, kalman={self._settings.kalman}"
        return f"{super().extra_repr()}, {options}"


def for_speech(sensors: int, sources: int, sample_rate: int, **options: Any) -> StateSpaceDeconvolution:
    """The layer as `--method statespace` runs it."""
    defaults: dict[str, Any] = {"lags": max(4, round(tuning.FILTER_SECONDS * sample_rate))}
    if sample_rate > tuning.SPEECH_RATE and not options.keys() & {"density", "min_lr"}:
        # Speech fills only the low part of such a band. Its prediction errors are small, which makes the steps large.
        defaults["lr"] = tuning.SPEECH_LR / sample_rate * (tuning.SPEECH_RATE / sample_rate) ** 2
    return StateSpaceDeconvolution(sensors, sources, sample_rate=sample_rate, **defaults | options)


def _as_type(weights: Tensor, dtype: torch.dtype) -> Tensor:
    """Real input sees the real part of complex weights."""
    return (weights if dtype.is_complex else weights.real).to(dtype)


def _finite(y: Tensor) -> bool:
    return math.isfinite(abs(y.sum().item())) or bool(y.isfinite().all())


def _check_equation(equation: Any, sensors: int) -> None:
    if not isinstance(equation, StateEquation):
        raise TypeError(
            f"state_equation must be a torchbss.statespace.StateEquation, got {type(equation).__name__}; "
            "subclass it, and define forward(x, u)"
        )
    if equation.sensors != sensors:
        raise ValueError(f"state_equation is for {equation.sensors} sensors, not {sensors}; build the two alike")
