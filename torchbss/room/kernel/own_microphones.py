"""Give a talker the microphone that clearly hears them best, and the track of that number."""

from typing import Any

import numpy as np

from torchbss.core.jit.compiling import routine
from torchbss.core.jit.lane_math import sqrt
from torchbss.core.jit.lanes import LANES, abs2, complexes, imag, real, reals, scratch, total, zero
from torchbss.room.kernel.demixer import multiply_loaded, triangle
from torchbss.room.own_microphones import COMMON
from torchbss.room.settings import CAUSAL, LEAST_VARIANCE, Settings
from torchbss.room.state import RoomState


@routine
def choose(state: RoomState, settings: Settings, tiles: Any, levels: np.ndarray) -> None:
    """Update `state.own` from the range of `tiles`. `levels` has room for a number a sensor."""
    sensors, mixture = settings.sensors, settings.sources * triangle(settings.sensors)
    cross = scratch(complexes(state.filters), sensors)
    for k in range(settings.sources):
        levels[:] = 0
        for tile in range(tiles[0], tiles[1]):
            covariance = complexes(state.covariances, tile, mixture)
            multiply_loaded(covariance, complexes(state.filters, tile, k * sensors), sensors, cross, 0.0)
            for m in range(sensors):
                levels[m] += total(abs2(cross[m]))
        best, other = (0, 1) if levels[0] >= levels[1] else (1, 0)
        for m in range(2, sensors):
            if levels[m] > levels[other]:
                best, other = (m, best) if levels[m] > levels[best] else (best, m)
        power, coherence = _power_and_coherence(state.covariances, mixture, best, other, tiles)
        if not coherence < CAUSAL.own_most_coherence:
            state.own[k] = COMMON
        elif levels[best] > CAUSAL.own_share * power:
            clear = coherence < CAUSAL.own_coherence and levels[best] > CAUSAL.own_lead * levels[other]
            kept = best == state.own[k] and levels[best] > CAUSAL.own_least_lead * levels[other]
            state.own[k] = best if clear or kept else COMMON


@routine
def _power_and_coherence(covariances: np.ndarray, first: int, m: int, n: int, tiles: Any) -> tuple[float, float]:
    """Over the range of `tiles`: the summed power of microphone m, and the magnitude of its mean coherence with n."""
    power, coherence = zero(reals(covariances)), zero(complexes(covariances))
    for tile in range(tiles[0], tiles[1]):
        entries = complexes(covariances, tile, first)
        at_m, at_n = real(entries[triangle(m) + m]), real(entries[triangle(n) + n])
        power += at_m
        coherence += entries[triangle(max(m, n)) + min(m, n)] * (1 / sqrt(at_m * at_n + LEAST_VARIANCE**2))
    return total(power), abs(complex(total(real(coherence)), total(imag(coherence)))) / ((tiles[1] - tiles[0]) * LANES)


@routine
def any_own(own: np.ndarray) -> bool:
    found = False
    for k in range(len(own)):
        found |= own[k] != COMMON
    return found


@routine
def renumbering(own: np.ndarray) -> tuple[int, int]:
    """A talker who is not on their microphone's track, and that track unless it is rightly taken. Else twice 0."""
    last = len(own) - 1
    for k in range(len(own)):
        wanted = min(int(own[k]), last)
        if wanted != COMMON and min(int(own[wanted]), last) != wanted:
            return k, wanted
    return 0, 0
