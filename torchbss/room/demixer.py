"""Iterative projection with spare microphones, in torch. Filters are the columns of W (..., sensors, sources)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbss.core.algebra import solve_columns
from torchbss.room.settings import LEAST_LOADING, LOADING

# A filter is drawn to where the mixture's covariance most exceeds its talker's. So that this is never a direction
# without any sound, as when there are more channels than independent signals, the mixture's is loaded less.
MIXTURE_LOADING = LOADING / 30
BARRIER = 1e15  # on the diagonal of the talkers' covariances, it keeps the filters off a microphone


def initial_filters(sensors: int, sources: int, like: Tensor) -> Tensor:
    """Filter k starts on microphone k, with a little of all others in case that one is dead or a copy."""
    sensor, talker = (torch.arange(n, dtype=like.dtype, device=like.device) for n in (sensors, sources))
    spread = torch.exp(2j * torch.pi / sensors * (sensor[:, None] + 0.5) * (talker + 0.5))
    return (sensor[:, None] == talker) + 0.01 * spread


def loaded(covariance: Tensor) -> Tensor:
    return covariance + torch.diag_embed(LOADING * covariance.diagonal(dim1=-2, dim2=-1).real + LEAST_LOADING)


class Loading(NamedTuple):
    """Diagonal loading as tables, so that it takes one operation: `added + matrix * factor`."""

    added: Tensor  # (..., sources + 1, sensors, sensors)
    factor: Tensor
    gram_added: Tensor  # (sources, sources)
    gram_factor: Tensor


def loading_for(sensors: int, sources: int, like: Tensor) -> Loading:
    eye, gram = (torch.eye(n, dtype=like.dtype, device=like.device) for n in (sensors, sources))
    factor = 1 + torch.stack([LOADING * eye] * sources + [MIXTURE_LOADING * eye])
    return Loading(LEAST_LOADING * eye, factor, LEAST_LOADING * gram, 1 + LOADING * gram)


def _steering(filters: Tensor, cross: Tensor, loading: Loading) -> Tensor:
    """A = Φ W (Wᴴ Φ W)⁻¹ from `cross` = Φ W, for the mixture's covariance Φ: how each output reaches each sensor.

    This is the inverse of the demixer once it is made square by outputs that are uncorrelated with the talkers.
    """
    gram = torch.addcmul(loading.gram_added, filters.mH @ cross, loading.gram_factor)
    return solve_columns(gram, cross, left=False)


def project(filters: Tensor, covariances: Tensor, loading: Loading | None = None) -> tuple[Tensor, Tensor]:
    """One sweep of wₖ ← Vₖ⁻¹ aₖ, scaled to wₖᴴ Φ wₖ = 1. Returns W and A.

    `covariances` (..., sources + 1, sensors, sensors) holds each talker's weighted covariance Vₖ, then Φ.
    """
    if loading is None:
        loading = loading_for(filters.shape[-2], filters.shape[-1], filters)
    *weighted, mixture = torch.addcmul(loading.added, covariances, loading.factor).unbind(-3)
    both = torch.cat([filters, mixture @ filters], -2)  # W over Φ W
    for k, covariance in enumerate(weighted):
        filters, cross = both.chunk(2, -2)
        w = solve_columns(covariance, _steering(filters, cross, loading)[..., k : k + 1])
        image = mixture @ w
        # Not w.mH @ image: Inductor mistakes the strides of that gradient.
        column = torch.cat([w, image], -2) * (w.conj() * image).sum(-2, keepdim=True).real.abs().rsqrt()
        both = torch.cat([both[..., :k], column, both[..., k + 1 :]], -1)
    filters, cross = both.chunk(2, -2)
    return filters, _steering(filters, cross, loading)
