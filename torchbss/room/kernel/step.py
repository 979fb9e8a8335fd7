"""One frame in two halves, before and after the source model."""

import math
from typing import NamedTuple

import numpy as np

from torchbss.core.compiling import kernel, routine
from torchbss.core.lanes import LANES, abs2, complexes, conj, from_pairs, maximum, reals, scratch, to_pairs, total, zero
from torchbss.room import settings as s
from torchbss.room.alignment import Bands
from torchbss.room.kernel import demixer, tail
from torchbss.room.kernel.alignment import align
from torchbss.room.kernel.source_model import blind
from torchbss.room.state import RoomState

LEVEL, LOUDNESS, REFERENCE = range(3)


class Work(NamedTuple):
    """What the halves of a frame hand to each other. Nothing in it outlives the frame."""

    powers: np.ndarray  # (sources + 3, bins): the talkers, tail, mixture and average of a `Frame`
    results: np.ndarray  # (2, sources, bins): the source model's variances and masks
    residual: np.ndarray  # (tiles, sensors, 2, LANES): z
    noise: np.ndarray  # (bins,): the tail predictor's measurement noise, in the input's units
    balance: np.ndarray  # (sensors,)
    summary: np.ndarray  # at LEVEL, LOUDNESS and REFERENCE
    whitened: np.ndarray  # for `blind`
    sums: np.ndarray  # for `align`


@routine
def _track_levels(u: np.ndarray, state: RoomState, settings: s.Settings, work: Work) -> bool:
    """Update the running levels, and choose the reference. False for digital silence."""
    sensors, tiles, by_sensor = settings.sensors, len(state.history), work.balance
    loudest, overall = 0.0, 0.0
    for m in range(sensors):
        power = zero(reals(work.noise))
        for tile in range(tiles):
            power += abs2(complexes(u, m)[tile])
        by_sensor[m] = total(power) / (tiles * LANES)
        loudest, overall = max(loudest, by_sensor[m]), overall + by_sensor[m] / sensors
    if not overall > s.SILENCE:
        return False
    reference = settings.reference
    if not by_sensor[reference] > s.DEAD_SENSOR * loudest:
        reference = 0
        while reference < sensors - 1 and not by_sensor[reference] > s.DEAD_SENSOR * loudest:
            reference += 1

    rate, overall = max(1 / (state.age[0] + 1), min(1.0, settings.period / s.LEVEL_MEMORY)), 0.0
    for m in range(sensors):
        state.sensor_power[m] += rate * (by_sensor[m] - state.sensor_power[m])
        overall += state.sensor_power[m] / sensors
    for m in range(sensors):
        work.balance[m] = 1 / (state.sensor_power[m] / overall + s.QUIETEST_SENSOR)

    mixture, average = reals(work.powers, settings.sources + 1), reals(state.average)
    level, loudness = zero(average), zero(average)
    for tile in range(tiles):
        power = zero(average)
        for m in range(sensors):
            power += abs2(from_pairs(complexes(u, m)[tile])) * work.balance[m]
        mixture[tile] = power * (1 / sensors)
        average[tile] += rate * (mixture[tile] - average[tile])
        level += average[tile]
        loudness += mixture[tile]
    work.summary[LEVEL] = total(level) * settings.resolution / s.LEVEL_BANDWIDTH
    work.summary[LOUDNESS] = total(loudness) / total(level) + s.MIXTURE_FLOOR
    work.summary[REFERENCE] = reference
    return True


@routine
def _remember(u: np.ndarray, history: np.ndarray, tile: int) -> None:
    past, sensors = complexes(history, tile), len(u)
    for i in range(history.shape[1] - 1, sensors - 1, -1):
        past[i] = past[i - sensors]
    for m in range(sensors):
        past[m] = from_pairs(complexes(u, m)[tile])


