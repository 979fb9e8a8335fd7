"""Notice that a talker has jumped, and keep the one who stayed on their track."""

from typing import Any

import numpy as np

from torchbss.core.jit.compiling import routine
from torchbss.core.jit.lane_math import log
from torchbss.core.jit.lanes import LANES, abs2, complexes, real, reals, scratch, total, zero
from torchbss.room.kernel.demixer import inner, multiply_loaded, triangle
from torchbss.room.rates import ANCHOR, USUAL_LEAK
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
        state.presence[0] += rate * (_weakest(state, settings.sources, first) - state.presence[0])
    _measure_leaks(state, settings, first, leaks)
    largest = leaks[0, 0]
    for k in range(settings.sources):
        largest = max(largest, leaks[k, k])
    state.usual_leak[0] += work.rates[USUAL_LEAK] * (largest - state.usual_leak[0])
    if not state.presence[0] > CAUSAL.least_presence:
        return False, 0, 0
    jumped = largest > state.usual_leak[0] + CAUSAL.jump_leak
    for s in range(settings.sources):
        for k in range(settings.sources):
            if leaks[s, k] < min(min(leaks[s, s], leaks[k, k]) - CAUSAL.place_margin, CAUSAL.place_leak):
                return jumped, s, k
    return jumped, 0, 0


@routine
def _weakest(state: RoomState, sources: int, first: int) -> float:
    """The least of the tracks' powers, each over the mean of all."""
    weakest = np.inf
    for k in range(sources):
        share = zero(reals(state.average))
        for tile in range(first, first + len(state.anchor)):
            projection = complexes(state.projection, tile)
            mean = real(inner(projection, projection, sources)) * (1 / sources)
            share += abs2(projection[k]) / (mean + LEAST_VARIANCE)
        weakest = min(weakest, total(share) / (len(state.anchor) * LANES))
    return weakest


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
