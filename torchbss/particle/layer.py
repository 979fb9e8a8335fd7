"""The marginalized particle filter as a layer."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbss.core.checks import check_enough_sensors, one_of, positive, whole_number
from torchbss.core.draws import MOST_SEED
from torchbss.core.jit.rows import each_row
from torchbss.core.layer import RecursiveLayer
from torchbss.core.precision import full_precision, weight_dtype, working
from torchbss.core.state import map_state
from torchbss.core.stepping import own_copy
from torchbss.particle import step
from torchbss.particle.kernel.row import advance_row
from torchbss.particle.posterior import Posterior, moments, read_filters, read_reports, report_filters, report_size
from torchbss.particle.prior import Prior, for_rows, resolve, tap_profile
from torchbss.particle.state import ParticleState, Settings, initial_state

_TAPS = 6
_LEARNABLE = ("ar_drift", "source_noise", "channel_drift", "sensor_noise")


class MarginalizedParticleFilter(RecursiveLayer[ParticleState]):
    """Recover AR sources through short, unknown, changing FIR channels: (..., sensors, time) -> (..., sources, time).

    Particles carry the sources, and Kalman filters in each carry the AR and FIR coefficients. Equation numbers are
    those of Daly and Reilly, "Marginalized particle filtering for blind system identification".

    Args:
        sensors: 1 or more.
        sources: From 1 to `sensors`.
        ar_order: Coefficients of each source.
        taps: Coefficients of each channel from a source to a sensor.
        particles: Time and memory grow in proportion.
        prior: A `torchbss.particle.Prior`. By default a blind one.
        lag: Later samples that each estimate waits for. It is the layer's latency.
        move: How many of the newest samples the MCMC move draws again at every step; 0 turns it off.
        threshold: Resample when the effective size is under this share of the particles.
        learn: Any of "ar_drift", "channel_drift", "source_noise" and "sensor_noise". Each gets a parameter in
            `log_factors`, whose exponential multiplies the prior's value.
        seed: Of the random draws.
        backend: "auto", "torch" or "numba".
    """

    _kind = "MarginalizedParticleFilter"
    _visits_cpu = True

    def __init__(
        self,
        sensors: int,
        sources: int,
        ar_order: int = 4,
        taps: int = _TAPS,
        particles: int = 50,
        *,
        prior: Prior | None = None,
        lag: int = 0,
        move: int = 4,
        threshold: float = 0.5,
        learn: Iterable[str] = (),
        seed: int = 0,
        backend: str = "auto",
    ) -> None:
        super().__init__(sensors, sources, backend=backend, delay=whole_number("lag", lag, 0))
        check_enough_sensors(self.sensors, self.sources)
        if positive("threshold", threshold, or_zero=True) > 1:
            raise ValueError(f"threshold is a share of the particles, and must be at most 1, got {threshold!r}")
        self._settings = Settings(
            sensors=self.sensors,
            sources=self.sources,
            ar_order=whole_number("ar_order", ar_order, 1),
            taps=whole_number("taps", taps, 1),
            particles=whole_number("particles", particles, 1),
            lag=self.latency,
            move=whole_number("move", move, 0),
            threshold=float(threshold),
            seed=whole_number("seed", seed, 0, MOST_SEED),
        )
        # Not buffers: casting the module to half precision would round a decay of 0.9999 to 1.
        self._prior = resolve(Prior() if prior is None else prior, self._settings)
        names = [one_of("learn", name, _LEARNABLE) for name in ([learn] if isinstance(learn, str) else learn)]
        self.log_factors = nn.ParameterDict({name: torch.zeros((), dtype=weight_dtype()) for name in names})

    @property
    def ar(self) -> Tensor:
        """The posterior mean of a, (..., sources, ar_order)."""
        return self._estimate("ar")

    @property
    def channel(self) -> Tensor:
        """The posterior mean of h, (..., sensors, sources, taps)."""
        return self._estimate("channel")

    @property
    def source_noise(self) -> Tensor:
        """σ_v² (..., sources): the mean over particles of its MAP estimate."""
        return self._estimate("source_noise")

    @property
    def sensor_noise(self) -> Tensor:
        """σ_w² (..., sensors), likewise."""
        return self._estimate("sensor_noise")

    @property
    def source_variance(self) -> Tensor:
        """The posterior variance (..., sources) of the newest sample."""
        return self._read(lambda state: moments(state.particles.path[:, :, 0], state.log_weights)[1])

    @property
    def log_likelihood(self) -> Tensor:
        """log p(y) (...) of all samples so far. It carries a graph during a stream; after `forward` it does not."""
        return self._read(lambda state: state.log_likelihood)

    @property
    def restarts(self) -> Tensor:
        """How often (...) the sources ran away from the input, so that the filter started again from its prior."""
        return self._read(lambda state: state.restarts)

    def infer(self, x: Tensor) -> Posterior:
        """Every estimate at every sample of `x` (..., sensors, time), with gradients, in at least float32.

        It starts from a fresh state as `forward` does, and leaves the layer's own state alone.
        """
        x, _ = self._checked(x)
        batch = x.shape[:-2]
        rows = pad(working(x).reshape(math.prod(batch), *x.shape[-2:]), (0, self.latency))
        if is_compiled := self._compiled(rows):
            rows = rows.cpu()
        with full_precision(rows.device):
            state = self._with_factors(self._initial_state(rows[..., :0]))
            if is_compiled:
                y = rows.new_zeros(len(rows), self.sources, rows.shape[-1])
                reports = rows.new_zeros(len(rows), rows.shape[-1], report_size(self._settings))
                advance = partial(advance_row, settings=self._settings)
                each_row(advance, rows.contiguous(), y, reports, map_state(own_copy, state))
            else:
                y, reports, _ = step.advance(rows, state, self._settings, report=True)
        posterior = read_reports(y, reports, self._settings)
        return map_state(lambda v: v.reshape(*batch, *v.shape[1:]).to(x.device), posterior)

    def _initial_state(self, like: Tensor) -> ParticleState:
        return initial_state(like, self._settings, *for_rows(*self._prior, like))

    def _advance(self, x: Tensor, state: ParticleState) -> tuple[Tensor, ParticleState]:
        y, _, after = step.advance(x, self._with_factors(state), self._settings)
        return y, after._replace(model=state.model)

    def _advance_row(self, x: np.ndarray, y: np.ndarray, state: ParticleState) -> None:
        if self.log_factors:
            drift, noise = (factor.numpy(force=True) for factor in self._factors(torch.from_numpy(state.levels)))
            state = _scaled(state, drift, noise)
        advance_row(x, y, np.empty((0, 0), x.dtype), state, self._settings)

    def _factors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The learned factors of each regression's drift and noise."""
        logs = [
            self.log_factors[name].to(like) if name in self.log_factors else like.new_zeros(()) for name in _LEARNABLE
        ]
        ar, channel = torch.stack(logs).exp().view(2, 2, 1)
        drift, noise = torch.cat([ar.expand(2, self.sources), channel.expand(2, self.sensors)], 1)
        return drift[:, None], noise

    def _with_factors(self, state: ParticleState) -> ParticleState:
        return _scaled(state, *self._factors(state.levels)) if self.log_factors else state

    def _estimate(self, name: str) -> Tensor:
        return self._read(lambda state: read_filters(report_filters(self._with_factors(state)), self._settings)[name])

    def extra_repr(self) -> str:
        shown = ("ar_order", "taps", "particles", "lag", "move")
        return ", ".join([super().extra_repr(), *(f"{name}={getattr(self._settings, name)}" for name in shown)])


