"""The layer that tracks a moving mixture."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbss.core.checks import check_enough_sensors, one_of, positive, whole_number
from torchbss.core.draws import MOST_SEED
from torchbss.core.jit.resampling import SCHEME_CODES
from torchbss.core.layer import Lengths, RecursiveLayer
from torchbss.core.precision import full_precision, returned, working
from torchbss.nsica import step, tuning
from torchbss.nsica.kernel.row import advance_row, trace_rows
from torchbss.nsica.model import Coefficient, Model, build_model, coefficient
from torchbss.nsica.settings import Settings
from torchbss.nsica.state import TrackerState, as_matrix, initial_state, locations_of
from torchbss.nsica.tracks import Track, assemble
from torchbss.nsica.variances import Variances, maximize


class NonStationaryICA(RecursiveLayer[TrackerState]):
    """Track xₜ = Aₜ sₜ + noise while A drifts: (..., sensors, time) -> (..., sources, time).

    The columns of A, stacked, follow aₜ₊₁ = F aₜ + drift. F, Q and R are each a number, a diagonal or a matrix, and
    may be an `nn.Parameter`. Sources have unit variance and generalised exponential densities. The estimate of A is
    its posterior mean.

    Args:
        sensors: Channels of the input.
        sources: From 1 to `sensors`.
        drift: Q, the variance per sample of each element of A. If None, it is learned as the filter runs.
        noise: R, the variance of the sensors' noise. If None, it is learned from spare sensors, or else taken as low.
        posterior: "gaussian" or "particles".
        transition: F.
        draws: Samples of A in each step, or particles. A multiple of 8. By default 200, and more for spare sensors.
        likelihood: "laplace", "monte_carlo", or "auto" for the first where it holds and the second elsewhere.
        source_draws: Samples of the sources in the Monte Carlo likelihood. Even.
        resampling: The particles' scheme, named as in `torchbss.resampling`.
        warmup: Samples for the static ICA that starts the filter. Until then the first sensors pass through.
        window: For temporally correlated sources, the likelihood draws on this many samples to either side.
        window_method: "sample" takes one of them at random, and "average" takes all.
        shapes: The sources' r, one for all or one each. If None, they are learned.
        learn_locations: Whether to learn each source's mean ν, as the paper does. By default it is 0.
        refit: Samples between fits of the shapes.
        shape_memory: Samples over which the shapes and locations forget.
        max_condition: They do not learn while the condition number of A, as the noise damps it, is above this.
        level_memory: For sources like speech: follow their levels over this many samples, with unit columns in A.
        unit_variance: Whether to return s itself. By default each source is scaled by the length of its column of A.
        seed: Of the random draws.
        backend: "auto", "torch" or "numba".
    """

    _kind, _shown = "NonStationaryICA", ("posterior",)
    _visits_cpu = True
    transition: Coefficient
    drift: Coefficient | None
    noise: Coefficient | None

    def __init__(
        self,
        sensors: int,
        sources: int,
        drift: Any = None,
        noise: Any = None,
        posterior: str = "gaussian",
        *,
        transition: Any = 1.0,
        draws: int | None = None,
        likelihood: str = "auto",
        source_draws: int = 8,
        resampling: str = "systematic",
        warmup: int = 100,
        window: int = 0,
        window_method: str = "sample",
        shapes: float | Sequence[float] | None = None,
        learn_locations: bool = False,
        refit: int = 10,
        shape_memory: float = 2000.0,
        max_condition: float = 10.0,
        level_memory: float | None = None,
        unit_variance: bool = False,
        seed: int = 0,
        backend: str = "auto",
    ) -> None:
        window = whole_number("window", window, 0)
        super().__init__(sensors, sources, backend=backend, delay=window)
        check_enough_sensors(self.sensors, self.sources)
        size = self.sensors * self.sources
        self.posterior = one_of("posterior", posterior, ("gaussian", "particles"))
        self._hold("transition", coefficient("transition", transition, size, covariance=False))
        self._hold("drift", None if drift is None else coefficient("drift", drift, size))
        self._hold("noise", None if noise is None else coefficient("noise", noise, self.sensors, definite=True))
        self._shapes = _given_shapes(2.0 if shapes is None else shapes, self.sources)
        one_of("likelihood", likelihood, ("auto", "laplace", "monte_carlo"))
        if not max_condition >= 1:
            raise ValueError(f"max_condition must be at least 1, or math.inf for no gate, got {max_condition!r}")
        if learn_locations and level_memory is not None:
            raise ValueError(
                "learn_locations needs sources of constant variance, and level_memory is for ones that vary; "
                "leave out one of the two, and with level_memory subtract each channel's mean"
            )
        if draws is None:
            # Each spare sensor's update feeds on the sampling error of Σ, which only more draws keep down.
            draws = max(200 * min(1 + self.sensors - self.sources, 8), 16 * size)
        self._settings = Settings(
            sensors=self.sensors,
            sources=self.sources,
            particles=posterior == "particles",
            draws=_multiple("draws", draws, tuning.DRAW_MULTIPLE, 4 * size),
            source_draws=_multiple("source_draws", source_draws, 2, 2),
            laplace=likelihood != "monte_carlo",
            monte_carlo=likelihood != "laplace",
            scheme=SCHEME_CODES[one_of("resampling", resampling, SCHEME_CODES)],
            warmup=max(whole_number("warmup", warmup, 2 * self.sensors), 2 * window + 1),
            window=window,
            average=one_of("window_method", window_method, ("sample", "average")) == "average",
            learn_drift=drift is None,
            learn_noise=noise is None,
            learn_shapes=shapes is None,
            refit=whole_number("refit", refit, 1),
            shape_rate=1 / (1 + positive("shape_memory", shape_memory)),
            level_rate=0.0 if level_memory is None else 1 / (1 + positive("level_memory", level_memory)),
            # ‖L‖ ‖L⁻¹‖ ≥ κ + 1/κ + sources - 2 needs no SVD, and is an equality for two sources.
            gate=max_condition + 1 / max_condition + self.sources - 2,
            unit_variance=bool(unit_variance),
            seed=whole_number("seed", seed, 0, MOST_SEED),
            learn_locations=bool(learn_locations),
        )

    @property
    def mixing(self) -> Tensor:
        """The posterior mean of A, (..., sensors, sources)."""
        return self._read(lambda state: as_matrix(state.belief.mean, self.sensors))

    @property
    def demixing(self) -> Tensor:
        """The pseudo-inverse of `mixing`, (..., sources, sensors)."""
        return torch.linalg.pinv(self.mixing)

    @property
    def covariance(self) -> Tensor:
        """The posterior covariance of A's stacked columns, (..., sensors × sources, sensors × sources)."""
        return self._read(lambda state: state.belief.covariance)

    @property
    def shapes(self) -> Tensor:
        """The sources' r, (..., sources)."""
        return self._read(lambda state: state.belief.shapes)

    @property
    def locations(self) -> Tensor:
        """The sources' ν, (..., sources), in their standard deviations. It is 0 without `learn_locations`."""
        return self._read(lambda state: locations_of(state.belief))

    def smooth(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        """Like `forward`, with each A estimated from the whole signal. The layer's own state is left alone."""
        return self.track(x, lengths, smooth=True).sources

    def track(self, x: Tensor, lengths: Lengths = None, *, smooth: bool = False) -> Track:
        """The sources with the paths of A, its covariance and more. The layer's own state is left alone."""
        return self._track(x, lengths, smooth, self.drift, self.noise)

    @torch.no_grad()
    def estimate_variances(self, x: Tensor, lengths: Lengths = None) -> Variances:
        """The scalar `drift` and `noise` that maximise the innovations likelihood of all rows of `x` together."""
        first = self._track(x, lengths, False, None, None)
        learning = first.log_innovation != 0
        if not learning.any():
            raise ValueError(
                f"the input has no sound past the {self._settings.warmup} samples of the warm-up; "
                "pass a longer one, or lower warmup"
            )

        def log_likelihood(drift: float, noise: float) -> float:
            return self._track(x, lengths, False, drift, noise).log_innovation.sum().item()

        return maximize(log_likelihood, first.drift[learning].median().item(), first.noise[learning].median().item())

    def _track(
        self, x: Tensor, lengths: Lengths, smooth: bool, drift: Coefficient | None, noise: Coefficient | None
    ) -> Track:
        settings = self._settings._replace(learn_drift=drift is None, learn_noise=noise is None)
        x, _ = self._checked(x, lengths)
        batch, length, device = x.shape[:-2], x.shape[-1], x.device
        if is_compiled := self._compiled(x) or not math.prod(batch):
            x = x.cpu()
        # The silence at the end brings out what the window delays, and gives an empty input one step.
        signal = pad(working(x).reshape(math.prod(batch), self.sensors, length), (0, self.latency + (length == 0)))
        with full_precision(x.device):
            model = build_model(self.transition, drift, noise, self._shapes, settings, signal)
            state = self._initial_state(signal)
            if is_compiled:
                y, path = trace_rows(signal, state, settings, model)
            else:
                y, _, path = step.advance(signal, state, settings, model)
            y, *paths = assemble(signal, y, path, smooth, settings, model)
        y = returned(y[..., :length], x.dtype).reshape(*batch, self.sources, length)
        paths = [field[:, :length].reshape(*batch, length, *field.shape[2:]) for field in paths]
        return Track(*(field.to(device) for field in (y, *paths)))

    def _hold(self, name: str, value: Coefficient | None) -> None:
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value, persistent=False)
        else:
            setattr(self, name, value)

    def _model(self, like: Tensor) -> Model:
        return build_model(self.transition, self.drift, self.noise, self._shapes, self._settings, like)

    def _initial_state(self, like: Tensor) -> TrackerState:
        return initial_state(like, self._settings)

    def _advance(self, x: Tensor, state: TrackerState) -> tuple[Tensor, TrackerState]:
        return step.advance(x, state, self._settings, self._model(x))[:2]

    def _advance_row(self, x: np.ndarray, y: np.ndarray, state: TrackerState) -> None:
        advance_row(x, y, state, None, self._settings, self._model(torch.from_numpy(y)))

    def _kernel_obstacle(self) -> str | None:
        given = (self.transition, self.drift, self.noise)
        if torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in given):
            return "it passes no gradients, and transition, drift or noise requires them"
        return None


