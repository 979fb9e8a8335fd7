"""What the particles say, and the flat report in which both backends write it down.

The report of a sample holds the sources' variances, the log-likelihood, and then for each source and each sensor the
mean coefficients followed by the noise variance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbss.core.state import map_state
from torchbss.particle.regression import noise_variance
from torchbss.particle.state import ParticleState, Settings


class Posterior(NamedTuple):
    """Estimates at every sample. The sources and their variance look `lag` samples ahead; the rest does not."""

    sources: Tensor  # (..., sources, time)
    source_variance: Tensor  # (..., sources, time)
    ar: Tensor  # (..., sources, ar_order, time)
    channel: Tensor  # (..., sensors, sources, taps, time)
    source_noise: Tensor  # (..., sources, time)
    sensor_noise: Tensor  # (..., sensors, time)
    log_likelihood: Tensor  # (..., time): log p(y_k | y_1 … y_k-1), and 0 in digital silence


class Parameters(NamedTuple):
    ar: Tensor
    channel: Tensor
    source_noise: Tensor
    sensor_noise: Tensor


def moments(samples: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean and variance: (batch, particles, sources) -> (batch, sources)."""
    weights = log_weights.exp()[..., None]
    mean = (weights * samples).sum(1)
    return mean, (weights * (samples - mean[:, None]).square()).sum(1)


def report_size(settings: Settings) -> int:
    sensors, sources, order, taps = settings[:4]
    return sources + 1 + sources * (order + 1) + sensors * (taps * sources + 1)


def report_filters(state: ParticleState) -> Tensor:
    """The last part of a report, (batch, quantities)."""
    models, level = map_state(lambda value: value[:, None], state.models), state.levels[:, :1, None]
    parts = [
        torch.cat([bank.mean, noise_variance(bank, model, level)[..., None]], -1).flatten(2)
        for bank, model in zip(state.particles.head, models, strict=True)
    ]
    return (state.log_weights.exp()[..., None] * torch.cat(parts, -1)).sum(1)


def read_filters(report: Tensor, settings: Settings) -> Parameters:
    """Take that part apart, along the last axis."""
    sensors, sources, order, taps = settings[:4]
    ar, channel = report.tensor_split([sources * (order + 1)], -1)
    ar, channel = ar.unflatten(-1, (sources, order + 1)), channel.unflatten(-1, (sensors, taps * sources + 1))
    return Parameters(ar[..., :-1], channel[..., :-1].unflatten(-1, (taps, sources)).mT, ar[..., -1], channel[..., -1])


def read_reports(y: Tensor, reports: Tensor, settings: Settings) -> Posterior:
    """From the output (batch, sources, time) and the reports (batch, time, quantities), both `lag` samples too long."""
    lag, sources = settings.lag, settings.sources
    current = reports[:, : reports.shape[1] - lag]
    ar, channel, source_noise, sensor_noise = (
        value.movedim(1, -1) for value in read_filters(current[..., sources + 1 :], settings)
    )
    variance = reports[:, lag:, :sources].mT
    return Posterior(y[..., lag:], variance, ar, channel, source_noise, sensor_noise, current[..., sources])
