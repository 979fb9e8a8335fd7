"""Prepare a window's samples for the smoother."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.room import settings as s

_ABOVE_NOISE, _UNDER_SPEECH = 2.0, 0.25  # a pause is near the window's least power, and well under its most


def even_out(x: Tensor, inside: Tensor, hop: int, wanted: int) -> tuple[Tensor, Tensor]:
    """Bring every microphone to unit power and the reference to the front. Also returns the reference's scale."""
    energy = pad(x.square(), (0, -x.shape[-1] % hop)).unflatten(-1, (-1, hop)).sum(-1)
    alive = (energy > s.DEAD_SENSOR * energy.amax(1, keepdim=True)).sum(-1)
    dependable = alive[:, wanted] >= 0.9 * alive.amax(-1)
    reference = torch.where(dependable, wanted, alive.argmax(-1))
    order = (torch.arange(x.shape[1], device=x.device) + reference[:, None]) % x.shape[1]
    power = energy.sum(-1, keepdim=True) / inside.sum(-1, keepdim=True).clamp(min=1)
    power = power + s.QUIETEST_SENSOR * power.mean(1, keepdim=True)
    scale = torch.where(power > 0, power, 1).sqrt()
    rows = torch.arange(len(x), device=x.device)[:, None]
    return (x / scale)[rows, order], scale[rows, order[:, :1]]


def without_pauses(x: Tensor, size: int) -> Tensor:
    """Silence the stretches of steady noise, in which a stream would forget who sits where."""
    pieces = x.unflatten(-1, (-1, size))
    counts = pieces.any(1).sum(-1)
    power = pieces.square().sum((1, 3)) / counts.clamp(min=1)
    floor, peak = power.masked_fill(counts < size / 2, torch.inf).amin(-1, keepdim=True), power.amax(-1, keepdim=True)
    speech = pad(power > torch.minimum(_ABOVE_NOISE * floor, _UNDER_SPEECH * peak), (1, 1)).unfold(-1, 3, 1).any(-1)
    return (pieces * speech[:, None, :, None]).flatten(-2)
