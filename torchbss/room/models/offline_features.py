"""What the offline network sees of a track: levels in cells of a few bins, and phases in the lowest bins.

Spectra are (batch, frames, channels, bins), in units in which their power is a `Frame`'s.
"""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.room.stft import OVERLAP, power_of

RESOLUTION = 15.625  # Hz from bin to bin
_RUNS = ((96, 1), (32, 2), (16, 6), (16, 14))  # so many cells of so many bins, up to 7.5 kHz
CELLS, FINE = sum(cells for cells, _ in _RUNS), _RUNS[0][0]
BINS = sum(cells * width for cells, width in _RUNS)
LEVELS, COMPANIONS = 8, 5
_FLOOR, _EMPTY = 1e-4, 1e-6
_LOG_SCALE, _LOG_CENTRE = 0.3, -3.0  # bring logarithms of power to about unit range
LEAK_SPAN, _LEAK_GAP, _LEAK_PRIOR = 24, 2, 0.3  # in frames


class Context(NamedTuple):
    """What the network knows beside the tracks' spectra. Each field is (batch, frames or 1, sources or 1, CELLS)."""

    tail: Tensor
    mixture: Tensor
    average: Tensor  # of the mixture over the whole window
    loud: Tensor  # each track's mean power
    typical: Tensor  # and its geometric mean, which shows the noise


class View(NamedTuple):
    """One track. Leading axes are (batch, frames)."""

    levels: Tensor  # (..., CELLS, LEVELS)
    phases: Tensor  # (..., FINE, 2 * COMPANIONS)
    companions: Tensor  # (..., COMPANIONS, FINE), complex: what may be added to a bin
    share: Tensor  # (..., bins): of the tracks' power, from -1 to 1


def in_cells(power: Tensor) -> Tensor:
    """(..., any number of bins) to (..., CELLS). Bins that a low sample rate lacks are empty."""
    whole = power[..., :BINS] if power.shape[-1] >= BINS else pad(power, (0, BINS - power.shape[-1]))
    single, pairs, *runs = whole.split([cells * width for cells, width in _RUNS], -1)
    wide = (run.unflatten(-1, shape).mean(-1) for run, shape in zip(runs, _RUNS[2:], strict=True))
    return torch.cat([single, pairs[..., ::2].lerp(pairs[..., 1::2], 0.5), *wide], -1)


def in_bins(values: Tensor, bins: int) -> Tensor:
    """(..., CELLS) to (..., bins). Bins over the top cell follow it."""
    runs = values.split([cells for cells, _ in _RUNS], -1)
    parts = [run[..., None].expand(*run.shape, width).flatten(-2) for run, (_, width) in zip(runs, _RUNS, strict=True)]
    return torch.cat([*parts, values[..., -1:].expand(*values.shape[:-1], max(0, bins - BINS))], -1)[..., :bins]


def context_of(power: Tensor, tail: Tensor, mixture: Tensor, sounding: Tensor, level: Tensor | float = 1) -> Context:
    """From the powers of the tracks and the tail, which are yet to be divided by `level`, and of the mixture.

    `sounding` (batch, frames, 1, 1) marks what counts.
    """
    weights = sounding.to(power.dtype) / sounding.sum(1, keepdim=True).clamp(min=1)
    mixture = in_cells(mixture)
    average = (mixture * weights).sum(1, keepdim=True) + _EMPTY
    power, tail = (in_cells(each) / (average * level) + _FLOOR for each in (power, tail))
    loud, typical = (power * weights).sum(1, keepdim=True) + _FLOOR, (power.log() * weights).sum(1, keepdim=True).exp()
    return Context(tail, mixture / average + _FLOOR, average, loud, typical)


def view_of(spectra: Tensor, context: Context, track: int) -> View:
    power, rest = power_of(spectra), [other for other in range(spectra.shape[2]) if other != track]
    own, low = power[:, :, track], pad(spectra[..., : FINE + 1], (0, max(0, FINE + 1 - spectra.shape[-1])))
    others = _sum_of(power, rest)
    tail, mixture, average = context.tail[:, :, track], context.mixture[:, :, 0], context.average[:, :, 0]
    floor = _FLOOR * average

    mine, theirs = in_cells(own) / average + _FLOOR, in_cells(others) / average + _FLOOR
    powers = mine, theirs, tail, mixture, average, context.loud[:, :, track], context.typical[:, :, track]
    levels = [each.log().sub_(_LOG_CENTRE).mul_(_LOG_SCALE) for each in powers] + [
        2 * (mine - theirs) / (mine + theirs)
    ]

    y = low[:, :, track]
    competing = _sum_of(low[..., :FINE], rest)
    companions = torch.stack([*_neighbours(y), _leak(y[..., :FINE], competing, floor[..., :FINE])], -2)
    y = y[..., None, :FINE]
    # 2 c y* / (|c|² + |y|²) is at most 1 in size, and near 0 where either is much the weaker.
    scale = 3 / (power_of(companions) + power_of(y) + floor[..., None, :FINE])
    phases = torch.view_as_real((companions * y.conj() * scale).mT.contiguous())
    share = (own - others) / (own + others).add_(in_bins(floor, own.shape[-1]))
    stacked = torch.stack(torch.broadcast_tensors(*levels), 1).contiguous(memory_format=torch.channels_last)
    return View(stacked.movedim(1, -1), phases.flatten(-2), companions, share)


def _sum_of(values: Tensor, tracks: list[int]) -> Tensor:
    return reduce(torch.add, (values[:, :, track] for track in tracks)) if tracks else 0 * values[:, :, 0]


def _neighbours(y: Tensor) -> list[Tensor]:
    """The frames before and after and the bins beside, each turned to the phase that a steady tone would share."""
    turn = torch.exp(2j * torch.pi / OVERLAP * (torch.arange(FINE, device=y.device) % OVERLAP).to(y.real.dtype))
    y = pad(y, (1, 0, 1, 1))
    return [y[:, :-2, 1:-1] * turn, y[:, 2:, 1:-1] * turn.conj(), -y[:, 1:-1, :-2], -y[:, 1:-1, 2:]]


def _leak(y: Tensor, others: Tensor, floor: Tensor) -> Tensor:
    """The part of `y` that the other tracks predict, by a factor fitted where they prevail in the frames around."""
    power = power_of(others)
    total = power_of(y) + power + 10 * floor
    weight = power / total / total
    return others * _around(y * others.conj() * weight) / (_around(power * weight) + _LEAK_PRIOR)


def _around(values: Tensor) -> Tensor:
    """Sums over nearby frames, without the nearest, which overlap the frame itself."""
    sums = pad(values, (0, 0, LEAK_SPAN + 1, LEAK_SPAN)).cumsum(1)

    def within(reach: int) -> Tensor:
        first, last = (sums.narrow(1, LEAK_SPAN + shift, values.shape[1]) for shift in (-reach, reach + 1))
        return last - first

    return within(LEAK_SPAN) - within(_LEAK_GAP)
