"""Notice that a talker has jumped, and keep the one who stayed on their track."""

import math
from typing import Any

import numpy as np

from torchbss.core.jit.compiling import routine
from torchbss.core.jit.lane_math import log
from torchbss.core.jit.lanes import LANES, abs2, complexes, real, reals, scratch, total, zero
from torchbss.room.kernel.demixer import inner, multiply_loaded, triangle
from torchbss.room.rates import ANCHOR, OVERLAP, USUAL_LEAK
from torchbss.room.settings import CAUSAL, LEAST_VARIANCE, Settings
from torchbss.room.state import RoomState


@routine
def watch(state: RoomState, settings: Settings, work: Any) -> tuple[bool, int, int]:
    """Update the places. Returns whether a talker has jumped, and two tracks that should be exchanged, or twice 0."""
    first, leaks, rate = work.place_tiles[0], work.leaks, work.rates[ANCHOR]
    if rate > 0:
        for tile in range(len(state.anchor)):
            anchor, filters = complexes(state.anchor, tile), complexes(state.filters, first + tile)
            for i in range(settings.sources * settings.sensors):
                anchor[i] += rate * (filters[i] - anchor[i])
    state.overlap[0] += work.rates[OVERLAP] * (_overlap(settings.sources, work) - state.overlap[0])
    _measure_leaks(state, settings, first, leaks)
    largest = leaks[0, 0]
    for k in range(settings.sources):
        largest = max(largest, leaks[k, k])
    if not state.overlap[0] > CAUSAL.least_overlap:
        state.usual_leak[0] = largest
        return False, 0, 0
    state.usual_leak[0] += work.rates[USUAL_LEAK] * (largest - state.usual_leak[0])
    jumped = largest > state.usual_leak[0] + CAUSAL.jump_leak
    for s in range(settings.sources):
        for k in range(settings.sources):
            if leaks[s, k] < min(min(leaks[s, s], leaks[k, k]) - CAUSAL.place_margin, CAUSAL.place_leak):
                return jumped, s, k
    return jumped, 0, 0


@routine
def _overlap(sources: int, work: Any) -> float:
    weakest, whole = np.inf, 0.0
    for k in range(sources):
        power, average = zero(reals(work.powers)), zero(reals(work.powers))
        for tile in range(work.place_tiles[0], work.place_tiles[1]):
            mask = reals(work.results, 1, k)[tile]
            power += reals(work.powers, k)[tile] * mask * mask
            average += reals(work.powers, sources + 2)[tile]
        weakest, whole = min(weakest, total(power)), whole + total(power + CAUSAL.overlap_floor * average) / sources
    return math.sqrt(weakest / whole)


@routine
def _measure_leaks(state: RoomState, settings: Settings, first: int, leaks: np.ndarray) -> None:
    sensors, sources, like = settings.sensors, settings.sources, reals(state.average)
    cross, coherences = scratch(complexes(state.anchor), sensors), scratch(like, sources * sources)
    sums = scratch(like, sources * sources)
    for i in range(sources * sources):
        sums[i] = zero(like)
    for tile in range(len(state.anchor)):
        mixture = complexes(state.covariances, first + tile, sources * triangle(sensors))
        for s in range(sources):
            anchor = complexes(state.anchor, tile, s * sensors)
            multiply_loaded(mixture, anchor, sensors, cross, 0.0)
            inverse = 1 / (real(inner(anchor, cross, sensors)) + LEAST_VARIANCE)
            for k in range(sources):
                filters = complexes(state.filters, first + tile, k * sensors)
                coherences[s * sources + k] = abs2(inner(cross, filters, sensors)) * inverse
        for s in range(sources):
            for k in range(sources):
                others = zero(like)
                for j in range(sources):
                    others += coherences[j * sources + k] * ((j != s) / (sources - 1))
                sums[s * sources + k] += log(others + CAUSAL.least_leak)
    for i in range(sources * sources):
        leaks[i // sources, i % sources] = total(sums[i]) / (len(state.anchor) * LANES)
