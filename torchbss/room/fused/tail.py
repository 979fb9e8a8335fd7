"""The tail predictor: what it leaves of a frame, and its Kalman filter. One program for each group of bins."""

import triton
import triton.language as tl

from torchbss.room.fused.algebra import (
    adjoint_product,
    load,
    pick,
    power_of,
    store,
    these_bins,
    this_row,
    tiled,
    times,
)
from torchbss.room.fused.constants import CAUSAL, DELAY, EMPTY_BIN, RATES, TAIL, TILE, Block, Pair
from torchbss.room.fused.demixer import present_filters
from torchbss.room.fused.levels import load_spectra
from torchbss.room.fused.plan import Tables, Work
from torchbss.room.state import RoomState


@triton.jit
def _regressors(before: RoomState, work: Work, tables: Tables, plan: tl.constexpr) -> Pair:
    """x (bins, N), relative to the level. It is zero in a silent frame, which so teaches nothing."""
    row, bins, n = this_row(), these_bins(plan), tl.arange(0, plan.N)[None, :]
    in_use = (n < tl.load(tables.regressors_in_use + bins)) & tl.load(work.sounding + row)
    x = load(tiled(before.history, row, bins, plan.remembered, plan), (DELAY - 1) * plan.sensors + n, in_use)
    unit = tl.rsqrt(tl.load(work.level + row))
    return x[0] * unit, x[1] * unit


@triton.jit
def _remember(spectra: Pair, before: RoomState, after: RoomState, plan: tl.constexpr) -> None:
    row, bins = this_row(), these_bins(plan)
    old = tiled(before.history, row, bins, plan.remembered, plan)
    new = tiled(after.history, row, bins, plan.remembered, plan)
    m = tl.arange(0, plan.M)[None, :]
    store(new, m, spectra, m < plan.sensors)
    for start in range(0, plan.remembered - plan.sensors, plan.N):
        entry = start + tl.arange(0, plan.N)[None, :]
        kept = entry < plan.remembered - plan.sensors
        store(new, plan.sensors + entry, load(old, entry, kept), kept)


@triton.jit(do_not_specialize=["t", "frames"])
def observe(
    spectra: Block,
    t: Block,
    frames: Block,
    before: RoomState,
    after: RoomState,
    work: Work,
    tables: Tables,
    plan: tl.constexpr,
) -> None:
    """z = u - C x, what the present filters make of it, and the tail predictor's measurement noise."""
    row, bins = this_row(), these_bins(plan)
    m, k, n = tl.arange(0, plan.M)[None, :], tl.arange(0, plan.K)[None, :], tl.arange(0, plan.N)[None, :]
    is_sensor, is_talker, at = m < plan.sensors, k < plan.sources, row * plan.bins + bins
    sounding, level = tl.load(work.sounding + row), tl.load(work.level + row)
    in_use = tl.load(work.in_use + row * plan.sensors + m, is_sensor, 0)
    balance = tl.load(work.balance + row * plan.sensors + m, is_sensor, 0)

    u, gain = load_spectra(spectra, m, bins, t, frames, plan), tl.where(in_use, tl.load(work.limiting + row), 0)
    u = u[0] * gain, u[1] * gain
    _remember(u, before, after, plan)

    x = _regressors(before, work, tables, plan)
    predictor = tiled(before.tail, row, bins, plan.sensors * plan.regressors, plan)
    predicted = tl.zeros_like(u[0]), tl.zeros_like(u[0])
    for sensor in range(plan.sensors):
        terms = times(load(predictor, sensor * plan.regressors + n, n < plan.regressors), x)
        here = in_use & (m == sensor)
        predicted = (
            tl.where(here, tl.sum(terms[0], 1)[:, None], predicted[0]),
            tl.where(here, tl.sum(terms[1], 1)[:, None], predicted[1]),
        )
    unit = tl.where(sounding, tl.rsqrt(level), 0)
    z = u[0] * unit - predicted[0], u[1] * unit - predicted[1]
    store(tiled(work.residual, row, bins, plan.sensors, plan), m, z, is_sensor)

    filters, projection = present_filters(before, work, tables, plan)
    loudest = tl.load(work.loudest + row)
    at_loudest = tl.load(work.balance + row * plan.sensors + loudest)
    talkers = power_of(times(adjoint_product(filters, z), projection)) * at_loudest
    tail = pick(power_of(predicted) * balance, m == loudest, 1)[:, None]
    # A silent row's results are thrown away. Stand-ins keep them finite.
    mixture = tl.where(sounding, tl.load(work.mixture + at) / level, 1)
    average = tl.where(sounding, tl.load(after.average + at) / level + EMPTY_BIN, 1)
    powers = work.powers + row * (plan.sources + 3) * plan.bins + bins
    tl.store(powers + k * plan.bins, talkers, is_talker)
    tl.store(powers + plan.sources * plan.bins, tail)
    tl.store(powers + (plan.sources + 1) * plan.bins, mixture)
    tl.store(powers + (plan.sources + 2) * plan.bins, average)

    noise = CAUSAL.noise_mixture * mixture + CAUSAL.noise_average * average
    noise += CAUSAL.noise_talkers * tl.sum(talkers, 1)[:, None]
    noise += CAUSAL.noise_residual / plan.sensors * tl.sum(power_of(z) * balance, 1)[:, None]
    tl.store(work.noise + at, noise)