def for_speech(sensors: int, sources: int, sample_rate: int, **options: Any) -> NonStationaryICA:
    """The layer for an audio file, with the same times in seconds at every sample rate."""
    whole_number("sensors (microphones)", sensors, 2)
    rate, size = positive("sample_rate", sample_rate), sensors * whole_number("sources", sources, 1)
    defaults: dict[str, Any] = {
        "drift": 3e-8 * min(16000 / rate, 4) ** 2,  # the filter's memory goes as the inverse square root
        "level_memory": 0.006 * rate,
        "warmup": max(round(0.125 * rate), 2 * sensors),
        "shapes": 1.0,
        "likelihood": "laplace",
        "draws": tuning.DRAW_MULTIPLE * max(4, size),
    }
    return NonStationaryICA(sensors, sources, **defaults | options)


def _multiple(name: str, value: int, factor: int, least: int) -> int:
    if whole_number(name, value, least) % factor:
        raise ValueError(f"{name} must be a multiple of {factor}, got {value}; use {value + -value % factor}")
    return int(value)


def _given_shapes(shapes: float | Sequence[float], sources: int) -> tuple[float, ...]:
    values = np.atleast_1d(np.asarray(shapes, float))
    if values.shape not in ((1,), (sources,)) or not ((values >= 0.2) & (values <= 50)).all():
        raise ValueError(f"shapes must be one number or {sources}, each from 0.2 to 50, got {shapes!r}")
    return tuple(np.broadcast_to(values, sources).tolist())
