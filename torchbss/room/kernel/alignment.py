"""Find and mend a range of bands in which two talkers have traded outputs."""

from typing import Any

import numpy as np

from torchbss.core.jit.compiling import routine, summing
from torchbss.core.jit.lanes import complexes, reals, total, zero
from torchbss.room.alignment import Bands
from torchbss.room.kernel.demixer import triangle
from torchbss.room.rates import AGREEMENT, ALIGNMENT
from torchbss.room.settings import CAUSAL, Settings
from torchbss.room.state import RoomState


@routine
def misaligned(powers: np.ndarray, state: RoomState, sources: int, rates: np.ndarray, bands: Bands, work: Any) -> Any:
    """Two talkers who should be exchanged, or twice 0, and in which row of `bands.moved`.

    `powers` holds the rows of a `Frame`. `work` has room for a number a pair of bands, and a band and talker.
    """
    count = bands.moved.shape[1]
    _track_shares(powers, state.agreement, sources, rates[AGREEMENT], bands.of_tile, work)
    if rates[ALIGNMENT] == 0:
        return 0, 0, 0
    covariance, paired = state.agreement[1:], work
    lowest, first, second, chosen = -CAUSAL.swap_margin, 0, 0, 0
    for k in range(sources):
        for j in range(k):
            spread, least = 0.0, 0.0
            for u in range(count):
                uk, uj = u * sources + k, u * sources + j
                for v in range(count):
                    vk, vj = v * sources + k, v * sources + j
                    value = covariance[uk, vk] + covariance[uj, vj] - covariance[uk, vj] - covariance[uj, vk]
                    paired[u * count + v] = value
                    least = min(least, value)
                spread += paired[u * count + u]
            spread = spread / count + CAUSAL.least_spread
            if least >= lowest * spread:  # no mean of these entries can be lower
                continue
            for index in range(len(bands.across)):
                across = weighted_sum(bands.across[index], paired) / spread
                if across < lowest:
                    lowest, first, second, chosen = across, k, j, index
    return first, second, chosen


@summing
def weighted_sum(weights: np.ndarray, values: np.ndarray) -> float:
    result = values.dtype.type(0)
    for i in range(len(weights)):
        result += weights[i] * values[i]
    return result


@routine
def _track_shares(
    powers: np.ndarray, agreement: np.ndarray, sources: int, rate: float, of_tile: np.ndarray, change: np.ndarray
) -> None:
    size, start = agreement.shape[1], 0
    for band in range(size // sources):
        end = start
        while end < len(of_tile) and of_tile[end] == band:
            end += 1
        band_power = CAUSAL.share_floor * _band_sum(reals(powers, len(powers) - 1), start, end)
        for k in range(sources):
            change[band * sources + k] = _band_sum(reals(powers, k), start, end)
            band_power += change[band * sources + k]
        for i in range(band * sources, (band + 1) * sources):
            agreement[0, i] += rate * (change[i] / band_power - agreement[0, i])
            change[i] = change[i] / band_power - agreement[0, i]
        start = end
    step = agreement.dtype.type(rate)
    for i in range(size):
        row, own = agreement[i + 1], change[i]
        for j in range(size):
            row[j] += step * (own * change[j] - row[j])


@routine
def _band_sum(values: Any, start: int, end: int) -> float:
    running = zero(values)
    for tile in range(start, end):
        running += values[tile]
    return total(running)


@routine
def exchange_bins(state: RoomState, sensors: int, bands: Bands, k: int, j: int, which: int) -> None:
    """Talkers k and j trade their filters and covariances, in the bands of row `which` of `bands.moved`."""
    for tile in range(len(bands.of_tile) if k != j else 0):
        if bands.moved[which, bands.of_tile[tile]]:
            _swap(complexes(state.covariances, tile), triangle(sensors), k, j)
            _swap(complexes(state.filters, tile), sensors, k, j)
            _swap(complexes(state.projection, tile), 1, k, j)


@routine
def exchange(state: RoomState, settings: Settings, bands: Bands, k: int, j: int, which: int) -> None:
    """`exchange_bins`, and the same in the statistics of the bands."""
    exchange_bins(state, settings.sensors, bands, k, j, which)
    moved, sources = bands.moved[which], settings.sources
    table = state.agreement
    for band in range(len(moved) if k != j else 0):
        if moved[band]:
            a, b = band * sources + k, band * sources + j
            for i in range(table.shape[0]):
                table[i, a], table[i, b] = table[i, b], table[i, a]
            for i in range(table.shape[1]):
                table[a + 1, i], table[b + 1, i] = table[b + 1, i], table[a + 1, i]


@routine
def _swap(values: Any, size: int, k: int, j: int) -> None:
    for i in range(size):
        values[k * size + i], values[j * size + i] = values[j * size + i], values[k * size + i]
