"""Step 1: choose the microphones that a window can rely on, and take away their offsets and gains.

One filter serves a whole window, so a microphone that fails within it does harm. So does one that is dead or a copy:
the demixer would take it for a talker. The causal separator's rule, in `room/levels.py`, sees one frame at a time and
so cannot tell a microphone that only hisses from a quiet one.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.core.checks import has_values
from torchbss.room.levels import copies
from torchbss.room.offline.settings import OFFLINE
from torchbss.room.settings import CAUSAL

_STEADY, _UNSTEADY, _USELESS = range(3)


def reliable(x: Tensor, hop: int, reference: int, sources: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Groups of rows that can rely on equally many microphones: the rows' indices, and those microphones, `ranked`."""
    order, counts = ranked(x, hop, reference, sources)
    usable = counts.tolist() if has_values(x) else [x.shape[1]] * len(x)
    for count in set(usable):
        rows = (counts != count).int().argsort(stable=True)[: usable.count(count)]
        yield rows, order[rows, :count]


def ranked(x: Tensor, hop: int, reference: int, sources: int) -> tuple[Tensor, Tensor]:
    """The microphones (batch, sensors) from best to worst, and how many of them (batch,) to use.

    The `reference` comes first unless another is more reliable. Faulty ones stay if the talkers cannot spare them.
    """
    sensors, hops = x.shape[1], pad(x.detach(), (0, -x.shape[-1] % hop)).unflatten(-1, (-1, hop))
    preference = (torch.arange(sensors, device=x.device) - reference) % sensors
    faults, order = (_faults(hops, preference) * sensors + preference).sort(-1)
    faults = faults // sensors
    worst_needed = faults[:, sources - 1 : sources].clamp(max=_UNSTEADY)
    supported = 1 + hops.any(-1).any(1).sum(-1) // OFFLINE.hops_a_sensor
    return order, torch.minimum((faults <= worst_needed).sum(-1), supported).clamp(min=max(2, sources))


def _faults(hops: Tensor, preference: Tensor) -> Tensor:
    """(batch, sensors). Of channels that copy each other, only the one that comes first in `preference` is of use."""
    # A microphone that dies sticks at some value, which the window's mean does not remove.
    energy = torch.linalg.vector_norm(hops - hops.mean(-1, keepdim=True), dim=-1).square()
    count = (energy.amax(1, keepdim=True) > 0).sum(-1).clamp(min=1)
    mean = energy.sum(-1) / count
    loudest = mean.amax(-1, keepdim=True)
    hissing = (mean < OFFLINE.hiss_level * loudest) & (energy.amax(-1) < OFFLINE.hiss_peak * mean)
    dead = hissing | (mean <= CAUSAL.dead_sensor * loudest)
    relative = energy / mean.masked_fill(dead, torch.inf)[..., None]
    out = (relative < OFFLINE.dropout * relative.amax(1, keepdim=True)).sum(-1) > OFFLINE.most_out * count.float()

    gram = (hops.transpose(1, 2) @ hops.permute(0, 2, 3, 1)).sum(1)  # by hops, so that rounding stays small
    norms = gram.diagonal(dim1=1, dim2=2).sqrt()
    same = (gram.abs() > (1 - CAUSAL.copy_residual) ** 0.5 * norms[:, :, None] * norms[:, None]) & ~dead[:, None]
    return torch.where(dead | copies(same, preference), _USELESS, torch.where(out, _UNSTEADY, _STEADY))


def centred(x: Tensor, span: int) -> Tensor:
    """Take each microphone's offset away. Zeros, and values that stand still for `span` samples, become zeros."""
    changes = pad((x[..., 1:] != x[..., :-1]).any(1, keepdim=True), (1, 0)).cumsum(-1, dtype=torch.int32)
    starts = pad(changes[..., span:] == changes[..., :-span], (span + 1, span)).cumsum(-1, dtype=torch.int32)
    sounding = (starts[..., span + 1 :] == starts[..., : -span - 1]) & (x != 0).any(1, keepdim=True)
    sounding = sounding.to(x.dtype)
    offsets = (x * sounding).sum(-1, keepdim=True) / sounding.sum(-1, keepdim=True).clamp(min=1)
    return (x - offsets) * sounding


def extent(x: Tensor) -> Tensor:
    """(batch, 1, time): true from each row's first sound to its last."""
    counts = (x != 0).any(1, keepdim=True).cumsum(-1)
    return (counts > 0) & (pad(counts[..., :-1], (1, 0)) < counts[..., -1:])


def even_out(x: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """Bring every microphone to unit power. Also returns their scales."""
    power = x.square().sum(-1, keepdim=True) / inside.sum(-1, keepdim=True).clamp(min=1)
    power = power + CAUSAL.quietest_sensor * power.mean(1, keepdim=True)
    scale = torch.where(power > 0, power, 1).sqrt()
    return x / scale, scale


def at(spectra: Tensor, references: Tensor) -> Tensor:
    """For each talker, the `spectra` of their microphone in `references` (batch, sources)."""
    rows = torch.arange(len(spectra), device=spectra.device)[:, None]
    frames = torch.arange(spectra.shape[1], device=spectra.device)[:, None]
    return spectra[rows[..., None], frames, references[:, None]]
