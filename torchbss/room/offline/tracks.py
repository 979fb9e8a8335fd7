"""Keep each talker on one track from window to window.

Two things say who an output is: what it shares with the last window where they overlap, and where it comes from.
The first holds for a talker who moves, the second for one who returns after a long pause.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbss.room.offline.smoother import Plan
from torchbss.room.offline.spectra import to_spectra
from torchbss.room.stft import OVERLAP

_SAME_PLACE = 0.5  # the similarity of two directions above which they speak for one talker
_HIGHEST = 4000.0  # Hz. A few seconds of speech leave the bands above empty, or on the wrong output.
_FRAME_STEP, _FRAMES_A_SUM = 2, 64
_OVERLAP_WEIGHT = 3.0
_QUIET = 0.05  # a window with this share of the usual energy counts half
_ENERGY_KEEP = 0.95
_TINY = 1e-30


class Tracks(NamedTuple):
    recent: Tensor  # (batch, sources, overlap): the last window's output where the next one overlaps it
    directions: Tensor  # (batch, sources, sensors, bins, 2): mean phase at each sensor, shorter the less is known
    energy: Tensor  # (batch, 1): of a usual window


def _unit(values: Tensor) -> Tensor:
    return values * (values.real.square() + values.imag.square() + 1e-12).rsqrt()


def follow(x: Tensor, y: Tensor, tracks: Tracks, plan: Plan, new: slice) -> tuple[Tensor, Tracks]:
    """Put the outputs `y` of the window `x` in the order of `tracks`, and learn from the `new` samples."""
    overlap, sensors, hop = tracks.recent.shape[-1], x.shape[1], plan.hop
    energies = y[..., new].square().sum(-1)
    energy = torch.maximum(energies.sum(-1, keepdim=True), tracks.energy * _ENERGY_KEEP)
    unit = (energy + _TINY).rsqrt()[..., None]
    activity = (energies / (energies.sum(-1, keepdim=True) + _QUIET * energy + _TINY) * y.shape[1]).square()
    activity = activity / (0.25 + activity)

    shared = (tracks.recent * unit) @ (y[..., :overlap] * unit).mT
    alike = shared / ((y[..., :overlap] * unit).square().sum((1, 2), keepdim=True) + _QUIET)
    spectra = [to_spectra(signal[..., new] * unit, hop, _FRAME_STEP) for signal in (x, y)]
    parts = zip(*(spectrum.split(_FRAMES_A_SUM, 1) for spectrum in spectra), strict=True)
    seen = _unit(torch.stack([(heard[:, :, None] * own[:, :, :, None].conj()).sum(1) for heard, own in parts]).sum(0))
    known = torch.view_as_complex(tracks.directions)
    low = slice(math.ceil(_HIGHEST * OVERLAP * hop / plan.sample_rate))
    coherence = torch.einsum("bkmf,bjmf->bkjf", known[..., low], seen[..., low].conj()).abs().square().mean(-1)
    own = known[..., low].abs().square().sum(2).mean(-1, keepdim=True)
    near = ((coherence - own) / (sensors - 1) - _SAME_PLACE * own) / sensors

    order = _best_order(_OVERLAP_WEIGHT * alike + near * activity[:, None])
    rows = torch.arange(len(y), device=y.device)[:, None]
    y, rate = y[rows, order], 0.7 * activity[rows, order, None, None]
    directions = torch.view_as_real(known + rate * (seen[rows, order] - known))
    return y, tracks._replace(directions=directions.detach(), energy=energy.detach())


def _best_order(scores: Tensor) -> Tensor:
    """An output for each track, by repeating the best exchange of two. An exact solver would need the host."""
    count = scores.shape[-1]
    index = torch.arange(count, device=scores.device)
    order = index.expand(len(scores), -1)
    for _ in range(2 * (count - 1)):
        table = scores.take_along_dim(order[:, None], -1)
        change = table - table.diagonal(dim1=1, dim2=2)[..., None]
        best = (change + change.mT).flatten(1).argmax(-1, keepdim=True)
        first, second = best // count, best % count
        order = order.take_along_dim(
            torch.where(index == first, second, torch.where(index == second, first, index)), -1
        )
    return order
