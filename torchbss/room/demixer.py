"""Iterative projection with spare microphones, in torch. Filters are the columns of W (..., sensors, sources)."""

import torch
from torch import Tensor

from torchbss.room.settings import LEAST_LOADING, LOADING


def initial_filters(sensors: int, sources: int, like: Tensor) -> Tensor:
    """Filter k starts on microphone k, with a little of all others in case that one is dead or a copy."""
    sensor, talker = (torch.arange(n, dtype=like.dtype, device=like.device) for n in (sensors, sources))
    spread = torch.exp(2j * torch.pi / sensors * (sensor[:, None] + 0.5) * (talker + 0.5))
    return (sensor[:, None] == talker) + 0.01 * spread


def loaded(covariance: Tensor) -> Tensor:
    return covariance + torch.diag_embed(LOADING * covariance.diagonal(dim1=-2, dim2=-1).real + LEAST_LOADING)


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, right).result


def steering(filters: Tensor, heard: Tensor) -> Tensor:
    """A = Φ W (Wᴴ Φ W)⁻¹ from `heard` = Φ W, for the mixture's covariance Φ: how each output reaches each sensor.

    This is the inverse of the demixer once it is made square by outputs that are uncorrelated with the talkers.
    """
    return _solve(loaded(filters.mH @ heard), heard.mH).mH


def project(filters: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """One sweep of wₖ ← Vₖ⁻¹ aₖ, scaled to wₖᴴ Φ wₖ = 1. Returns W and A.

    `covariances` (..., sources + 1, sensors, sensors) holds each talker's weighted covariance Vₖ, then Φ.
    """
    *weighted, mixture = loaded(covariances).unbind(-3)
    heard = mixture @ filters
    for k, covariance in enumerate(weighted):
        w = _solve(covariance, steering(filters, heard)[..., k : k + 1])
        image = mixture @ w
        scale = (w.conj() * image).real.sum(-2, keepdim=True).abs().rsqrt()
        filters = torch.cat([filters[..., :k], w * scale, filters[..., k + 1 :]], -1)
        heard = torch.cat([heard[..., :k], image * scale, heard[..., k + 1 :]], -1)
    return filters, steering(filters, heard)
