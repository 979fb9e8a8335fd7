"""The places from which sound comes in a window. There may be several for one talker, and some hold only noise."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchbss.meeting.diarization.mixture import fit_mixture, shares_of
from torchbss.meeting.diarization.spatial import Bearings, in_slices, signatures, smoothed
from torchbss.meeting.settings import MEETING


def find_places(bearings: Bearings, fewest: int) -> Tensor:
    """First weights (places, frames) for `shares_at`, of `fewest` places or more, and last the background."""
    outer, weights = _thinned(bearings, _first_weights(bearings, fewest))
    for _ in range(2):
        shapes, weights = fit_mixture(outer, weights, MEETING.iterations)
        distinct = torch.cat([_distinct(shapes[:, :-1], weights[:-1]), weights[-1:]])
        weights = distinct if len(distinct) > fewest else weights
    return _at_every_frame(weights, bearings)


def shares_at(bearings: Bearings, weights: Tensor) -> Tensor:
    """Fit the mixture from `weights`, and give each place's share of each bin, (places, frames, bins)."""
    shapes, weights = fit_mixture(*_thinned(bearings, weights + MEETING.least_weight), MEETING.iterations)
    return shares_of(bearings.outer, shapes, _at_every_frame(weights, bearings))


def _thinned(bearings: Bearings, weights: Tensor) -> tuple[Tensor, Tensor]:
    return bearings.outer[:, :: MEETING.stride], weights[:, :: MEETING.stride]


def _at_every_frame(weights: Tensor, bearings: Bearings) -> Tensor:
    nearest = (torch.arange(len(bearings.power), device=weights.device) + MEETING.stride // 2) // MEETING.stride
    return smoothed(weights[:, nearest.clamp(max=weights.shape[1] - 1)], 1)


def _first_weights(bearings: Bearings, fewest: int) -> Tensor:
    """Pick stretches of three segments one by one, each time the one that is like most of what none is like yet."""
    size, frames = MEETING.segment, len(bearings.power)
    count = frames // size
    loud, outer = (t[:, : count * size].unflatten(1, (count, size)) for t in (bearings.loud.T, bearings.outer))
    sums = torch.cat([(weights[:, :, None] @ matrices)[:, :, 0] for weights, matrices in in_slices(loud, outer)])
    beside = pad(sums, (0, 0, 1, 1))
    alike = (signatures(sums + beside[:, 2:] + beside[:, :-2]) @ signatures(sums).T).clamp(min=0).square()
    index = torch.arange(count, device=alike.device)
    others, chosen, gains = alike * ((index[:, None] - index).abs() > 1), alike[:0], alike[0, :0]
    for _ in range(max(MEETING.most_places, 2 * fewest)):
        gain, best = (others - pad(chosen, (0, 0, 1, 0)).amax(0)).clamp(min=0).sum(1).max(0, keepdim=True)
        chosen, gains = torch.cat([chosen, alike[best]]), torch.cat([gains, gain])
    chosen = chosen[: fewest + int((gains[fewest:] >= MEETING.least_gain).cumprod(0).sum())]
    weights = ((chosen == chosen.amax(0)) * chosen).repeat_interleave(size, 1)
    background = (1 - bearings.loud.mean(1)) ** 8
    return torch.cat([pad(weights, (0, frames % size)), background[None]]) + 5 * MEETING.least_weight


def _distinct(shapes: Tensor, weights: Tensor) -> Tensor:
    """The `weights` with each class added to a larger one at the same place, and without those that hardly prevail."""
    vectors = signatures(normalize(shapes, dim=-1))
    size = MEETING.stride * (weights > 0.4).sum(1) + weights.mean(1)
    likeness, nearest = (vectors @ vectors.T * (size[:, None] < size)).max(1)
    moves = likeness > MEETING.same_place
    moves &= ~moves[nearest]
    joined = weights.index_add(0, nearest[moves], weights[moves])
    return joined[~moves & ((size > MEETING.least_frames) | (size == size.max()))]
