"""The hot loops of the steps in plain torch, and the `Backend` that chooses between these and their compiled twins."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.core.algebra import diagonal, in_bounded_batches, solve_definite
from torchbss.room import demixer
from torchbss.room.offline.kernel import regression, stft
from torchbss.room.offline.kernel.demixer import CompiledSegments, Demixer
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.settings import OFFLINE
from torchbss.room.settings import BLIND, SILENCE
from torchbss.room.stft import power_of, to_signal, to_spectra
from torchbss.room.tiles import TILE

_BINS_A_PASS = 16  # bounds the memory of the stacked regressors,
_BINS_A_SUM = 64  # that of the demixer's weighted spectra,
_MATRICES_A_PASS = 2**14  # and that of its sweeps, in each row


def regress(inputs: Tensor, targets: Tensor, weights: Tensor, precision: Tensor, oldest: int) -> Tensor:
    """C xₜ in each bin, where C minimises Σₜ weightₜ |targetₜ - C xₜ|² + Σᵢ precisionᵢ |cᵢ|².

    `inputs` and `targets` are (batch, frames, channels, bins), and `weights` (batch, frames, bins). xₜ stacks the
    inputs from `oldest` frames before t on, with as many entries as `precision` (batch, regressors) has.
    """
    frames, channels = inputs.shape[1:3]
    regressors = precision.shape[-1]
    series, wanted, weight = (each.permute(0, 3, 1, 2) for each in (inputs, targets, weights[:, :, None]))
    bands = _bands(series.shape[1], _BINS_A_PASS)

    def stacked(band: slice) -> Tensor:
        flat = pad(series[:, band].flatten(-2), (oldest * channels, regressors))
        return flat.unfold(-1, regressors, channels)[:, :, :frames]

    def sums(band: slice) -> Tensor:
        x = stacked(band)
        weighted = (x.conj() * weight[:, band]).mT
        return torch.cat([weighted @ x, weighted @ wanted[:, band]], -1)

    covariances, crossed = torch.cat([sums(band) for band in bands], 1).tensor_split([regressors], -1)
    filters = solve_definite(demixer.loaded(covariances + torch.diag_embed(precision)[:, None]), crossed)
    fitted = targets.new_empty(targets.shape)
    for band in bands:
        fitted[..., band] = (stacked(band) @ filters[:, band]).permute(0, 2, 3, 1)
    return fitted


def _bands(bins: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, bins, size)]


def _tile_variances(power: Tensor, weights: Tensor, own: float) -> Tensor:
    """The blind model's variances (..., sources, tiles), from the whitened `power` and the bins' speech `weights`.

    A tile of bins shares one, which is cheap: the long window resolves far more than a neighbourhood needs.
    """
    floored, count, side = power + BLIND.floor, power.shape[-1] // TILE, len(OFFLINE.neighbours) // 2
    share = (floored / floored.sum(-2, keepdim=True)) @ weights[:, None] + BLIND.least_share
    overall = (floored @ weights[:, None]) ** BLIND.broadband * share**BLIND.share
    tiles = pad(power.unflatten(-1, (-1, TILE)).mean(-1), (side, side))
    around = (weight * tiles[..., at : at + count] for at, weight in enumerate(OFFLINE.neighbours))
    local = sum(around, 0 * share) + BLIND.floor
    return overall * local**own * local.sum(-2, keepdim=True) ** (BLIND.common + BLIND.local - own)


def _misfit(filters: Tensor, covariances: Tensor) -> Tensor:
    matrices, columns = demixer.loaded(torch.view_as_complex(covariances)), filters.mT[..., None]
    own = (columns.mH @ matrices[..., :-1, :, :] @ columns).real[..., 0, 0].clamp(min=SILENCE)
    gram = demixer.loaded(filters.mH @ matrices[..., -1, :, :] @ filters)
    pivots = diagonal(in_bounded_batches(lambda each: torch.linalg.lu_factor_ex(each).LU, gram)).abs()
    return (own.log() - pivots.log()).sum(-1)


class TorchSegments:
    """Spectra cut into segments of `size` frames, each with its own demixer.

    Each output is projected to its microphone in `references` (batch, sources). Covariances are real tensors
    (batch, segments, ...) that may be mixed along the segment axis.
    """

    def __init__(self, z: Tensor, levels: WindowLevels, references: Tensor, size: int) -> None:
        self.levels, self.sources, self.size, self.frames = levels, references.shape[1], size, z.shape[1]
        self.references = references[:, None, None, None]
        self.z = self._cut(z)  # (batch, segments, bins, sensors, size)

    def _cut(self, values: Tensor) -> Tensor:
        return pad(values, (0, 0, 0, 0, 0, -self.frames % self.size)).unflatten(1, (-1, self.size)).transpose(2, 4)

    def _bands_of(self, values: Tensor) -> list[slice]:
        """For `values` (batch, segments, bins, ...), a few bins at a time."""
        return _bands(values.shape[2], max(1, _MATRICES_A_PASS // values.shape[1]))

    def take_tiles(self, values: Tensor, tiles: slice) -> Tensor:
        """The part of a demixer or of covariances that belongs to some tiles of bins."""
        return values.unflatten(2, (-1, TILE))[:, :, tiles].flatten(2, 3)

    def start(self) -> Demixer:
        filters = demixer.initial_filters(self.z.shape[3], self.sources, self.z.real).expand(*self.z.shape[:3], -1, -1)
        return filters, torch.ones_like(filters[..., 0, :])

    def covariances_given(self, talkers: Tensor, own: float) -> Tensor:
        """For `talkers` (batch, frames, sources, bins). `own` is as in a `Round`."""
        levels = self.levels
        inverses = 1 / _tile_variances(power_of(talkers) * levels.whitening, levels.speech, own)
        by_tile = torch.cat([inverses, levels.compression.expand_as(inverses[:, :, :1])], 2)
        del talkers
        by_bin, sensors = self._cut(by_tile)[:, :, :, None, :, None], self.z.shape[3]
        sums = self.z.new_empty(*self.z.shape[:3], self.sources + 1, sensors, sensors)
        for band in _bands(self.z.shape[2], _BINS_A_SUM):
            z, weights = self.z[:, :, band], by_bin[:, :, band.start // TILE : band.stop // TILE]
            weighted = (z.unflatten(2, (-1, TILE))[..., None, :, :] * weights).flatten(2, 3).flatten(3, 4)
            sums[:, :, band] = (weighted @ z.mH).unflatten(3, (-1, sensors))
        return torch.view_as_real(sums)

    def covariances(self, current: Demixer, own: float) -> Tensor:
        """For the talkers that the `current` demixer gives."""
        return self.covariances_given(self.outputs(current), own)

    def project(self, current: Demixer, weights: Tensor, sums: Tensor, sweeps: int) -> Demixer:
        """Improve each segment's demixer on its own mix, by `weights` (batch, segments, segments), of all `sums`."""
        pieces = []
        for band in self._bands_of(sums):
            filters, own = current[0][:, :, band], sums[:, :, band]
            covariances = torch.view_as_complex((weights @ own.flatten(2)).view(own.shape))
            for _ in range(sweeps):
                filters, steering = demixer.project(filters, covariances)
            pieces.append((filters, steering.take_along_dim(self.references, -2)[..., 0, :]))
        filters, projection = (torch.cat(each, 2) for each in zip(*pieces, strict=True))
        return filters, projection

    def misfit(self, current: Demixer, covariances: Tensor) -> Tensor:
        """Σₖ log wₖᴴ Vₖ wₖ - log det Wᴴ Φ W, (batch, segments, bins): how dependent the outputs still are."""
        bands = self._bands_of(covariances)
        return torch.cat([_misfit(current[0][:, :, band], covariances[:, :, band]) for band in bands], 2)

    def outputs(self, current: Demixer) -> Tensor:
        """(batch, frames, sources, bins)."""
        filters, (batch, segments, bins) = current[0].mH * current[1][..., None], self.z.shape[:3]
        y = self.z.new_empty(batch, segments, self.size, self.sources, bins)
        for band in self._bands_of(self.z):
            y[..., band] = (filters[:, :, band] @ self.z[:, :, band]).transpose(2, 4)
        return y.flatten(1, 2)[:, : self.frames]


Segments = TorchSegments | CompiledSegments


class Backend(NamedTuple):
    name: str  # as a layer's `backend` argument
    regress: Callable[[Tensor, Tensor, Tensor, Tensor, int], Tensor]
    segments: type[Segments]
    to_spectra: Callable[[Tensor, int], Tensor]
    to_signal: Callable[[Tensor, int, int], Tensor]


TORCH = Backend("torch", regress, TorchSegments, to_spectra, to_signal)
# For a batch of one on a CPU, without gradients.
COMPILED = Backend("numba", regression.regress, CompiledSegments, stft.to_spectra, stft.to_signal)
