"""Guess who prevails in each frame, by where its sound comes from. Unlike a demixer, this cannot differ between bins.

Over all bins, a frame's bearings are a blend of the talkers'. So the frames fill a simplex, whose corners are those in
which one speaks alone (Laufer-Goldshtein, Talmon and Gannot, 2018).
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchbss.core.algebra import cholesky, diagonal, identity, orthonormal, solve_definite, solve_lower
from torchbss.room.demixer import loaded
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.settings import OFFLINE
from torchbss.room.stft import power_of


@torch.no_grad()
def guess_talkers(z: Tensor, sources: int, levels: WindowLevels) -> Tensor:
    """A talker's index (batch, frames, 1) for each frame of the dereverberated `z`.

    A talker who moves has two places, so it also tries one place more than there are talkers.
    """
    bins = slice(2, levels.bins_under(OFFLINE.bearing_band), OFFLINE.bearing_stride)
    points = _bearings(z[:, :, : max(sources, OFFLINE.bearing_sensors), bins], levels)
    talkers = _shares(points, sources).argmax(-1, keepdim=True)
    share, places = _shares(points, sources + 1).max(-1, keepdim=True)
    loud = levels.loudness[:, :, 0].clamp(max=1)
    weights = (places == torch.arange(sources + 1, device=z.device)) * share.clamp(0, 1).square() * loud
    moved, earlier, later = _succession(points, weights)
    places = torch.where(places == later, earlier, places)
    return torch.where(moved, places - (places > later).long(), talkers)


def _bearings(z: Tensor, levels: WindowLevels) -> Tensor:
    """(batch, frames, features): each bin's v vᴴ less its trace, for the whitened vector v of about unit length."""

    def shortened(v: Tensor, floor: float) -> Tensor:
        power = power_of(v).sum(-2, keepdim=True)
        return v * (power + floor * power.sum(-1, keepdim=True) / levels.frames + 1e-20).rsqrt()

    v = z.permute(0, 3, 2, 1) * levels.level.rsqrt()
    unit, eye = shortened(v, 1e-6), identity(z.shape[2], z)
    root = cholesky(unit @ unit.mH / levels.frames + OFFLINE.bearing_loading * eye)
    v = shortened(solve_lower(root, eye) @ v, OFFLINE.bearing_floor)
    first, second = torch.tril_indices(len(eye), len(eye), -1, device=z.device)
    across, power = 2**0.5 * v[:, :, first] * v[:, :, second].conj(), power_of(v)
    return torch.cat([across.real, across.imag, power - power.mean(2, keepdim=True)], 2).flatten(1, 2).mT


def _shares(points: Tensor, count: int) -> Tensor:
    """(batch, frames, count): the `points` as blends of `count` corners, within their principal subspace."""
    coordinates = _corners(points, count) @ points.mT
    for _ in range(OFFLINE.subspace_steps):
        coordinates = orthonormal((coordinates @ points).mT, 1e-12).mT @ points.mT
    corners = _corners(coordinates.mT, count)
    return solve_definite(loaded(corners @ corners.mT), corners).matmul(coordinates).mT


def _corners(points: Tensor, count: int) -> Tensor:
    """Of `points` (batch, frames, features), each time the one that is farthest from the span of those before."""
    rest, found = points, []
    for _ in range(count):
        index = torch.linalg.vector_norm(rest, dim=-1, keepdim=True).argmax(1, keepdim=True)
        found.append(points.take_along_dim(index, 1))
        axis = normalize(rest.take_along_dim(index, 1), dim=-1)
        rest = rest.addcmul(rest @ axis.mT, axis, value=-1)
    return torch.cat(found, 1)


def _succession(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Whether one place falls silent for good where another begins, and which two. Each is (batch, 1, 1).

    `weights` (batch, frames, places) says where each place speaks. All must be talkers' places: if one is only noise
    or part of another, the two may be two people who speak one after the other.
    """
    speech = weights.sum(1)
    weights = weights / speech[:, None].clamp(min=1e-9)
    centres = weights.mT @ points
    gram = loaded(centres @ centres.mT)
    unique = 1 / diagonal(solve_definite(gram, identity(gram.shape[-1], gram).expand_as(gram)))
    real = (unique.amin(-1) > OFFLINE.distinct_place * unique.amax(-1)) & (
        speech.amin(-1) > OFFLINE.spoken_place * speech.amax(-1)
    )
    precedes = (weights.mT @ (weights.cumsum(1) - weights)).flatten(1)
    ties = 1e-5 * torch.arange(precedes.shape[1], dtype=points.dtype, device=points.device)  # not left to rounding
    order, pair = (precedes - ties).max(-1)
    moved, pair = (real & (order > OFFLINE.moved_order))[:, None, None], pair[:, None, None]
    return moved, pair % weights.shape[-1], pair // weights.shape[-1]
