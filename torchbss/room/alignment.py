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
from torch.nn.functional import pad

from torchbss.core.algebra import taken
from torchbss.room.settings import CAUSAL, Settings
from torchbss.room.tiles import TILE


class Bands(NamedTuple):
    of_tile: np.ndarray  # (tiles,): the band that each tile of bins belongs to
    moved: np.ndarray  # (ranges + 1, bands): a range or the rest, whichever says less of who a track is; then all
    across: np.ndarray  # (ranges, bands²): the weights of a mean over pairs of a moved band and one that stays


@cache
def bands_for(bins: int, resolution: float) -> Bands:
    centres = (np.arange(bins // TILE) + 0.5) * TILE * resolution
    of_tile = np.unique(np.searchsorted(CAUSAL.band_edges, centres), return_inverse=True)[1]
    band = np.arange(of_tile[-1] + 1)
    # A range that starts at band 0 is the rest of one that runs to the top.
    ranges = np.array([(first, end) for first in band[1:] for end in band[first:] + 1], np.int64).reshape(-1, 2)
    inside = (ranges[:, :1] <= band) & (band < ranges[:, 1:])
    weight = (band + 2.0) ** -0.5
    moved = inside == (inside @ weight < weight.sum() / 2)[:, None]
    across = moved[:, :, None] * ~moved[:, None, :] * CAUSAL.band_decay ** abs(band[:, None] - band)
    across = across.reshape(len(ranges), len(band) ** 2)
    return Bands(of_tile, np.vstack([moved, band >= 0]), (across / across.sum(1, keepdims=True)).astype(np.float32))


class Aligner:
    """The torch form, with its tables on the device of `like`. Every possible exchange is a row of a table."""

    def __init__(self, bins: int, settings: Settings, like: Tensor) -> None:
        bands, sources, device = bands_for(bins, settings.resolution), settings.sources, like.device
        self.count = bands.moved.shape[1]
        self.band_of_bin = torch.tensor(bands.of_tile, device=device).repeat_interleave(TILE)
        band = torch.arange(self.count, device=device)
        self.members = (self.band_of_bin == band[:, None]).to(like.dtype)
        self.mean_across = torch.tensor(bands.across, dtype=like.dtype, device=device).T

        self.in_order = torch.arange(sources + 1, device=device)  # the mixture comes last, and stays there
        first, second = torch.tril_indices(sources, sources, -1, device=device)[..., None]
        contrasts = (self.in_order == first).long() - (self.in_order == second).long()
        self.pairs = (contrasts[:, :-1, None] * contrasts[:, None, :-1]).flatten(1).T.to(like.dtype)
        moves = ((second - first) * contrasts)[:, None, None] * torch.tensor(bands.moved[:-1, :, None], device=device)
        self.orders = self.in_order + pad(moves.flatten(0, 1), (0, 0, 0, 0, 1, 0))  # the first changes nothing
        self.band_starts = sources * band[:, None]

    def __call__(
        self, agreement: Tensor, talkers: Tensor, average: Tensor, rate: Tensor, settled: Tensor, tracks: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Update `agreement`, and return it with the order (batch, bins, sources + 1) that the outputs should take.

        That includes the order `tracks` (batch, sources + 1), for all bins. Bands move only in `settled` rows.
        """
        sources = talkers.shape[1]
        power, usual = (self.members @ each.detach().mT for each in (talkers, average))
        shares = (power / power.sum(2, keepdim=True).add(usual, alpha=CAUSAL.share_floor)).flatten(1)
        mean = agreement[:, 0].lerp(shares, rate)
        change = shares - mean
        covariance = agreement[:, 1:].lerp(change[:, :, None] * change[:, None], rate[..., None])
        order = self.orders[self._best_exchange(covariance, sources, settled)]
        order = taken(order, tracks[:, None], -1)
        flat = (order[..., :-1] + self.band_starts).flatten(1)
        agreement = torch.cat([mean[:, None], taken(covariance, flat[:, :, None], 1)], 1)
        return taken(agreement, flat[:, None], 2), order[:, self.band_of_bin]

    def _best_exchange(self, covariance: Tensor, sources: int, settled: Tensor) -> Tensor:
        blocks = covariance.view(len(covariance), self.count, sources, self.count, sources).transpose(2, 3)
        paired = (blocks.flatten(-2) @ self.pairs).movedim(-1, 1)
        spread = paired.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True) + CAUSAL.least_spread
        across = (paired.flatten(-2) @ self.mean_across / spread).flatten(1) * settled
        return pad(across, (1, 0), value=-CAUSAL.swap_margin).argmin(1)
