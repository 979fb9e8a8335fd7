"""The gradient of the running levels."""

import numpy as np

from torchbss.core.jit.compiling import routine
from torchbss.core.jit.lanes import LANES, abs2, complexes, from_pairs, reals, to_pairs, total, zero
from torchbss.room.kernel.backward.algebra import along
from torchbss.room.kernel.levels import LEVEL, LIMITING, LOUDNESS, level_rate
from torchbss.room.kernel.step import Work
from torchbss.room.settings import CAUSAL, EMPTY_BIN, LEVEL_BANDWIDTH, Settings
from torchbss.room.state import RoomState


@routine
def track_levels_backward(
    u: np.ndarray, u_bar: np.ndarray, state: RoomState, settings: Settings, work: Work, bar: RoomState, work_bar: Work
) -> None:
    """`u` is the frame as it came in. `u_bar` turns from the bar of the limited frame into that of `u`."""
    sensors, tiles, level = settings.sensors, len(state.history), work.summary[LEVEL]
    rate, limiting = level_rate(state.heard[0], settings.period), work.summary[LIMITING]
    mixture, average = reals(work.powers, settings.sources + 1), reals(work.powers, settings.sources + 2)
    mixture_bar = reals(work_bar.powers, settings.sources + 1)
    relative_bar, average_bar = reals(work_bar.powers, settings.sources + 2), reals(bar.average)

    # The level is a sum over `average`, and the loudness a sum over `mixture` against it.
    divided = zero(mixture)
    for tile in range(tiles):
        divided += mixture_bar[tile] * mixture[tile] + relative_bar[tile] * (average[tile] - EMPTY_BIN)
    loudness, share = work.summary[LOUDNESS], settings.resolution / LEVEL_BANDWIDTH
    loudness_bar = work_bar.summary[LOUDNESS] / loudness
    level_bar = work_bar.summary[LEVEL] - total(divided) - loudness_bar * (loudness - CAUSAL.mixture_floor)
    for tile in range(tiles):
        whole = average_bar[tile] + (relative_bar[tile] + level_bar * share) * (1 / level)
        mixture_bar[tile] = (mixture_bar[tile] + loudness_bar * share) * (1 / level) + rate * whole
        average_bar[tile] = (1 - rate) * whole

    limiting_bar, overall, now = work_bar.summary[LIMITING], 0.0, work.sums
    for m in range(sensors):
        factor, weight = 0.0 if work.left_out[m] else limiting, work.balance[m] / sensors
        power, weighted, scaled = zero(mixture), zero(mixture), zero(mixture)
        for tile in range(tiles):
            raw = from_pairs(complexes(u, m)[tile])
            limited, pull = raw * factor, mixture_bar[tile] * weight
            limited_bar = from_pairs(complexes(u_bar, m)[tile]) + 2 * pull * limited
            power, weighted = power + abs2(raw), weighted + pull * abs2(limited)
            scaled += along(limited_bar, limited)
            complexes(u_bar, m)[tile] = to_pairs(limited_bar * factor)
        work_bar.balance[m] += total(weighted)
        now[m], limiting_bar = total(power) / (tiles * LANES), limiting_bar + total(scaled)
        overall += now[m]

    # balance = 1 / (running / usual + floor), and the limit is the square of `limiting`.
    running, running_bar, usual, usual_bar = state.sensor_power, bar.sensor_power, 0.0, 0.0
    for m in range(sensors):
        usual += running[m] / sensors
    for m in range(sensors):
        usual_bar += work_bar.balance[m] * work.balance[m] * running[m] / usual
    limit, limit_bar = limiting**2, limiting_bar / 2
    for m in range(sensors):
        running_bar[m] += (usual_bar / sensors - work_bar.balance[m] * work.balance[m]) / usual
        limit_bar += running_bar[m] * rate * limit * now[m]
    limit_bar *= limiting < 1
    for m in range(sensors):
        now_bar = running_bar[m] * rate * limit - limit_bar / overall
        running_bar[m] = running_bar[m] * (1 - rate) + limit_bar * CAUSAL.loudest_frame / (limit * overall)
        for tile in range(tiles):
            complexes(u_bar, m)[tile] += complexes(u, m)[tile] * (2 * now_bar / (tiles * LANES))
