"""The running levels, and what they say about a frame and its microphones."""

import math
from typing import Any

import numpy as np

from torchbss.core.jit.compiling import routine
from torchbss.core.jit.lanes import LANES, abs2, complexes, from_pairs, reals, total, zero
from torchbss.room.kernel.own_microphones import any_own
from torchbss.room.own_microphones import COMMON
from torchbss.room.settings import CAUSAL, LEVEL_BANDWIDTH, SILENCE, Settings
from torchbss.room.state import RoomState

LEVEL, LOUDNESS, REFERENCE, LOUDEST, LIMITING, ACTIVE_SENSORS, SUMMARY_SIZE = range(7)


@routine
def level_rate(heard: float, period: float) -> float:
    """The share of a frame in the running means."""
    return max(1 / (heard + 1), min(1.0, period / CAUSAL.level_memory))


@routine
def track_levels(u: np.ndarray, state: RoomState, settings: Settings, work: Any) -> bool:
    """Fill the levels and the choice of microphones in `work`, and limit `u` in place. False for silence."""
    sensors, tiles, by_sensor, running = settings.sensors, len(state.history), work.balance, state.sensor_power
    overall, usual = 0.0, 0.0
    for i in range(sensors):
        power = zero(reals(running))
        for tile in range(tiles):
            power += abs2(complexes(u, i)[tile])
        by_sensor[i] = total(power) / (tiles * LANES)
        overall, usual = overall + by_sensor[i] / sensors, usual + running[i] / sensors
    if not overall > SILENCE:
        return False

    lively = state.lively[0]
    if overall > (CAUSAL.leap + CAUSAL.leap_growth * lively) * usual and lively < CAUSAL.opening / settings.period:
        state.heard[0], state.lively[0] = 0, 0
    elif overall > CAUSAL.lively * usual or usual > CAUSAL.lively * overall:
        state.lively[0] += 1
    limiting = min(1.0, CAUSAL.loudest_frame * usual / overall) if state.heard[0] > 0 else 1.0
    rate, usual = level_rate(state.heard[0], settings.period), 0.0
    for i in range(sensors):
        running[i] += rate * (limiting * by_sensor[i] - running[i])
        usual += running[i] / sensors
    work.summary[REFERENCE], work.summary[ACTIVE_SENSORS] = _choose_sensors(u, by_sensor, state, settings, work)
    work.summary[LIMITING] = math.sqrt(limiting)
    for i in range(sensors):
        work.balance[i] = 1 / (running[i] / usual + CAUSAL.quietest_sensor)
        if limiting < 1 or work.left_out[i]:
            for tile in range(tiles):
                complexes(u, i)[tile] *= 0.0 if work.left_out[i] else work.summary[LIMITING]

    mixture, average = reals(work.powers, settings.sources + 1), reals(state.average)
    for i in range(sensors):
        share = zero(average) + work.balance[i] / sensors
        for tile in range(tiles):
            mixture[tile] = abs2(from_pairs(complexes(u, i)[tile])) * share + (mixture[tile] if i else zero(average))
    level, loudness = zero(average), zero(average)
    for tile in range(tiles):
        average[tile] += rate * (mixture[tile] - average[tile])
        level += average[tile]
        loudness += mixture[tile]
    work.summary[LEVEL] = total(level) * settings.resolution / LEVEL_BANDWIDTH
    work.summary[LOUDNESS] = total(loudness) / total(level) + CAUSAL.mixture_floor
    return True


@routine
def _choose_sensors(u: np.ndarray, now: np.ndarray, state: RoomState, settings: Settings, work: Any) -> Any:
    """Mark dead microphones and copies, if the talkers can spare them. Returns the reference, and how many sound."""
    tiles, left_out, running = len(work.taps), work.left_out, state.sensor_power
    loudest, usually_loudest = 0.0, 0.0
    for i in range(len(now)):
        loudest, usually_loudest = max(loudest, now[i]), max(usually_loudest, running[i])
    reference, count = -1, 0
    for i in range(len(now)):
        gain = running[i] / usually_loudest
        active = now[i] > max(CAUSAL.dead_sensor, CAUSAL.sensor_fall * gain) * loudest
        left_out[i], count = now[i] < loudest and (gain < CAUSAL.faint_sensor or not active), count + active
        if not left_out[i] and (reference < 0 or i == settings.reference):
            reference = i
    _choose_references(reference, state, work)
    useful = 0
    for i in range(len(now)):
        for j in range(len(now)):
            if i != reference and (j < i or j == reference) and not left_out[i] and not left_out[j]:
                left_out[i] = _mean_product(u, i, j, tiles) ** 2 > (1 - CAUSAL.copy_residual) * now[i] * now[j]
        useful += not left_out[i]
    for i in range(len(now)):
        left_out[i] &= useful >= settings.sources
    return reference, count


@routine
def _choose_references(reference: int, state: RoomState, work: Any) -> None:
    """The microphone at which each talker comes out, and the loudest of those."""
    loudest = -1
    for k in range(len(state.own)):
        wanted = int(state.own[k]) if state.own[k] != COMMON else k if any_own(state.own) else reference
        work.references[k] = chosen = reference if work.left_out[wanted] else wanted
        if loudest < 0 or state.sensor_power[chosen] > state.sensor_power[loudest]:
            loudest = chosen
    work.summary[LOUDEST] = loudest


@routine
def _mean_product(u: np.ndarray, i: int, j: int, tiles: int) -> float:
    """The real part of the mean of u[i] conj(u[j]). How real and imaginary parts are stored does not matter."""
    first, second = reals(u, i), reals(u, j)
    even, odd = zero(first), zero(first)
    for at in range(0, 2 * tiles, 2):
        even, odd = even + first[at] * second[at], odd + first[at + 1] * second[at + 1]
    return total(even + odd) / (tiles * LANES)
