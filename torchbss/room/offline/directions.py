"""Know a talker by place: the phase with which they reach each sensor, complex (batch, talkers, sensors, bins)."""

import torch
from torch import Tensor

from torchbss.core.algebra import exchanged
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.settings import OFFLINE
from torchbss.room.tiles import TILE


def lowest(values: Tensor, resolution: float) -> Tensor:
    """Whole tiles of bins spread evenly under `OFFLINE.highest`. They tell who is who."""
    low = min(values.shape[-1], max(TILE, int(OFFLINE.highest / resolution) // TILE * TILE))
    count = min(OFFLINE.direction_bins, low)
    if low % count == 0:
        return values[..., : low : low // count]
    return values.index_select(-1, torch.arange(count, device=values.device) * low // count)


def low_bins(spectra: Tensor, levels: WindowLevels) -> Tensor:
    """The `lowest` bins, relative to the level."""
    return lowest(spectra, levels.resolution) * levels.level.rsqrt()


def in_segments(low: Tensor, count: int, size: int) -> Tensor:
    """Every other one of the `low_bins`, as (batch, count, size, channels, bins) and without a gradient."""
    return low.detach()[:, : count * size, :, ::2].unflatten(1, (count, size))


def crossed_with(observed: Tensor, outputs: Tensor) -> Tensor:
    """Σₜ observed · conj(output) in each segment: (batch, segments, outputs, sensors, bins)."""
    return torch.stack([(observed * output.conj()).sum(2) for output in outputs.split(1, 3)], 2)


def unit(values: Tensor) -> Tensor:
    return values * (values.real.square() + values.imag.square() + 1e-12).rsqrt()


def nearness(known: Tensor, seen: Tensor) -> Tensor:
    """(batch, known, seen): above zero for one place, under it for two, and nearer zero the shorter `known` is."""
    sensors = known.shape[2]
    coherence = torch.einsum("bkmf,bjmf->bkjf", known, seen.conj()).abs().square().mean(-1)
    own = known.abs().square().sum(2).mean(-1, keepdim=True)
    return ((coherence - own) / (sensors - 1) - OFFLINE.same_place * own) / sensors


def best_order(scores: Tensor) -> Tensor:
    """An output for each track, by repeating the best exchange of two. An exact solver would need the host."""
    count = scores.shape[-1]
    index = torch.arange(count, device=scores.device)
    order = index.expand(len(scores), -1)
    for _ in range(2 * (count - 1)):
        table = scores.take_along_dim(order[:, None], -1)
        change = table - table.diagonal(dim1=1, dim2=2)[..., None]
        best = (change + change.mT).flatten(1).argmax(-1, keepdim=True)
        order = order.take_along_dim(exchanged(index, best // count, best % count), -1)
    return order
