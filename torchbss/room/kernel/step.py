"""One frame in two halves, before and after the source model."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchbss.core.jit.compiling import inlined, lean_kernel, routine
from torchbss.core.jit.denormals import flush_denormals, restore_mode
from torchbss.core.jit.lanes import (
    GROUP,
    abs2,
    complexes,
    conj,
    from_pairs,
    group,
    maximum,
    multiply_add,
    real,
    reals,
    scratch,
    to_pairs,
    zero,
)
from torchbss.room.alignment import Bands
from torchbss.room.demixer import BARRIER
from torchbss.room.kernel import demixer, own_microphones, places, stft, tail
from torchbss.room.kernel.alignment import exchange, misaligned
from torchbss.room.kernel.levels import ACTIVE_SENSORS, LEVEL, LIMITING, LOUDEST, LOUDNESS, REFERENCE, track_levels
from torchbss.room.rates import DEMIXER, TAIL
from torchbss.room.settings import CAUSAL, DELAY, EMPTY_BIN, LEAST_VARIANCE, Settings
from torchbss.room.state import RoomState


class Work(NamedTuple):
    """What the halves of a frame hand to each other. Nothing in it outlives the frame, but the tables."""

    taps: np.ndarray  # (tiles,)
    bands: Bands
    own_tiles: tuple[int, int]
    place_tiles: tuple[int, int]
    schedules: np.ndarray
    first_filters: np.ndarray  # (sources, sensors), complex
    block: stft.Block
    powers: np.ndarray  # (sources + 3, bins): the talkers, tail, mixture and average of a `Frame`
    results: np.ndarray  # (2, sources, bins): the source model's variances and masks
    residual: np.ndarray  # (tiles, sensors, 2, LANES): z
    noise: np.ndarray  # (bins,): the tail predictor's measurement noise, in the input's units
    left: np.ndarray  # (bins,): noise / α, the share of z that the updated predictor leaves
    balance: np.ndarray  # (sensors,)
    left_out: np.ndarray  # (sensors,), boolean
    references: np.ndarray  # (sources,): the microphone at which each talker comes out
    exchanges: np.ndarray  # (2, 3): the arguments of the two calls of `exchange` that ended the frame
    summary: np.ndarray  # at LEVEL, LOUDNESS, REFERENCE, LOUDEST, LIMITING and ACTIVE_SENSORS
    rates: np.ndarray  # of the parts in `schedules`
    leaks: np.ndarray  # (sources, sources): for `places.watch`
    row: np.ndarray  # for `smooth_over_bins`
    sums: np.ndarray  # for `misaligned` and `own_microphones.choose`


@routine
def _remember(u: np.ndarray, history: np.ndarray, tile: Any) -> None:
    past, sensors = complexes(history, tile), len(u)
    for i in range(history.shape[1] - 1, sensors - 1, -1):
        past[i] = past[i - sensors]
    for m in range(sensors):
        past[m] = from_pairs(complexes(u, m)[tile])


@routine
def _fit_first_filters(state: RoomState, settings: Settings, work: Work) -> None:
    """Start on microphones that are alive, and from the same filters whatever their gains are."""
    sensors, at_reference = settings.sensors, work.balance[int(work.summary[REFERENCE])]
    for tile in range(len(state.history)):
        for k in range(settings.sources):
            w, alive = complexes(state.filters, tile, k * sensors), 0
            for m in range(sensors):
                w[m] = work.first_filters[k, alive] * (0.0 if work.left_out[m] else math.sqrt(work.balance[m]))
                alive += not work.left_out[m]
            complexes(state.projection, tile)[k] = 1 / math.sqrt(at_reference)


@routine
def _fill_rates(age: float, schedules: np.ndarray, rates: np.ndarray) -> None:
    for part in range(len(rates)):
        gain, offset, least, start = schedules[0, part], schedules[1, part], schedules[2, part], schedules[3, part]
        rates[part] = min(1.0, max(least, gain / max(1.0, age + offset))) * (age >= start)


@lean_kernel
def observe(t: int, state: RoomState, settings: Settings, work: Work) -> bool:
    """Fill `work.powers` from frame `t` of the block, which may be scaled in place. False ends a silent frame."""
    u = work.block.inputs[t]
    sensors, sources, tiles = settings.sensors, settings.sources, len(state.history)
    if not track_levels(u, state, settings, work):
        work.block.outputs[t] = 0
        for tile in range(tiles):
            _remember(u, state.history, tile)
        return False
    if state.heard[0] == 0:
        state.age[0], state.overlap[0] = 0, 0
        _fit_first_filters(state, settings, work)
    _fill_rates(state.age[0], work.schedules, work.rates)
    mode = flush_denormals()
    regressors, level, loudest = sensors * settings.taps, work.summary[LEVEL], int(work.summary[LOUDEST])
    to_unit, powers = work.balance[loudest] / level, work.powers
    first = 0
    while first < tiles:
        tile = tail.abreast(work.taps, first)
        x, z = complexes(state.history, tile, (DELAY - 1) * sensors), complexes(work.residual, tile)
        residual, talkers, first = real(zero(z)), real(zero(z)), tile[-1] + 1
        for m in range(sensors):
            used = 0 if work.left_out[m] else sensors * work.taps[tile[0]]
            predicted = tail.dot(complexes(state.tail, tile, m * regressors), x, used)
            z[m] = from_pairs(complexes(u, m)[tile]) - predicted
            residual += abs2(z[m]) * work.balance[m]
            if m == loudest:
                reals(powers, sources)[tile] = abs2(predicted) * to_unit
        for k in range(sources):
            y = demixer.inner(complexes(state.filters, tile, k * sensors), z, sensors)
            power = abs2(y * complexes(state.projection, tile)[k]) * to_unit
            reals(powers, k)[tile] = power
            talkers += power
        mixture = reals(powers, sources + 1)[tile] * (1 / level)
        average = reals(state.average)[tile] * (1 / level) + EMPTY_BIN
        reals(powers, sources + 1)[tile], reals(powers, sources + 2)[tile] = mixture, average
        relative = CAUSAL.noise_talkers * talkers + CAUSAL.noise_mixture * mixture + CAUSAL.noise_average * average
        reals(work.noise)[tile] = relative * level + residual * (CAUSAL.noise_residual / sensors)
    restore_mode(mode)
    return True


@routine
def fill_tail_prior(settings: Settings, balance: np.ndarray, prior: Any) -> None:
    tap_prior = CAUSAL.tail_prior
    for tap in range(settings.taps):
        for m in range(settings.sensors):
            prior[tap * settings.sensors + m] = tap_prior * balance[m]
        tap_prior *= CAUSAL.tail_prior_decay


@inlined
def _adapt_tail(u: np.ndarray, state: RoomState, settings: Settings, work: Work) -> None:
    """Update C, and fill `work.left`."""
    sensors, regressors = settings.sensors, settings.sensors * settings.taps
    tile = tail.abreast(work.taps, 0)
    gain, x = scratch(complexes(work.residual, tile), regressors), scratch(complexes(work.residual, tile), regressors)
    prior, first = scratch(reals(work.noise, tile), regressors), 0
    growth = math.exp(work.rates[TAIL])
    fill_tail_prior(settings, work.balance, prior)
    while first < len(work.taps):
        tile, used = tail.abreast(work.taps, first), sensors * work.taps[first]
        z, noise, first = complexes(work.residual, tile), reals(work.noise)[tile], tile[-1] + 1
        factor, scale = complexes(state.error_factor, tile), reals(state.error_scale, tile)
        for i in range(used):
            x[i] = complexes(state.history, tile, (DELAY - 1) * sensors)[i]
        inverse = tail.condition_on(factor, scale, x, used, noise, prior, growth, gain)
        for m in range(sensors):
            row, step = complexes(state.tail, tile, m * regressors), z[m] * inverse
            for i in range(used):
                row[i] = multiply_add(conj(gain[i]), step, row[i])
        _remember(u, state.history, tile)
        reals(work.left)[tile] = noise * inverse


@inlined
def _adapt_covariances(state: RoomState, settings: Settings, work: Work) -> None:
    sensors, sources, afresh, level = settings.sensors, settings.sources, state.heard[0] == 0, work.summary[LEVEL]
    entries, unit = demixer.triangle(sensors), 1 / math.sqrt(level)
    like, tiles = complexes(work.residual, group(0, 1, GROUP)), len(state.history)
    z, news, keep = scratch(like, sensors), scratch(like, entries), 1 - work.rates[DEMIXER]
    compression = real(zero(like)) + work.summary[LOUDNESS] ** -CAUSAL.mixture_compression
    for first in range(0, tiles, GROUP):
        tile = group(first, tiles, GROUP)
        for m in range(sensors):
            z[m] = complexes(work.residual, tile)[m] * unit
        demixer.outer(z, sensors, news)
        for k in range(sources + 1):
            weight = 1 / maximum(reals(work.results, 0, k)[tile], LEAST_VARIANCE) if k < sources else compression
            covariance = complexes(state.covariances, tile, k * entries)
            if afresh:
                for i in range(entries):
                    covariance[i] = 0.0
                start = weight * reals(work.noise)[tile] * (1 / level)
                for m in range(sensors):
                    covariance[demixer.triangle(m) + m] = start * (1 / work.balance[m])
            demixer.accumulate(covariance, news, entries, keep, weight)


@inlined
def _demix(y: np.ndarray, state: RoomState, settings: Settings, work: Work, masked: bool) -> None:
    """Update D, several tiles at a time, and apply it."""
    sensors, sources, tiles = settings.sensors, settings.sources, len(state.history)
    entries, reference, restoring = demixer.triangle(sensors), int(work.summary[REFERENCE]), 1 / work.summary[LIMITING]
    barred = scratch(complexes(state.covariances, group(0, 1, GROUP)), (sources + 1) * entries)
    for first in range(0, tiles, GROUP):
        tile = group(first, tiles, GROUP)
        bar_sensors(complexes(state.covariances, tile), sensors, sources, work.left_out, barred)
        filters, projection = complexes(state.filters, tile), complexes(state.projection, tile)
        demixer.project(filters, barred, projection, sensors, sources, reference)
    for k in range(sources):
        if work.references[k] != reference:
            _project_to(work.references[k], k, state, sensors, sources)
        for first in range(0, tiles, GROUP):
            tile = group(first, tiles, GROUP)
            scale = reals(work.left)[tile] * restoring
            if masked:
                scale *= reals(work.results, 1, k)[tile]
            output = demixer.inner(complexes(state.filters, tile, k * sensors), complexes(work.residual, tile), sensors)
            complexes(y, k)[tile] = to_pairs(output * complexes(state.projection, tile)[k] * scale)


@routine
def _project_to(microphone: int, k: int, state: RoomState, sensors: int, sources: int) -> None:
    like, entries = complexes(state.filters), demixer.triangle(sensors)
    cross, gram, factor = scratch(like, sources * sensors), scratch(like, entries), scratch(like, entries)
    c, steering = scratch(like, sources), scratch(like, sensors)
    for tile in range(len(state.filters)):
        mixture = complexes(state.covariances, tile, sources * entries)
        demixer.fill_gram(complexes(state.filters, tile), mixture, sensors, sources, cross, gram)
        demixer.steer(k, cross, gram, sensors, sources, factor, c, steering)
        complexes(state.projection, tile)[k] = steering[microphone]


@routine
def bar_sensors(covariances: Any, sensors: int, sources: int, left_out: np.ndarray, barred: Any) -> None:
    entries = demixer.triangle(sensors)
    for i in range((sources + 1) * entries):
        barred[i] = covariances[i]
    for k in range(sources):
        for m in range(sensors):
            if left_out[m]:
                barred[k * entries + demixer.triangle(m) + m] += BARRIER


@routine
def _follow_talkers(state: RoomState, settings: Settings, work: Work) -> tuple[bool, int, int]:
    """Who has which microphone and place. Returns whether a talker has jumped, and two tracks to exchange."""
    jumped, k, j = places.watch(state, settings, work)
    if settings.own_microphones and work.summary[LOUDNESS] > CAUSAL.own_loudness + CAUSAL.mixture_floor:
        own_microphones.choose(state, settings, work.own_tiles, work.sums[: settings.sensors])
    if own_microphones.any_own(state.own):
        k, j = own_microphones.renumbering(state.own)
    return jumped, k, j


@inlined
def _reorder(k: int, j: int, state: RoomState, settings: Settings, work: Work) -> None:
    """Mend a range of swapped bands, then exchange the tracks k and j."""
    made, sources = work.exchanges, settings.sources
    made[0, 0], made[0, 1], made[0, 2] = misaligned(work.powers, state, sources, work.rates, work.bands, work.sums)
    made[1, 0], made[1, 1], made[1, 2] = k, j, len(work.bands.moved) - 1
    state.own[k], state.own[j] = state.own[j], state.own[k]
    for i in range(len(made)):
        exchange(state, settings, work.bands, made[i, 0], made[i, 1], made[i, 2])


@inlined
def is_adapting(state: RoomState, settings: Settings, work: Work) -> bool:
    return work.summary[ACTIVE_SENSORS] >= settings.sources or state.heard[0] == 0


@lean_kernel
def adapt(t: int, state: RoomState, settings: Settings, work: Work) -> None:
    """Learn from frame `t` with the variances in `work.results`, and write its outputs to the block."""
    u, y, mode = work.block.inputs[t], work.block.outputs[t], flush_denormals()
    adapting = is_adapting(state, settings, work)
    if adapting:
        _adapt_covariances(state, settings, work)
        demixer.smooth_over_bins(state.covariances, state.heard[0] * settings.period, work.row)
    _adapt_tail(u, state, settings, work)
    _demix(y, state, settings, work, settings.post_filter and adapting)
    jumped, k, j = _follow_talkers(state, settings, work) if adapting and settings.sources > 1 else (False, 0, 0)
    _reorder(k, j, state, settings, work)
    state.age[0] = round(CAUSAL.age_after_jump / settings.period) if jumped else state.age[0] + 1
    state.heard[0] += 1
    restore_mode(mode)