@kernel
def observe(u: np.ndarray, state: RoomState, settings: s.Settings, work: Work) -> bool:
    """Fill `work.powers` from the spectrum `u` (sensors, bins). On silence return False: the frame is done."""
    sensors, sources, tiles = settings.sensors, settings.sources, len(state.history)
    if not _track_levels(u, state, settings, work):
        for tile in range(tiles):
            _remember(u, state.history, tile)
        return False
    regressors, level, reference = sensors * settings.taps, work.summary[LEVEL], int(work.summary[REFERENCE])
    at_reference, powers = work.balance[reference] / level, work.powers
    for tile in range(tiles):
        x, z = complexes(state.history, tile, (s.DELAY - 1) * sensors), complexes(work.residual, tile)
        residual, talkers = zero(reals(powers)), zero(reals(powers))
        for m in range(sensors):
            predicted = tail.dot(complexes(state.tail, tile, m * regressors), x, regressors)
            z[m] = from_pairs(complexes(u, m)[tile]) - predicted
            residual += abs2(z[m]) * work.balance[m]
            if m == reference:
                reals(powers, sources)[tile] = abs2(predicted) * at_reference
        for k in range(sources):
            y = demixer.inner(complexes(state.filters, tile, k * sensors), z, sensors)
            power = abs2(y * complexes(state.projection, tile)[k]) * at_reference
            reals(powers, k)[tile] = power
            talkers += power
        mixture = reals(powers, sources + 1)[tile] * (1 / level)
        average = reals(state.average)[tile] * (1 / level) + s.EMPTY_BIN
        reals(powers, sources + 1)[tile], reals(powers, sources + 2)[tile] = mixture, average
        relative = s.NOISE_TALKERS * talkers + s.NOISE_MIXTURE * mixture + s.NOISE_AVERAGE * average
        reals(work.noise)[tile] = relative * level + residual * (s.NOISE_RESIDUAL / sensors)
    return True


@kernel
def adapt(u: np.ndarray, y: np.ndarray, state: RoomState, settings: s.Settings, bands: Bands, work: Work) -> None:
    """Learn from the frame with the variances in `work.results`, and write its outputs to `y` (sources, bins)."""
    sensors, sources, age = settings.sensors, settings.sources, state.age[0]
    regressors, level, reference = sensors * settings.taps, work.summary[LEVEL], int(work.summary[REFERENCE])
    gain, prior = scratch(complexes(work.residual), regressors), scratch(reals(work.noise), regressors)
    unit_z, tap_prior = scratch(gain, sensors), s.TAIL_PRIOR
    for tap in range(settings.taps):
        for m in range(sensors):
            prior[tap * sensors + m] = tap_prior * work.balance[m]
        tap_prior *= s.TAIL_PRIOR_DECAY
    keep = min(settings.keep, 1 - s.HASTE / (age + s.HASTE + s.PATIENCE))
    compression, unit = zero(prior) + work.summary[LOUDNESS] ** -s.MIXTURE_COMPRESSION, 1 / math.sqrt(level)

    for tile in range(len(state.history)):
        x, z = complexes(state.history, tile, (s.DELAY - 1) * sensors), complexes(work.residual, tile)
        noise, factor, scale = (
            reals(work.noise)[tile],
            complexes(state.error_factor, tile),
            reals(state.error_scale, tile),
        )
        inverse = tail.condition_on(factor, scale, x, regressors, noise, prior, settings.growth, gain)
        for m in range(sensors):
            row, step = complexes(state.tail, tile, m * regressors), z[m] * inverse
            for i in range(regressors):
                row[i] += step * conj(gain[i])
            unit_z[m] = z[m] * unit
        _remember(u, state.history, tile)

        covariances = complexes(state.covariances, tile)
        for k in range(sources + 1):
            weight = 1 / maximum(reals(work.results, 0, k)[tile], s.LEAST_VARIANCE) if k < sources else compression
            covariance = covariances + k * demixer.triangle(sensors)
            if age == 0:
                for m in range(sensors):
                    covariance[demixer.triangle(m) + m] = weight * (noise * (1 / (level * work.balance[m])))
            demixer.accumulate(covariance, unit_z, sensors, keep, (1 - keep) * weight)
        filters, projection = complexes(state.filters, tile), complexes(state.projection, tile)
        demixer.project(filters, covariances, projection, sensors, sources, reference)

        for k in range(sources):
            output = demixer.inner(filters + k * sensors, z, sensors) * projection[k] * (noise * inverse)
            if settings.post_filter:
                output *= reals(work.results, 1, k)[tile]
            complexes(y, k)[tile] = to_pairs(output)
    align(work.powers, state, settings, bands, work.sums)
    state.age[0] += 1


@kernel
def run_blind(
    u: np.ndarray, y: np.ndarray, state: RoomState, settings: s.Settings, bands: Bands, weights: np.ndarray, work: Work
) -> None:
    """All frames of `u` (frames, sensors, bins) with the blind source model. `y` must start as zeros."""
    for t in range(len(u)):
        if observe(u[t], state, settings, work):
            blind(work.powers, state.age[0] * settings.period, weights, work.whitened, work.results)
            adapt(u[t], y[t], state, settings, bands, work)
