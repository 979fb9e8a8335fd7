"""The six learning rules in torch. Each gives the change of Wᵀ and the next covariance.

Vectors are columns (batch, sources, 1), and scalars are (batch, 1, 1). Equation numbers are the paper's.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbss.npca import state
from torchbss.npca.state import LARGEST_KALMAN_VARIANCE, LARGEST_RLS_VARIANCE, WARM_UP, Settings


class Sample(NamedTuple):
    v: Tensor  # whitened
    y: Tensor  # Wᵀ v
    z: Tensor  # g(y)
    weight: Tensor  # from 0 to 1
    adaptation: Tensor  # the drift, step or forgetting factor at this sample


Rule = Callable[[Sample, Tensor, Tensor, Tensor, Settings], tuple[Tensor, Tensor]]


def adaptation(heard: Tensor, weight: Tensor, evidence: Tensor, settings: Settings) -> Tensor:
    """The drift, step or forgetting factor at each sample. `heard` counts from 1."""
    if not settings.scheduled:
        # W's target moves while the whitener settles, and without this term the gain would die before it arrives.
        settling = weight * settings.settling / (evidence + WARM_UP).square()
        return torch.where(weight > 0, settings.adaptation + settling, 0)
    if settings.rule in (state.RLS, state.NATURAL_RLS):
        return torch.where(heard <= 500, 0.95 + (heard - 1) * 1e-4, 1)  # (14)
    return 5e-3 * torch.exp(5 * (1500 - heard).clamp(max=0))  # (13)


def _has_room(covariance: Tensor, largest: float) -> Tensor:
    """A direction that no source excites would otherwise grow more uncertain without end."""
    return covariance.diagonal(0, -2, -1).mean(-1)[:, None, None] < largest


def _kalman(s: Sample, weights: Tensor, k: Tensor, identity: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """(10): m = K z / (zᵀ K z + Q) with Q = |e|², and then K += q I."""
    error, h = s.v.mT - s.z.mT @ weights, k @ s.z
    scale = s.weight / (s.weight * (s.z.mT @ h) + error @ error.mT + settings.least_noise)
    k = k - scale * (h * h.mT)
    k = torch.addcmul(k, s.adaptation * _has_room(k, LARGEST_KALMAN_VARIANCE), identity)
    return scale * h * error, k


def _lms(s: Sample, weights: Tensor, unused: Tensor, identity: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """(11): m = μ z."""
    return s.weight * s.adaptation * s.z * (s.v.mT - s.z.mT @ weights), unused


def _forgetting(s: Sample, p: Tensor) -> Tensor:
    return 1 - s.weight * (1 - s.adaptation) * _has_room(p, LARGEST_RLS_VARIANCE)


def _rls(s: Sample, weights: Tensor, p: Tensor, identity: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """(12): m = P z / (zᵀ P z + λ)."""
    keep, h = _forgetting(s, p), p @ s.z
    scale = s.weight / (s.weight * (s.z.mT @ h) + keep)
    return scale * h * (s.v.mT - s.z.mT @ weights), (p - scale * (h * h.mT)) / keep


def _natural_rls(s: Sample, weights: Tensor, p: Tensor, identity: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """P (z vᵀ - y zᵀ Wᵀ), where P is the inverse of the forgetting sum of y zᵀ."""
    keep, h = _forgetting(s, p), p @ s.y
    p = (p - s.weight / (s.weight * (s.z.mT @ h) + keep) * h * (s.z.mT @ p)) / keep
    return s.weight * p @ (s.z * s.v.mT - s.y * (s.z.mT @ weights)), p


def _natural_gradient(
    s: Sample, weights: Tensor, unused: Tensor, identity: Tensor, settings: Settings
) -> tuple[Tensor, Tensor]:
    """μ (I - φ yᵀ) Wᵀ, with φ = y - z."""
    return s.weight * s.adaptation * (identity - (s.y - s.z) * s.y.mT) @ weights, unused


def _easi(s: Sample, weights: Tensor, unused: Tensor, identity: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """μ (I - y yᵀ + z yᵀ - y zᵀ) Wᵀ."""
    return s.weight * s.adaptation * (identity - (s.y - s.z) * s.y.mT - s.y * s.z.mT) @ weights, unused


RULES: dict[int, Rule] = {
    state.KALMAN: _kalman,
    state.LMS: _lms,
    state.RLS: _rls,
    state.NATURAL_RLS: _natural_rls,
    state.NATURAL_GRADIENT: _natural_gradient,
    state.EASI: _easi,
}
