"""Find a range of bands in which two talkers have traded outputs.

Each bin is separated on its own, and a block of bins that agree with each other can stay on the wrong output
for good. A talker's share of the power rises and falls in all bands together. So for two talkers, the
difference of their shares correlates positively across bands, unless a range of bands is swapped.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbss.core.lanes import LANES
from torchbss.room import settings as s


class Bands(NamedTuple):
    of_tile: np.ndarray  # (tiles,): the band that each tile of bins belongs to
    moved: np.ndarray  # (ranges, bands): a range or the rest, whichever says less about who a track is
    across: np.ndarray  # (ranges, bands²): the weights of a mean over pairs of a moved band and one that stays


@cache
def bands_for(bins: int, resolution: float) -> Bands:
    centres = (np.arange(bins // LANES) + 0.5) * LANES * resolution
    of_tile = np.unique(np.searchsorted(s.BAND_EDGES, centres), return_inverse=True)[1]
    band = np.arange(of_tile[-1] + 1)
    # A range that starts at band 0 is the rest of one that runs to the top.
    ranges = np.array([(first, end) for first in band[1:] for end in band[first:] + 1], np.int64).reshape(-1, 2)
    inside = (ranges[:, :1] <= band) & (band < ranges[:, 1:])
    weight = (band + 2.0) ** -0.5
    moved = inside == (inside @ weight < weight.sum() / 2)[:, None]
    across = moved[:, :, None] * ~moved[:, None, :] * s.NEARNESS ** abs(band[:, None] - band)
    across = across.reshape(len(ranges), len(band) ** 2)
    return Bands(of_tile, moved, (across / across.sum(1, keepdims=True)).astype(np.float32))


class Aligner:
    """The torch form, with its tables on the device of `like`."""

    def __init__(self, bins: int, settings: s.Settings, like: Tensor) -> None:
        bands = bands_for(bins, settings.resolution)
        self.period = settings.period
        self.band_of_bin = torch.tensor(bands.of_tile.repeat(LANES), device=like.device)
        self.moved = torch.tensor(bands.moved, device=like.device)
        self.count = bands.moved.shape[1]
        self.members = (self.band_of_bin[:, None] == torch.arange(self.count, device=like.device)).to(like.dtype)
        self.mean_across = torch.tensor(bands.across.T, dtype=like.dtype, device=like.device)

        self.talkers = torch.arange(settings.sources, device=like.device)
        first, second = torch.tril_indices(settings.sources, settings.sources, -1, device=like.device)[..., None]
        self.contrasts = (self.talkers == first).to(like.dtype) - (self.talkers == second).to(like.dtype)
        self.exchanges = self.talkers + (second - first) * self.contrasts.long()

    def __call__(self, agreement: Tensor, talkers: Tensor, average: Tensor, age: Tensor) -> tuple[Tensor, Tensor]:
        """Update `agreement`, and return it with the order (batch, bins, sources) that the outputs should take."""
        batch, sources = talkers.shape[:2]
        power = talkers.detach() @ self.members
        shares = (power / (power.sum(1, keepdim=True) + s.SHARE_FLOOR * average.detach() @ self.members)).mT.flatten(1)
        rate = (2 / (age + s.AGREEMENT_PATIENCE)).clamp(min=self.period / s.AGREEMENT_MEMORY).clamp(max=1)
        mean = agreement[:, 0].lerp(shares, rate)
        change = shares - mean
        covariance = agreement[:, 1:].lerp(change[:, :, None] * change[:, None], rate[..., None])

        order = self.talkers.expand(batch, self.count, sources)
        if sources > 1 and self.count > 1:
            blocks = covariance.view(batch, self.count, sources, self.count, sources)
            paired = torch.einsum("bukvj,pk,pj->bpuv", blocks, self.contrasts, self.contrasts)
            spread = paired.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True) + s.LEAST_SPREAD
            lowest, which = (paired.flatten(-2) @ self.mean_across / spread).flatten(1).min(1)
            swap = (lowest[:, None] < -s.SWAP_MARGIN) & (age * self.period >= s.AGREEMENT_MEMORY)
            moved = self.moved[which % len(self.moved)] & swap
            order = torch.where(moved[..., None], self.exchanges[which // len(self.moved), None], order)

        flat = (order + sources * torch.arange(self.count, device=order.device)[:, None]).flatten(1)
        agreement = torch.cat([mean[:, None], covariance.take_along_dim(flat[:, :, None], 1)], 1)
        return agreement.take_along_dim(flat[:, None], 2), order[:, self.band_of_bin]
