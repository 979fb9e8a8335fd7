"""Prepare a window's samples for the smoother."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.room import settings as s

_ABOVE_NOISE, _UNDER_SPEECH = 2.0, 0.25  # a pause is near the window's least power, and well under its most


def centred(x: Tensor, span: int) -> Tensor:
    """Take each microphone's offset away. Zeros, and values that stand still for `span` samples, become zeros."""
    changes = pad((x[..., 1:] != x[..., :-1]).any(1, keepdim=True), (1, 0)).cumsum(-1, dtype=torch.int32)
    starts = pad(changes[..., span:] == changes[..., :-span], (span + 1, span)).cumsum(-1, dtype=torch.int32)
    sounding = (starts[..., span + 1 :] == starts[..., : -span - 1]) & (x != 0).any(1, keepdim=True)
    sounding = sounding.to(x.dtype)
    offsets = (x * sounding).sum(-1, keepdim=True) / sounding.sum(-1, keepdim=True).clamp(min=1)
    return (x - offsets) * sounding


def even_out(x: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """Bring every microphone to unit power. Also returns the first one's scale."""
    power = x.square().sum(-1, keepdim=True) / inside.sum(-1, keepdim=True).clamp(min=1)
    power = power + s.QUIETEST_SENSOR * power.mean(1, keepdim=True)
    scale = torch.where(power > 0, power, 1).sqrt()
    return x / scale, scale[:, :1]


def without_pauses(x: Tensor, size: int) -> Tensor:
    """Silence the stretches of steady noise, in which a stream would forget who sits where."""
    pieces = x.unflatten(-1, (-1, size))
    counts = pieces.any(1).sum(-1)
    power = pieces.square().sum((1, 3)) / counts.clamp(min=1)
    floor, peak = power.masked_fill(counts < size / 2, torch.inf).amin(-1, keepdim=True), power.amax(-1, keepdim=True)
    speech = pad(power > torch.minimum(_ABOVE_NOISE * floor, _UNDER_SPEECH * peak), (1, 1)).unfold(-1, 3, 1).any(-1)
    return (pieces * speech[:, None, :, None]).flatten(-2)