@triton.jit
def _condition_on(
    x: Pair, noise: Block, before: RoomState, after: RoomState, work: Work, tables: Tables, plan: tl.constexpr
) -> tl.tuple:
    """Let d grow, then do Bierman's update, a column of U at a time. Returns P x and α."""
    row, bins, n = this_row(), these_bins(plan), tl.arange(0, plan.N)[None, :]
    old = tiled(before.error_factor, row, bins, plan.regressors * (plan.regressors - 1) // 2, plan)
    new = tiled(after.error_factor, row, bins, plan.regressors * (plan.regressors - 1) // 2, plan)
    scales = (row * plan.bins + bins // TILE * TILE) * plan.regressors + bins % TILE
    sounding, alpha, gain = tl.load(work.sounding + row), noise, (tl.zeros_like(x[0]), tl.zeros_like(x[0]))
    growth = tl.exp(tl.load(work.rates + row * RATES + TAIL))
    for j in range(plan.regressors):
        prior = tl.load(tables.tail_prior + j) * tl.load(work.balance + row * plan.sensors + j % plan.sensors)
        d = tl.load(before.error_scale + scales + j * TILE)
        d = tl.where(sounding, tl.minimum(d * growth, prior), d)

        entries = j * (j - 1) // 2 + n
        real, imaginary = load(old, entries, n < j)
        real = tl.where(n == j, 1, real)
        terms = times((real, -imaginary), x)
        f = tl.sum(terms[0], 1)[:, None], tl.sum(terms[1], 1)[:, None]
        pull = times(gain, (f[0] / alpha, -f[1] / alpha))
        store(new, entries, (real - pull[0], imaginary - pull[1]), n < j)

        added, grown = times((real, imaginary), (d * f[0], d * f[1])), alpha + d * power_of(f)
        tl.store(after.error_scale + scales + j * TILE, tl.where(sounding, d * (alpha / grown), d))
        gain, alpha = (gain[0] + added[0], gain[1] + added[1]), grown
    return gain, alpha


@triton.jit
def adapt_tail(before: RoomState, after: RoomState, work: Work, tables: Tables, plan: tl.constexpr) -> None:
    """The Kalman filter on C."""
    row, bins, n = this_row(), these_bins(plan), tl.arange(0, plan.N)[None, :]
    noise = tl.load(work.noise + row * plan.bins + bins)
    gain, alpha = _condition_on(_regressors(before, work, tables, plan), noise, before, after, work, tables, plan)
    tl.store(work.left + row * plan.bins + bins, noise / alpha)

    old = tiled(before.tail, row, bins, plan.sensors * plan.regressors, plan)
    new = tiled(after.tail, row, bins, plan.sensors * plan.regressors, plan)
    residual = tiled(work.residual, row, bins, plan.sensors, plan)
    for m in range(plan.sensors):
        z, entries = load(residual, m, True), m * plan.regressors + n
        predictor = load(old, entries, n < plan.regressors)
        step = times((z[0] / alpha, z[1] / alpha), (gain[0], -gain[1]))
        store(new, entries, (predictor[0] + step[0], predictor[1] + step[1]), n < plan.regressors)
