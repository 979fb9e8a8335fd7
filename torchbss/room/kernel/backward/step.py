"""The gradient of a frame's two halves. `before` is the state between them, and `after` the one at the end."""

import math
from typing import Any

import numpy as np

from torchbss.core.jit.compiling import inlined, lean_kernel, routine
from torchbss.core.jit.denormals import flush_denormals, restore_mode
from torchbss.core.jit.lanes import (
    complexes,
    conj,
    from_pairs,
    maximum,
    multiply_add,
    real,
    reals,
    scratch,
    to_pairs,
    total,
    twin,
    zero,
)
from torchbss.room.kernel import demixer, tail
from torchbss.room.kernel.alignment import exchange_bins
from torchbss.room.kernel.backward.algebra import along, clear, positive
from torchbss.room.kernel.backward.demixer import project_backward
from torchbss.room.kernel.backward.levels import track_levels_backward
from torchbss.room.kernel.backward.tail import adapt_tail_backward
from torchbss.room.kernel.levels import LEVEL, LIMITING, LOUDEST, LOUDNESS, REFERENCE
from torchbss.room.kernel.step import Work, bar_sensors, is_adapting
from torchbss.room.rates import DEMIXER
from torchbss.room.settings import CAUSAL, DELAY, LEAST_VARIANCE, Settings
from torchbss.room.state import RoomState


@lean_kernel
def demixer_backward(
    t: int, before: RoomState, after: RoomState, settings: Settings, work: Work, bar: RoomState, work_bar: Work
) -> None:
    """From the outputs' bar to that of the source model's results. `after` is spoilt."""
    mode, made = flush_denormals(), work.exchanges
    work_bar.balance[:], work_bar.summary[:] = 0, 0
    clear(work_bar.powers)
    clear(work_bar.results)
    clear(work_bar.residual)
    clear(work_bar.noise)
    for i in range(len(made) - 1, -1, -1):
        exchange_bins(after, settings.sensors, work.bands, made[i, 0], made[i, 1], made[i, 2])
        exchange_bins(bar, settings.sensors, work.bands, made[i, 0], made[i, 1], made[i, 2])
    adapting = is_adapting(before, settings, work)
    _output_backward(t, after, settings, work, bar, work_bar, settings.post_filter and adapting)
    _project_backward(before, after, settings, work, bar)
    if adapting:
        demixer.smooth_over_bins(bar.covariances, before.heard[0] * settings.period, work.row)  # its own adjoint
        _covariances_backward(before.heard[0] == 0, settings, work, bar, work_bar)
    restore_mode(mode)


@routine
def _output_backward(
    t: int,
    after: RoomState,
    settings: Settings,
    work: Work,
    bar: RoomState,
    work_bar: Work,
    masked: bool,
) -> None:
    sensors, sources, restoring = settings.sensors, settings.sources, 1 / work.summary[LIMITING]
    scales_bar = zero(reals(work.left))
    for tile in range(len(after.filters)):
        z, z_bar, left_bar = complexes(work.residual, tile), complexes(work_bar.residual, tile), zero(reals(work.left))
        filters, filters_bar = complexes(after.filters, tile), complexes(bar.filters, tile)
        projection, projection_bar = complexes(after.projection, tile), complexes(bar.projection, tile)
        for k in range(sources):
            scale = reals(work.left)[tile] * restoring
            if masked:
                scale *= reals(work.results, 1, k)[tile]
            y = demixer.inner(filters + k * sensors, z, sensors)
            pull = from_pairs(complexes(work_bar.block.outputs, t, k)[tile]) * scale
            scale_bar, y_bar = along(pull, y * projection[k]), pull * conj(projection[k])
            left_bar, reals(work_bar.results, 1, k)[tile] = left_bar + scale_bar, scale_bar * int(masked)
            projection_bar[k] += pull * conj(y)
            for m in range(sensors):
                filters_bar[k * sensors + m] += conj(y_bar) * z[m]
                z_bar[m] += y_bar * filters[k * sensors + m]
        reals(work_bar.left)[tile], scales_bar = left_bar, scales_bar + left_bar
    work_bar.summary[LIMITING] -= total(scales_bar)


