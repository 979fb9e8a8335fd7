"""Keep a talker on one output within a window.

While one of three talkers speaks, a stream forgets which idle output was whose, and the next talker may take either.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.room.offline.directions import best_order, in_segments, low_bins, lowest, nearness, unit
from torchbss.room.offline.spectra import Levels
from torchbss.room.stft import power_of

_AHEAD = 4  # segments of a turn that say where it comes from
_AUDIBLE = 0.1  # of the input's mean power
_HOLD, _INERTIA = 4.0, 0.02  # the worth of staying on a track, for an output that has just spoken and for any


def by_place(y: Tensor, estimates: Tensor, u: Tensor, levels: Levels, hop: int, size: int) -> Tensor:
    """Let idle outputs `y` (batch, sources, time) trade tracks at multiples of `size` frames, to match where each
    track was heard from. `estimates` are their spectra, and `u` the input's.
    """
    batch, sources, time = y.shape
    segments = time // (size * hop)
    heard, own = (in_segments(low_bins(spectra, levels), segments, size) for spectra in (u, estimates))
    crossed = torch.einsum("bstmf,bstkf->bskmf", heard, own.conj())
    energy = power_of(own).sum((2, 4))
    usual = size * lowest(levels.average.detach(), levels.resolution)[..., ::2].sum(-1)
    activity = (energy / (energy + _AUDIBLE * (usual + energy.sum(-1, keepdim=True)))).square()
    coming = unit(pad(crossed, (0, 0, 0, 0, 0, 0, 0, _AHEAD - 1)).unfold(1, _AHEAD, 1).sum(-1))
    ahead = pad(energy, (0, 0, 0, _AHEAD - 1)).unfold(1, _AHEAD, 1).sum(-1)
    starting = ahead / (ahead.sum(-1, keepdim=True) + _AUDIBLE * usual)
    hold = _HOLD * pad(activity, (0, 0, 1, 0)) + _INERTIA

    rows, outputs = torch.arange(batch, device=y.device)[:, None], torch.arange(sources, device=y.device)
    known, order, orders = torch.zeros_like(coming[:, 0]), outputs.expand(batch, -1), []
    for segment in range(segments):
        staying = (order[..., None] == outputs) * hold[:, segment, None]
        order = best_order(staying + nearness(known, coming[:, segment]) * starting[:, segment, None])
        rate = 0.3 * activity[rows, segment, order, None, None]
        known = known + rate * (coming[rows, segment, order] - known)
        orders.append(order)
    index = torch.stack(orders, -1)[..., None]
    return y.unflatten(-1, (segments, -1)).take_along_dim(index, 1).flatten(-2)
