"""Notice that a talker has jumped, and keep the one who stayed on their track. In torch.

The anchor is a slow mean of the filters. All its filters but number s have a null at place s, where talker s has been.
So a track holds the talker of place s if those filters block it, whatever the present filters have become.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbss.core.algebra import diagonal, identity
from torchbss.core.tables import constant
from torchbss.room.rates import ANCHOR, OVERLAP, USUAL_LEAK
from torchbss.room.settings import CAUSAL, LEAST_VARIANCE
from torchbss.room.stft import power_of


class Places(NamedTuple):
    """What is remembered of where the talkers are."""

    anchor: Tensor  # (batch, bins, sensors, sources), in the bins of `CAUSAL.place_band`
    overlap: Tensor  # (batch, 1): the running mean of `overlap_of`
    usual_leak: Tensor  # (batch, 1): the running mean of the largest leak of a track from its own place


@constant
def _mean_of_others(like: Tensor, sources: int) -> Tensor:
    return (1 - identity(sources, like)) / (sources - 1)


def leaks(anchor: Tensor, filters: Tensor, mixture: Tensor) -> Tensor:
    """(batch, places, tracks): the mean log of the coherence of a track with the anchor's outputs for other places."""
    sources = filters.shape[-1]
    among, across = (anchor.mH @ mixture @ torch.cat([anchor, filters], -1)).split(sources, -1)
    coherence = power_of(across) / (diagonal(among).real[..., None] + LEAST_VARIANCE)
    return (_mean_of_others(coherence, sources) @ coherence + CAUSAL.least_leak).log().mean(1)


def overlap_of(talkers: Tensor, mask: Tensor, quiet: Tensor) -> Tensor:
    """(batch, 1): the weakest masked track's amplitude over the tracks' mean. It is near 0 unless all talk at once."""
    powers = (talkers.detach() * mask.detach().square()).sum(-1)
    return (powers.amin(-1, keepdim=True) / (powers.mean(-1, keepdim=True) + quiet)).sqrt()


def watch(
    places: Places, filters: Tensor, mixture: Tensor, overlap: Tensor, rates: Sequence[Tensor], adapting: Tensor
) -> tuple[Places, Tensor, Tensor]:
    """The next `places`, whether a talker has jumped (batch, 1), and which tracks hold the talker of another place.

    The last is (batch, places, tracks). `mixture` is the covariance Φ, under which each output has unit power.
    `adapting` (batch, 1) is 1 or 0.
    """
    anchor = torch.addcmul(places.anchor, rates[ANCHOR][..., None, None], filters - places.anchor)
    overlap, leak = places.overlap.lerp(overlap, rates[OVERLAP]), leaks(anchor, filters, mixture)
    at_home, known = leak.diagonal(dim1=-2, dim2=-1), overlap > CAUSAL.least_overlap
    largest = at_home.amax(-1, keepdim=True)
    usual_leak = places.usual_leak.lerp(largest, torch.where(known, rates[USUAL_LEAK], adapting))
    to_beat = (torch.minimum(at_home[:, None], at_home[..., None]) - CAUSAL.place_margin).clamp(max=CAUSAL.place_leak)
    jumped = (largest - usual_leak) * adapting > CAUSAL.jump_leak
    return Places(anchor, overlap, usual_leak), jumped, known[..., None] & (leak < to_beat)