@routine
def _project_backward(before: RoomState, after: RoomState, settings: Settings, work: Work, bar: RoomState) -> None:
    """Two tiles at a time, as on the way forward."""
    sensors, sources, tiles = settings.sensors, settings.sources, len(after.filters)
    for tile in range(tiles if work.left_out.any() else 0):
        covariances = complexes(after.covariances, tile)
        bar_sensors(covariances, sensors, sources, work.left_out, covariances)
    for first in range(0, tiles, 2):
        pair = first, min(first + 1, tiles - 1)
        bars = _twin(bar.filters, pair), _twin(bar.covariances, pair), _twin(bar.projection, pair)
        filters = _twin(before.filters, pair), _twin(after.filters, pair)
        project_backward(*filters, _twin(after.covariances, pair), bars, work.references, sensors)


@inlined
def _twin(tiles: np.ndarray, pair: tuple[int, int]) -> Any:
    return twin(complexes(tiles, pair[0]), complexes(tiles, pair[1]))


@routine
def _covariances_backward(afresh: bool, settings: Settings, work: Work, bar: RoomState, work_bar: Work) -> None:
    sensors, sources, level = settings.sensors, settings.sources, work.summary[LEVEL]
    entries, unit, like = demixer.triangle(sensors), 1 / math.sqrt(level), complexes(work.residual)
    z, news, news_bar = scratch(like, sensors), scratch(like, entries), scratch(like, entries)
    keep, nothing = 1 - work.rates[DEMIXER], zero(reals(work.noise))
    compression = nothing + work.summary[LOUDNESS] ** -CAUSAL.mixture_compression
    weights_bar, compression_bar = nothing, nothing
    for tile in range(len(bar.covariances)):
        for m in range(sensors):
            z[m] = complexes(work.residual, tile)[m] * unit
        demixer.outer(z, sensors, news)
        for i in range(entries):
            news_bar[i] = zero(like)
        for k in range(sources + 1):
            variance = reals(work.results, 0, min(k, sources - 1))[tile]
            weight = 1 / maximum(variance, LEAST_VARIANCE) if k < sources else compression
            covariance_bar, share, weight_bar = (
                complexes(bar.covariances, tile, k * entries),
                weight * (1 - keep),
                nothing,
            )
            for i in range(entries):
                weight_bar += share * along(covariance_bar[i], news[i])
                news_bar[i] += share * covariance_bar[i]
                covariance_bar[i] *= keep
            if afresh:
                start = weight * reals(work.noise)[tile] * (1 / level)
                for m in range(sensors):
                    start_bar = real(covariance_bar[demixer.triangle(m) + m]) * start * (1 / work.balance[m])
                    weight_bar += start_bar
                    reals(work_bar.noise)[tile] += start_bar
                    work_bar.balance[m] -= total(start_bar)
            weights_bar += weight_bar  # every weight is over the level
            if k < sources:
                reals(work_bar.results, 0, k)[tile] = 0 - weight_bar * positive(variance - LEAST_VARIANCE)
            else:
                compression_bar += weight_bar
        z_bar = complexes(work_bar.residual, tile)
        for i in range(sensors):
            for j in range(i + 1):
                z_bar[i] += news_bar[demixer.triangle(i) + j] * z[j] * unit
                z_bar[j] += conj(news_bar[demixer.triangle(i) + j]) * z[i] * unit
    work_bar.summary[LEVEL] -= total(weights_bar)
    work_bar.summary[LOUDNESS] -= CAUSAL.mixture_compression * total(compression_bar)
    if afresh:
        clear(bar.covariances)


@lean_kernel
def talkers_backward(before: RoomState, settings: Settings, work: Work, bar: RoomState, work_bar: Work) -> None:
    """From the bar of the talkers' powers to those of the filters that gave them."""
    sensors, loudest, mode = settings.sensors, int(work.summary[LOUDEST]), flush_denormals()
    to_unit, powers_bar = work.balance[loudest] / work.summary[LEVEL], zero(reals(work.powers))
    for k in range(settings.sources):
        for tile in range(len(before.filters)):
            z, z_bar = complexes(work.residual, tile), complexes(work_bar.residual, tile)
            w, w_bar = complexes(before.filters, tile, k * sensors), complexes(bar.filters, tile, k * sensors)
            y, projection = demixer.inner(w, z, sensors), complexes(before.projection, tile)[k]
            power_bar = reals(work_bar.powers, k)[tile]
            powers_bar += power_bar * reals(work.powers, k)[tile]
            pull = y * projection * (2 * to_unit) * power_bar
            complexes(bar.projection, tile)[k], y_bar = pull * conj(y), pull * conj(projection)
            for m in range(sensors):
                w_bar[m] += conj(y_bar) * z[m]
                z_bar[m] += y_bar * w[m]
    work_bar.balance[loudest] += total(powers_bar)
    work_bar.summary[LEVEL] -= total(powers_bar)
    if before.heard[0] == 0:
        _first_filters_backward(before, settings, work, bar, work_bar)
    restore_mode(mode)


