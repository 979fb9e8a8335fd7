"""Scoring and drawing source samples. A `path` is (batch, particles, samples, sources), newest first."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.particle.regression import absorb, forecast_variance, is_stable, noise_variance, predicted
from torchbss.particle.state import LOADING, Filters, Models, Settings


def absorb_sample(
    filters: Filters, models: Models, path: Tensor, observed: Tensor, level: Tensor, settings: Settings
) -> tuple[Filters, Tensor]:
    """Take the first sample of `path` into every filter. Also returns log p(s, y | the past).

    An update that would make a source unstable leaves its AR coefficients as they were.
    """
    past, recent = path[:, :, 1 : settings.ar_order + 1].mT, path[:, :, None, : settings.taps].flatten(3)
    ar, source_fit = absorb(filters.ar, models.ar, past, path[:, :, 0], level)
    channel, sensor_fit = absorb(filters.channel, models.channel, recent, observed[:, None], level)
    ar = ar._replace(mean=torch.where(is_stable(ar.mean), ar.mean, filters.ar.mean))
    return Filters(ar, channel), source_fit + sensor_fit


class Proposal(NamedTuple):
    """The Gaussian over the newest samples of a path, flattened, with precision L Lᵀ and mean L⁻ᵀ c."""

    factor: Tensor  # L (batch, particles, size, size)
    centre: Tensor  # c (batch, particles, size, 1)

    def draw(self, normals: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.mT, self.centre + normals[..., None], upper=True)[..., 0]

    def normals_of(self, samples: Tensor) -> Tensor:
        return (self.factor.mT @ samples[..., None] - self.centre)[..., 0]

    def log_density(self, normals: Tensor) -> Tensor:
        return (self.factor.diagonal(0, -2, -1).log() - 0.5 * (normals.square() + math.log(2 * math.pi))).sum(-1)


def fit_proposal(
    filters: Filters, models: Models, past: Tensor, observed: Tensor, level: Tensor, settings: Settings
) -> Proposal:
    """The proposal for the samples that follow `past`, given what was `observed` (batch, slots, sensors) with them.

    For one slot this is (25) to (27) in information form, Σₒ⁻¹ = R⁻¹ + Ĥ₀ᵀ Q̂⁻¹ Ĥ₀, which needs no matrix of
    sensors × sensors. For more, the first slot's coefficients and variances serve them all.
    """
    sources, order, taps, slots = settings.sources, settings.ar_order, settings.taps, observed.shape[1]
    ar, ar_covariance = predicted(filters.ar, models.ar)
    channel, channel_covariance = predicted(filters.channel, models.channel)
    regressors = past[:, :, :order].mT
    expected = torch.cat([torch.linalg.vecdot(ar, regressors)[:, :, None], past[:, :, : taps - 1]], 2)  # (25)
    source_spread = forecast_variance(ar_covariance, regressors) + noise_variance(filters.ar, models.ar, level)
    sensor_spread = forecast_variance(channel_covariance, expected.flatten(2)[:, :, None])
    sensor_spread = sensor_spread + noise_variance(filters.channel, models.channel, level)
    weights = torch.cat([source_spread, sensor_spread], -1).rsqrt().repeat(1, 1, slots)[..., None]

    # Each slot gives one linear equation in the path for every source, by (1), and for every sensor, by (5).
    span, size = max(order + 1, taps) * sources, slots * sources
    whitening = torch.diag_embed(pad(ar, (1, 0), value=-1.0).mT).transpose(2, 3).flatten(3)
    equations = torch.cat([pad(rows, (0, span - rows.shape[-1])) for rows in (whitening, channel)], 2)
    design = torch.cat([pad(equations, (start, size - sources - start)) for start in range(0, size, sources)], 2)
    known = design[..., size:] @ past.flatten(2)[..., : span - sources, None]
    targets = weights * (pad(observed, (sources, 0)).flatten(1)[:, None, :, None] - known)
    unknown = weights * design[..., :size]
    precision = unknown.mT @ unknown
    factor = torch.linalg.cholesky_ex(precision + torch.diag_embed(LOADING * precision.diagonal(0, -2, -1))).L
    return Proposal(factor, torch.linalg.solve_triangular(factor, unknown.mT @ targets, upper=False))
