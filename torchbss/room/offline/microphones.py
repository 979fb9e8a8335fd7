"""Which microphones a window can rely on.

One filter serves a whole window, so a microphone that fails within it does harm. So does one that is dead or a copy:
the demixer would take it for a talker.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.room import settings as s

_DROPOUT = 1e-5  # a microphone is out while it is this much further under the loudest than it usually is
_MOST_OUT = 0.02  # the share of a window for which a steady microphone may be out
_FAINT, _FLAT = 0.01, 4.0  # one that only hisses is this far under the loudest, and never this far over its own mean
_COPY = 1 - 1e-5  # the squared correlation of two channels that are one signal
_HOPS_A_SENSOR = 30  # with less sound, a demixer on that many microphones would cancel the talkers themselves
_STEADY, _UNSTEADY, _USELESS = range(3)


def ranked(x: Tensor, hop: int, reference: int, sources: int) -> tuple[Tensor, Tensor]:
    """The microphones (batch, sensors) from best to worst, and how many of them (batch,) to use.

    The `reference` comes first unless another is more reliable. Faulty ones stay if the talkers cannot spare them.
    """
    sensors, hops = x.shape[1], pad(x.detach(), (0, -x.shape[-1] % hop)).unflatten(-1, (-1, hop))
    preference = (torch.arange(sensors, device=x.device) - reference) % sensors
    faults, order = (_faults(hops, preference) * sensors + preference).sort(-1)
    faults = faults // sensors
    worst_needed = faults[:, sources - 1 : sources].clamp(max=_UNSTEADY)
    supported = 1 + hops.any(-1).any(1).sum(-1) // _HOPS_A_SENSOR
    return order, torch.minimum((faults <= worst_needed).sum(-1), supported).clamp(min=max(2, sources))


def _faults(hops: Tensor, preference: Tensor) -> Tensor:
    """(batch, sensors). Of channels that copy each other, only the one that comes first in `preference` is of use."""
    # A microphone that dies sticks at some value, which the window's mean does not remove.
    energy = torch.linalg.vector_norm(hops - hops.mean(-1, keepdim=True), dim=-1).square()
    count = (energy.amax(1, keepdim=True) > 0).sum(-1).clamp(min=1)
    mean = energy.sum(-1) / count
    loudest = mean.amax(-1, keepdim=True)
    dead = (mean <= s.DEAD_SENSOR * loudest) | ((mean < _FAINT * loudest) & (energy.amax(-1) < _FLAT * mean))
    relative = energy / mean.masked_fill(dead, torch.inf)[..., None]
    out = (relative < _DROPOUT * relative.amax(1, keepdim=True)).sum(-1) > _MOST_OUT * count

    gram = (hops.transpose(1, 2) @ hops.permute(0, 2, 3, 1)).sum(1)  # by hops, so that rounding stays small
    norms = gram.diagonal(dim1=1, dim2=2).sqrt()
    same = (gram.abs() > _COPY**0.5 * norms[:, :, None] * norms[:, None]) & ~dead[:, None]
    copies = (same & (preference[:, None] > preference)).any(-1)
    return torch.where(dead | copies, _USELESS, torch.where(out, _UNSTEADY, _STEADY))