@routine
def _first_filters_backward(before: RoomState, settings: Settings, work: Work, bar: RoomState, work_bar: Work) -> None:
    for tile in range(len(before.filters)):
        for i in range(settings.sources * settings.sensors):
            scale_bar = along(complexes(bar.filters, tile)[i], complexes(before.filters, tile)[i])
            work_bar.balance[i % settings.sensors] += total(scale_bar) / 2
        for k in range(settings.sources):
            scale_bar = along(complexes(bar.projection, tile)[k], complexes(before.projection, tile)[k])
            work_bar.balance[int(work.summary[REFERENCE])] -= total(scale_bar) / 2
    clear(bar.filters)
    clear(bar.projection)


@routine
def _forget(u_bar: np.ndarray, history_bar: np.ndarray) -> None:
    sensors, count = len(u_bar), history_bar.shape[1]
    for tile in range(len(history_bar)):
        past = complexes(history_bar, tile)
        for m in range(sensors):
            complexes(u_bar, m)[tile] = to_pairs(past[m])
        for i in range(count):
            past[i] = past[i + sensors] if i + sensors < count else zero(past)


@lean_kernel
def tail_backward(
    t: int, sounding: bool, before: RoomState, settings: Settings, work: Work, bar: RoomState, work_bar: Work
) -> None:
    """From the bars of the updated predictor and of `left`, to those of z and of the terms of the measurement noise."""
    _forget(work_bar.block.inputs[t], bar.history)
    if not sounding:
        return
    mode, sensors, sources, level = flush_denormals(), settings.sensors, settings.sources, work.summary[LEVEL]
    adapt_tail_backward(before, settings, work, bar, work_bar)
    for tile in range(len(before.history)):
        log_bar = reals(work_bar.noise)[tile]
        noise_bar = log_bar / reals(work.noise)[tile]
        for k in range(sources):
            reals(work_bar.powers, k)[tile] += noise_bar * level * CAUSAL.noise_talkers
        reals(work_bar.powers, sources + 1)[tile] += noise_bar * level * CAUSAL.noise_mixture
        reals(work_bar.powers, sources + 2)[tile] += noise_bar * level * CAUSAL.noise_average
        for m in range(sensors):
            z = complexes(work.residual, tile)[m]
            pull = z * noise_bar * (work.balance[m] * CAUSAL.noise_residual / sensors)
            complexes(work_bar.residual, tile)[m] += 2 * pull
            work_bar.balance[m] += total(along(pull, z))
            log_bar -= along(pull, z)
        work_bar.summary[LEVEL] += total(log_bar)
    restore_mode(mode)


@lean_kernel
def input_backward(
    t: int, u: np.ndarray, before: RoomState, settings: Settings, work: Work, bar: RoomState, work_bar: Work
) -> None:
    """From the bars of z = u - C x and of the levels to that of frame `t`, which came in as `u`."""
    mode, sensors, u_bar = flush_denormals(), settings.sensors, work_bar.block.inputs[t]
    size, loudest = sensors * settings.taps, int(work.summary[LOUDEST])
    to_unit, powers_bar = work.balance[loudest] / work.summary[LEVEL], zero(reals(work.powers))
    for tile in range(len(before.history)):
        past, power_bar = np.int64((DELAY - 1) * sensors), reals(work_bar.powers, settings.sources)[tile]
        x, x_bar = complexes(before.history, tile, past), complexes(bar.history, tile, past)
        powers_bar += power_bar * reals(work.powers, settings.sources)[tile]
        for m in range(sensors):
            used = 0 if work.left_out[m] else sensors * work.taps[tile]
            row, row_bar = complexes(before.tail, tile, m * size), complexes(bar.tail, tile, m * size)
            z_bar = complexes(work_bar.residual, tile)[m]
            complexes(u_bar, m)[tile] += to_pairs(z_bar)
            predicted_bar = 0 - z_bar
            if m == loudest:
                predicted_bar += tail.dot(row, x, used) * (2 * to_unit) * power_bar
            for i in range(used):
                row_bar[i] = multiply_add(conj(x[i]), predicted_bar, row_bar[i])
                x_bar[i] = multiply_add(conj(row[i]), predicted_bar, x_bar[i])
    work_bar.balance[loudest] += total(powers_bar)
    work_bar.summary[LEVEL] -= total(powers_bar)
    track_levels_backward(u, u_bar, before, settings, work, bar, work_bar)
    restore_mode(mode)
