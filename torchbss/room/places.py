"""Notice that a talker has jumped, and keep the one who stayed on their track. In torch.

The anchor is a slow mean of the filters. All its filters but number s have a null at place s, where talker s has been.
So a track holds the talker of place s if those filters block it, whatever the present filters have become.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbss.room.settings import CAUSAL, LEAST_VARIANCE
from torchbss.room.stft import power_of


class Places(NamedTuple):
    """What is remembered of where the talkers are."""

    anchor: Tensor  # (batch, bins, sensors, sources), in the bins of `CAUSAL.place_band`
    presence: Tensor  # (batch, 1): the weakest track's power over the tracks' mean, as long as the anchor remembers
    usual_leak: Tensor  # (batch, 1): the running mean of the largest leak of a track from its own place


def leaks(anchor: Tensor, filters: Tensor, mixture: Tensor) -> Tensor:
    """(batch, places, tracks): the mean log of the coherence of a track with the anchor's outputs for other places."""
    sources, cross = filters.shape[-1], mixture @ anchor
    coherence = power_of(cross.mH @ filters) / ((anchor.conj() * cross).real.sum(-2)[..., None] + LEAST_VARIANCE)
    others = (coherence.sum(-2, keepdim=True) - coherence).abs()
    return (others / (sources - 1) + CAUSAL.least_leak).log().mean(1)


def watch(
    places: Places, filters: Tensor, projection: Tensor, mixture: Tensor, rate: Tensor, leak_rate: Tensor
) -> tuple[Places, Tensor, Tensor]:
    """The next `places`, whether a talker has jumped (batch, 1), and which tracks hold the talker of another place.

    The last is (batch, places, tracks). `mixture` is the covariance Φ, under which each output has unit power.
    """
    anchor = torch.addcmul(places.anchor, rate[..., None, None], filters - places.anchor)
    powers = power_of(projection)
    weakest = (powers / (powers.mean(-1, keepdim=True) + LEAST_VARIANCE)).mean(1).amin(-1, keepdim=True)
    presence, leak = places.presence.lerp(weakest, rate), leaks(anchor, filters, mixture)
    at_home, known = leak.diagonal(dim1=-2, dim2=-1), presence > CAUSAL.least_presence
    largest = at_home.amax(-1, keepdim=True)
    usual_leak = places.usual_leak.lerp(largest, leak_rate)
    to_beat = (torch.minimum(at_home[:, None], at_home[..., None]) - CAUSAL.place_margin).clamp(max=CAUSAL.place_leak)
    jumped = known & (largest > usual_leak + CAUSAL.jump_leak)
    return Places(anchor, presence, usual_leak), jumped, known[..., None] & (leak < to_beat)
