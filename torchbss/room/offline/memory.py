"""How long the demixer remembers: a weighting of the other segments for each segment, chosen from the data."""

from collections.abc import Callable

import torch
from torch import Tensor

# (seconds into the past, seconds into the future). The one-sided windows suit the moments around a jump.
CANDIDATES = ((0.7, 0.7), (2.0, 2.0), (50.0, 50.0), (3.0, 0.0), (0.0, 3.0))
FIRST = (3.0, 3.0)
_OTHER_SIDE = 0.02  # what a one-sided window still takes from the other side, for the ends of a recording
_FARTHEST = 1e-4  # keeps a segment amid long silence defined
_EVIDENCE_SPAN = 1.5  # seconds over which a candidate's misfit is pooled
_SHARPNESS = 100.0


def window(counts: Tensor, duration: float, spans: tuple[float, float], *, held_out: bool = False) -> Tensor:
    """Weights (batch, segments, segments) that turn sums over `counts` (batch, segments) frames into local means."""
    index = torch.arange(counts.shape[1], dtype=counts.dtype, device=counts.device)
    ahead = (index - index[:, None]) * duration
    weights = torch.exp(-ahead.abs() / max(spans))
    if not all(spans):
        weights = torch.where(ahead * (spans[1] - spans[0]) >= 0, weights, _OTHER_SIDE * weights)
    weights = (weights + _FARTHEST) * (ahead != 0) if held_out else weights + _FARTHEST
    return weights / (weights @ counts.mT).mT[..., None].clamp(min=_FARTHEST)


def choose(counts: Tensor, duration: float, misfit: Callable[[Tensor], Tensor]) -> Tensor:
    """Blend the candidates by cross-validation: each segment judges demixers that were fitted without it.

    `misfit(weights)` is the cost (batch, segments) on each segment of the demixer that those weights give.
    """
    costs = torch.stack([misfit(window(counts, duration, spans, held_out=True)) for spans in CANDIDATES], -1)
    costs = (costs - costs.mean(-1, keepdim=True)) * counts[..., None]
    pooled = window(counts, duration, (_EVIDENCE_SPAN, _EVIDENCE_SPAN)) @ costs
    windows = torch.stack([window(counts, duration, spans) for spans in CANDIDATES], -1)
    return (windows * torch.softmax(-_SHARPNESS * pooled, -1)[:, :, None]).sum(-1)
