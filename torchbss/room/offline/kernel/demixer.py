"""`TorchSegments`, compiled. Spectra are (frames, channels, bins), the rest (segments, tiles, ...)."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbss.core.jit.compiling import kernel, routine
from torchbss.core.jit.lane_math import exp, log
from torchbss.core.jit.lanes import (
    ABREAST,
    LANES,
    abs2,
    complexes,
    conj,
    from_pairs,
    group,
    maximum,
    real,
    reals,
    scratch,
    to_pairs,
    total,
    twin,
    vectors,
    zero,
)
from torchbss.room.demixer import initial_filters
from torchbss.room.kernel import demixer
from torchbss.room.kernel.demixer import inner, multiply_loaded, solve_loaded, triangle
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.settings import OFFLINE
from torchbss.room.settings import BLIND, SILENCE
from torchbss.room.tiles import empty_spectra, to_tiles, with_gaps

NEIGHBOURS = OFFLINE.neighbours
MARGIN = len(NEIGHBOURS) // 2
Demixer = tuple[Tensor, Tensor]  # filters and projections


def _rows(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(tensor[0].contiguous().numpy() for tensor in tensors)


class CompiledSegments:
    """The covariances that it returns last until it is asked for the next, which take the same memory."""

    def __init__(self, z: Tensor, levels: WindowLevels, references: Tensor, size: int) -> None:
        sources = references.shape[1]
        self.levels, self.references, self.sources, self.size = levels, references, sources, size
        _, frames, self.sensors, self.bins = z.shape
        self.z, self.grid = with_gaps(z), (1, -(-frames // size), self.bins // LANES)
        entries = (sources + 1) * self.sensors * (self.sensors + 1) // 2
        room, dtype = self.grid[2] + LANES, self.z.real.dtype
        self._sums = np.empty((*self.grid, entries, 2, LANES), dtype)
        self._work = (
            levels.compression.flatten().numpy(),
            torch.stack([levels.whitening.flatten(), levels.speech]).numpy(),
            np.empty((sources, self.bins), self.z.dtype),
            np.zeros((sources, room + 2 * MARGIN), dtype),
            np.empty((size, sources + 1, room), dtype),
        )

    def take_tiles(self, values: Tensor, tiles: slice) -> Tensor:
        return values[:, :, tiles].contiguous()

    def start(self) -> Demixer:
        tile = to_tiles(initial_filters(self.sensors, self.sources, self.levels.level).mT.expand(1, LANES, -1, -1))
        return tile.expand(*self.grid, -1, -1, -1), tile.new_zeros(*self.grid, self.sources, 2, LANES)

    def covariances_given(self, talkers: Tensor, own: float) -> Tensor:
        nothing = np.empty((0,) * 5, self._sums.dtype)
        _sum_covariances(self.z, with_gaps(talkers), (nothing, nothing), own, self._work, self._sums[0])
        return torch.from_numpy(self._sums)

    def covariances(self, current: Demixer, own: float) -> Tensor:
        _sum_covariances(self.z, self.z[:0], _rows(*current), own, self._work, self._sums[0])
        return torch.from_numpy(self._sums)

    def project(self, current: Demixer, weights: Tensor, sums: Tensor, sweeps: int) -> Demixer:
        filters, projection = np.array(current[0].numpy(), order="C"), np.empty(current[1].shape, self._sums.dtype)
        _project(filters[0], projection[0], sweeps, *_rows(self.references, weights, sums))
        return torch.from_numpy(filters), torch.from_numpy(projection)

    def misfit(self, current: Demixer, covariances: Tensor) -> Tensor:
        result = covariances.new_empty(*self.grid[:2], covariances.shape[2] * LANES)
        _misfit(self.sources, *_rows(current[0], covariances, result))
        return result

    def outputs(self, current: Demixer) -> Tensor:
        y = empty_spectra((1, len(self.z), self.sources, self.bins), current[0].dtype.to_complex())
        _demix_frames(self.z, self.size, with_gaps(y), *_rows(*current))
        return y


@routine
def _demix(z: np.ndarray, filters: np.ndarray, projection: np.ndarray, y: np.ndarray) -> None:
    """One frame."""
    sensors, frame = len(z), scratch(complexes(z), len(z))
    for tile in range(len(filters)):
        for m in range(sensors):
            frame[m] = from_pairs(complexes(z, m)[tile])
        for k in range(len(y)):
            output = inner(complexes(filters, tile, k * sensors), frame, sensors) * complexes(projection, tile)[k]
            complexes(y, k)[tile] = to_pairs(output)


@kernel
def _demix_frames(z: np.ndarray, size: int, y: np.ndarray, filters: np.ndarray, projection: np.ndarray) -> None:
    for t in range(len(z)):
        _demix(z[t], filters[t // size], projection[t // size], y[t])


@routine
def _inverse_variances(
    y: np.ndarray, spectral: np.ndarray, own: float, means: np.ndarray, inverses: np.ndarray
) -> None:
    """1 / `_tile_variances` for one frame. `spectral` holds the whitening and the speech weights."""
    sources, tiles, like = len(y), spectral.shape[1] // LANES, reals(spectral)
    power, broadband, share = scratch(like, sources), scratch(like, sources), scratch(like, sources)
    for k in range(sources):
        broadband[k], share[k] = 0, 0
    for tile in range(tiles):
        talkers, weights = zero(like), reals(spectral, 1)[tile]
        for k in range(sources):
            whitened = abs2(from_pairs(complexes(y, k)[tile])) * reals(spectral, 0)[tile]
            means[k, tile + MARGIN] = total(whitened)
            power[k] = whitened + BLIND.floor
            talkers += power[k]
        weighted_inverse = weights / talkers
        for k in range(sources):
            broadband[k] += power[k] * weights
            share[k] += power[k] * weighted_inverse
    for k in range(sources):
        log_share = math.log(total(share[k]) + BLIND.least_share)
        share[k] = BLIND.broadband * math.log(total(broadband[k])) + BLIND.share * log_share
    for at in range(0, tiles, LANES):
        common = zero(like)
        for k in range(sources):
            local = zero(like) + BLIND.floor
            for offset, weight in enumerate(NEIGHBOURS):
                local += reals(means, k, at + offset)[0] * (weight / LANES)
            power[k] = local
            common += local
        log_common = (BLIND.common + BLIND.local - own) * log(common)
        for k in range(sources):
            reals(inverses, k, at)[0] = exp(0 - (share[k] + own * log(power[k]) + log_common))


@routine
def _sum_segment(z: np.ndarray, weights: np.ndarray, covariances: np.ndarray) -> None:
    """Σₜ weights[t, k, tile] z zᴴ for each k."""
    count, sensors, classes = len(z), z.shape[1], weights.shape[1]
    frame, spread = scratch(complexes(z), sensors * count), scratch(reals(weights), (classes + 2) * count)
    for i in range((classes + 2) * count):
        spread[i] = 0
    for tile in range(len(covariances)):
        for t in range(count):
            for m in range(sensors):
                frame[m * count + t] = from_pairs(complexes(z, t, m)[tile])
            for k in range(classes):
                spread[k * count + t] = weights[t, k, tile]
        for k in range(0, classes, 3):  # three sums share each product
            entry, w = complexes(covariances, tile, k * triangle(sensors)), spread + k * count
            for i in range(sensors):
                for j in range(i + 1):
                    a = b = c = zero(frame)
                    for t in range(count):
                        product = frame[i * count + t] * conj(frame[j * count + t])
                        a += w[t] * product
                        b += w[count + t] * product
                        c += w[2 * count + t] * product
                    entry[0] = a
                    if k + 1 < classes:
                        entry[triangle(sensors)] = b
                    if k + 2 < classes:
                        entry[2 * triangle(sensors)] = c
                    entry = entry + 1


@kernel
def _sum_covariances(z: np.ndarray, talkers: np.ndarray, current: Any, own: float, work: Any, sums: np.ndarray) -> None:
    """The `talkers` are spectra, or if that is empty, come from the `current` demixer."""
    (filters, projection), (compression, spectral, y, means, weights) = current, work
    size, sources = len(weights), len(y)
    for segment in range(len(sums)):
        start, end = segment * size, min(len(z), (segment + 1) * size)
        for t in range(start, end):
            if not len(talkers):
                _demix(z[t], filters[segment], projection[segment], y)
            _inverse_variances(talkers[t] if len(talkers) else y, spectral, own, means, weights[t - start])
            for tile in range(weights.shape[2]):
                weights[t - start, sources, tile] = compression[t]
        _sum_segment(z[start:end], weights, sums[segment])


@routine
def _mix(weights: np.ndarray, sums: np.ndarray, tile: int, mixed: np.ndarray) -> None:
    """mixed[s] = Σᵣ weights[s, r] sums[r, tile], four registers at a time. `mixed` has room for whole fours."""
    segments, entries = len(sums), sums.shape[2]
    gathered = scratch(vectors(complexes(sums)), 4 * segments)
    for first in range(0, entries, 4 * ABREAST):
        for r in range(segments):
            for i in range(4):
                at = group(min(first + i * ABREAST, entries - 1), entries, ABREAST)
                gathered[4 * r + i] = complexes(sums, r, tile)[at]
        for s in range(segments):
            a = b = c = d = zero(gathered)
            for r in range(segments):
                weight, four = weights[s, r], gathered + 4 * r
                a += weight * four[0]
                b += weight * four[1]
                c += weight * four[2]
                d += weight * four[3]
            for i, value in enumerate((a, b, c, d)):
                complexes(mixed, s, first + i * ABREAST)[group(0, ABREAST, ABREAST)] = value


@kernel
def _project(filters: Any, projection: Any, sweeps: int, references: Any, weights: Any, sums: Any) -> None:
    sources, mixed = projection.shape[2], np.empty((len(sums), sums.shape[2] + 4 * ABREAST, 2, LANES), sums.dtype)
    for tile in range(filters.shape[1]):
        _mix(weights, sums, tile, mixed)
        for _ in range(sweeps):
            for one in range(0, len(filters), 2):
                other = min(one + 1, len(filters) - 1)
                w = twin(complexes(filters, one, tile), complexes(filters, other, tile))
                gains = twin(complexes(projection, one, tile), complexes(projection, other, tile))
                covariances = twin(complexes(mixed, one), complexes(mixed, other))
                demixer.project(w, covariances, gains, filters.shape[2] // sources, sources, 0)
        if references.any():
            for segment in range(len(filters)):
                _refer(filters[segment, tile], mixed[segment], references, projection[segment, tile])


@routine
def _refer(filters: np.ndarray, covariances: np.ndarray, references: np.ndarray, projection: np.ndarray) -> None:
    """Project each output to a microphone of its own."""
    sources, w = len(references), complexes(filters)
    sensors = len(filters) // sources
    cross, steering, c = scratch(w, sources * sensors), scratch(w, sensors), scratch(w, sources)
    gram, factor = scratch(w, triangle(sources)), scratch(w, triangle(sources))
    demixer.fill_gram(w, complexes(covariances, sources * triangle(sensors)), sensors, sources, cross, gram)
    for k in range(sources):
        demixer.steer(k, cross, gram, sensors, sources, factor, c, steering)
        complexes(projection)[k] = steering[references[k]]


@kernel
def _misfit(sources: int, filters: np.ndarray, covariances: np.ndarray, result: np.ndarray) -> None:
    sensors, like = filters.shape[2] // sources, complexes(filters)
    image, gram = scratch(like, sensors), scratch(like, triangle(sources))
    for segment in range(len(filters)):
        for tile in range(filters.shape[1]):
            w, matrices = complexes(filters, segment, tile), complexes(covariances, segment, tile)
            cost = zero(reals(result))
            for k in range(sources):
                multiply_loaded(matrices + k * triangle(sensors), w + k * sensors, sensors, image)
                cost += log(maximum(real(inner(w + k * sensors, image, sensors)), SILENCE))
                multiply_loaded(matrices + sources * triangle(sensors), w + k * sensors, sensors, image)
                for j in range(k + 1):
                    gram[triangle(k) + j] = inner(image, w + j * sensors, sensors)
            solve_loaded(gram, image, sources, gram, 0)
            for k in range(sources):
                cost += 2 * log(real(gram[triangle(k) + k]))
            reals(result, segment)[tile] = cost
