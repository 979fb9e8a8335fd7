"""Step 8: find a stretch of time in which two outputs have traded talkers, as they may when one talker jumps.

A talker who stays put then shows up from one place on two outputs.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.core.algebra import exchanged
from torchbss.room.offline.directions import crossed_with, in_segments, unit
from torchbss.room.offline.settings import OFFLINE
from torchbss.room.stft import power_of


def undo_swap(y: Tensor, outputs: Tensor, inputs: Tensor, together: Tensor, size: int, hop: int) -> Tensor:
    """Exchange two tracks of `y` (batch, sources, time) over the run of segments where that gains most, if any does.

    `outputs` and `inputs` are the `low_bins` of `y` and of what it was separated from. A segment has `size` frames.
    Only outputs that are `together` (batch, sources, sources) at one reference microphone can have traded.
    """
    (batch, sources, time), device = y.shape, y.device
    count = time // (size * hop)
    own, observed = in_segments(outputs, count, size), in_segments(inputs, count, size)
    first, second = torch.tril_indices(sources, sources, -1, device=device)
    alike = _affinity(own, observed)
    change = alike[:, first, second] + alike[:, second, first] - alike[:, first, first] - alike[:, second, second]
    change = change * together[:, first, second, None, None]

    # sums[a, b] covers segments before a against those before b. A run [a, b) gains against all outside it.
    sums = pad(change.cumsum(-1).cumsum(-2), (1, 0, 1, 0))
    against_all, within = sums[..., -1], sums.diagonal(dim1=-2, dim2=-1)
    inside = within[..., None] + within[..., None, :] - sums - sums.mT
    gains = against_all[..., None, :] - against_all[..., None] - inside
    # Exchanging a run that starts with the sound is the same as exchanging the rest, so the start stays as it is.
    begun = pad(own.flatten(2).any(-1).cumsum(-1) > 0, (1, 0))
    best, which = (gains.triu(1) * begun[:, None, :, None]).flatten(1).max(1, keepdim=True)
    pair, start, end = which // (count + 1) ** 2, which // (count + 1) % (count + 1), which % (count + 1)

    segments, tracks = torch.arange(count, device=device), torch.arange(sources, device=device)
    moved = (best > OFFLINE.swap_gain) & (start <= segments) & (segments < end)
    order = torch.where(moved[:, None], exchanged(tracks, first[pair], second[pair])[..., None], tracks[:, None])
    return y.unflatten(-1, (count, -1))[torch.arange(batch, device=device)[:, None, None], order, segments].flatten(-2)


def _affinity(own: Tensor, observed: Tensor) -> Tensor:
    """(batch, sources, sources, segments, segments): how surely two outputs, each in a segment, come from one place."""
    sensors, energy = observed.shape[3], power_of(own).sum((2, 4))
    together = energy.sum(-1, keepdim=True)
    usual = together.square().sum(1, keepdim=True) / (together.sum(1, keepdim=True) + 1e-9) + 1e-9
    active = (energy / (energy + OFFLINE.swap_audible * (usual + together))).square().mT
    crossed = crossed_with(observed, own).transpose(1, 2)
    directions = unit(crossed + pad(crossed, (0, 0, 0, 0, 1, -1)))
    coherence = power_of(torch.einsum("bksmf,bjrmf->bfkjsr", directions, directions.conj())).mean(1)
    near = ((coherence - sensors) / (sensors * (sensors - 1)) - OFFLINE.same_place).relu()
    return near * active[:, :, None, :, None] * active[:, None, :, None, :]