def _scaled(state: ParticleState, drift: Any, noise: Any) -> ParticleState:
    """`state`, of tensors or of one row's arrays, with factors applied to its model."""
    model = state.model
    return state._replace(
        model=model._replace(drift=drift * model.drift, noise=noise * model.noise, share=noise * model.share)
    )


def for_speech(sensors: int, sources: int, sample_rate: int, **options: Any) -> MarginalizedParticleFilter:
    """The layer as the command runs it on an audio file.

    Speech changes its loudness within milliseconds, and its channel hardly at all. The first tap from source n to
    sensor n is fixed at 1, which keeps each output at its microphone's level.
    """
    period = 1 / positive("sample_rate", sample_rate)
    profile = tap_profile(whole_number("taps", options.get("taps", _TAPS), 1))
    free = profile.repeat(whole_number("sensors", sensors, 1), whole_number("sources", sources, 1), 1)
    free[..., 0].fill_diagonal_(0)
    prior = Prior(
        ar_drift=1.6 * period,
        channel_variance=0.1 * free,
        channel_drift=1.6e-3 * period * free,
        channel_decay=1,
        source_noise_weight=0.1,
        sensor_noise_weight=1,
        source_noise_memory=max(1, 0.006 / period),
        sensor_noise_memory=max(1, 0.06 / period),
    )
    options = {"prior": prior, "particles": 16, **options}
    return MarginalizedParticleFilter(sensors, sources, **options)
