"""Keep each talker on one track from window to window.

Two things say who an output is: what it shares with the last window where they overlap, and where it comes from.
The first holds for a talker who moves, the second for one who returns after a long pause.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbss.room.offline.directions import HIGHEST, best_order, nearness, unit
from torchbss.room.offline.smoother import Plan
from torchbss.room.offline.spectra import to_spectra
from torchbss.room.stft import OVERLAP

_FRAME_STEP, _FRAMES_A_SUM = 2, 64
_OVERLAP_WEIGHT = 3.0
_QUIET = 0.05  # a window with this share of the usual energy counts half
_ENERGY_KEEP = 0.95
_TINY = 1e-30


class Tracks(NamedTuple):
    recent: Tensor  # (batch, sources, overlap): the last window's output where the next one overlaps it
    directions: Tensor  # (batch, sources, sensors, bins, 2): mean phase at each sensor, shorter the less is known
    energy: Tensor  # (batch, 1): of a usual window


def follow(x: Tensor, y: Tensor, tracks: Tracks, plan: Plan, new: slice) -> tuple[Tensor, Tracks]:
    """Put the outputs `y` of the window `x` in the order of `tracks`, and learn from the `new` samples."""
    overlap, hop = tracks.recent.shape[-1], plan.hop
    energies = y[..., new].square().sum(-1)
    energy = torch.maximum(energies.sum(-1, keepdim=True), tracks.energy * _ENERGY_KEEP)
    scale = (energy + _TINY).rsqrt()[..., None]
    activity = (energies / (energies.sum(-1, keepdim=True) + _QUIET * energy + _TINY) * y.shape[1]).square()
    activity = activity / (0.25 + activity)

    shared = (tracks.recent * scale) @ (y[..., :overlap] * scale).mT
    alike = shared / ((y[..., :overlap] * scale).square().sum((1, 2), keepdim=True) + _QUIET)
    spectra = [to_spectra(signal[..., new] * scale, hop, _FRAME_STEP) for signal in (x, y)]
    parts = zip(*(spectrum.split(_FRAMES_A_SUM, 1) for spectrum in spectra), strict=True)
    seen = unit(torch.stack([(heard[:, :, None] * own[:, :, :, None].conj()).sum(1) for heard, own in parts]).sum(0))
    known = torch.view_as_complex(tracks.directions)
    low = slice(math.ceil(HIGHEST * OVERLAP * hop / plan.sample_rate))
    near = nearness(known[..., low], seen[..., low])

    order = best_order(_OVERLAP_WEIGHT * alike + near * activity[:, None])
    rows = torch.arange(len(y), device=y.device)[:, None]
    y, rate = y[rows, order], 0.7 * activity[rows, order, None, None]
    directions = torch.view_as_real(known + rate * (seen[rows, order] - known))
    return y, tracks._replace(directions=directions.detach(), energy=energy.detach())
