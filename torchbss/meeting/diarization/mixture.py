"""A mixture of complex angular Gaussians, whose weights vary with time and not with frequency.

Class k has the density p(v) ∝ 1 / (det Bₖ · (vᴴ Bₖ⁻¹ v)^M) in each bin. The shared weights tie the bins together.
"""

import torch
from torch import Tensor

from torchbss.core.algebra import cholesky, identity, solve_lower
from torchbss.meeting.diarization.spatial import in_slices, smoothed, to_matrices, to_numbers, with_unit_trace
from torchbss.meeting.settings import MEETING


def fit_mixture(outer: Tensor, weights: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """EM from first `weights` (classes, frames). Returns the B (bins, classes, M²), and the weights."""
    shapes = (weights / weights.sum(0)) @ outer
    for _ in range(iterations):
        precisions, biases = _densities(shapes)
        parts, total = [], torch.zeros_like(weights)
        for part, precision, bias in in_slices(outer, precisions, biases):
            shares, forms = _shares(part, precision, bias, weights.log())
            total += shares.sum(0)
            parts.append(shares.div_(forms) @ part)
        shapes, weights = torch.cat(parts), smoothed(total / len(outer), 1).clamp(min=MEETING.least_weight)
    return shapes, weights


def shares_of(outer: Tensor, shapes: Tensor, weights: Tensor) -> Tensor:
    """Each class's posterior probability in each bin, (classes, frames, bins)."""
    parts = in_slices(outer, *_densities(shapes))
    shares = torch.cat([_shares(part, precision, bias, weights.log())[0] for part, precision, bias in parts])
    return shares.permute(1, 2, 0).contiguous()


def _densities(shapes: Tensor) -> tuple[Tensor, Tensor]:
    """B⁻¹ and -log det B."""
    matrices = with_unit_trace(to_matrices(shapes))
    factor = cholesky(matrices + MEETING.shape_loading * identity(matrices.shape[-1], shapes))
    determinants = factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)
    inverse = solve_lower(factor, identity(factor.shape[-1], factor))
    return to_numbers(inverse.mH @ inverse), -2 * determinants


def _shares(outer: Tensor, precisions: Tensor, biases: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    forms = (precisions @ outer.mT).clamp_(min=1e-6)
    return forms.log().mul_(-(outer.shape[-1] ** 0.5)).add_(biases).add_(log_weights).softmax(1), forms
