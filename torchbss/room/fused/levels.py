"""The running levels, the rates and the choice of microphones. One program a row."""

import triton
import triton.language as tl

from torchbss.room.fused.algebra import at_least, lerp, pick, raised, this_row
from torchbss.room.fused.constants import (
    AGREEMENT,
    ALIGNMENT,
    CAUSAL,
    LEVEL_BANDWIDTH,
    RATES,
    SILENCE,
    TAIL,
    Block,
    Pair,
)
from torchbss.room.fused.own_microphones import load_own, microphones_of
from torchbss.room.fused.plan import Tables, Work
from torchbss.room.state import RoomState


@triton.jit
def load_spectra(spectra: Block, sensor: Block, bins: Block, t: Block, frames: Block, plan: tl.constexpr) -> Pair:
    at = spectra + 2 * (((this_row() * plan.sensors + sensor) * frames + t) * plan.bins + bins)
    inside = (sensor < plan.sensors) & (bins < plan.bins)
    return tl.load(at, inside, 0), tl.load(at + 1, inside, 0)


@triton.jit
def _products(spectra: Block, t: Block, frames: Block, plan: tl.constexpr) -> Block:
    """The real part of the microphones' covariance (M, M) over the bins."""
    sums = tl.zeros((plan.M, plan.M, plan.span), spectra.dtype.element_ty)
    for start in range(0, plan.bins, plan.span):
        bins = start + tl.arange(0, plan.span)[None, :]
        real, imaginary = load_spectra(spectra, tl.arange(0, plan.M)[:, None], bins, t, frames, plan)
        sums += real[:, None, :] * real[None, :, :] + imaginary[:, None, :] * imaginary[None, :, :]
    return tl.sum(sums, 2) / plan.bins


@triton.jit
def _choose_sensors(products: Block, now: Block, running: Block, plan: tl.constexpr) -> tl.tuple:
    m = tl.arange(0, plan.M)
    loudest, gain = tl.max(now, 0), running / tl.max(running, 0)
    active = now > at_least(CAUSAL.sensor_fall * gain, CAUSAL.dead_sensor) * loudest
    alive = (now == loudest) | (active & (gain >= CAUSAL.faint_sensor))
    reference = tl.min(tl.where(alive, tl.where(m == plan.reference, -1, m), plan.M), 0)
    reference = tl.where(reference < 0, plan.reference, reference)

    scale = tl.where(alive, tl.rsqrt(tl.where(alive, now, 1)), 0)
    correlation = products * scale[:, None] * scale[None, :]
    rank = tl.where(m == reference, -1, m)
    copies = (correlation * correlation > 1 - CAUSAL.copy_residual) & (rank[None, :] < rank[:, None])
    useful = alive & (tl.sum(copies.to(tl.int32), 1) == 0)
    in_use = (useful | (tl.sum(useful.to(tl.int32), 0) < plan.sources)) & (m < plan.sensors)
    return alive, in_use, tl.sum(active.to(tl.int32), 0) >= plan.sources, reference


@triton.jit
def _store_rates(age: Block, sounding: Block, adapting: Block, work: Work, tables: Tables) -> None:
    for part in tl.static_range(RATES):
        gain, offset = tl.load(tables.schedules + part), tl.load(tables.schedules + RATES + part)
        least, start = tl.load(tables.schedules + 2 * RATES + part), tl.load(tables.schedules + 3 * RATES + part)
        rate = tl.minimum(tl.maximum(gain / tl.maximum(age + offset, 1), least), 1)
        learning = sounding if (part == TAIL) | (part == AGREEMENT) | (part == ALIGNMENT) else adapting
        tl.store(work.rates + this_row() * RATES + part, tl.where(learning & (age >= start), rate, 0))


@triton.jit
def _store_references(
    alive: Block, balance: Block, reference: Block, before: RoomState, work: Work, plan: tl.constexpr
) -> None:
    row, m, k = this_row(), tl.arange(0, plan.M)[None, :], tl.arange(0, plan.K)
    wanted = microphones_of(load_own(before, plan), plan)
    granted = (pick(alive.to(tl.int32)[None, :], wanted[:, None] == m, 1) > 0) & plan.own_microphones
    references = tl.where(granted, wanted, reference)
    balances = tl.where(k < plan.sources, pick(balance[None, :], references[:, None] == m, 1), float("inf"))
    tl.store(work.references + row * plan.sources + k, references, k < plan.sources)
    tl.store(work.loudest + row, pick(references, k == tl.argmin(balances, 0), 0))


@triton.jit(do_not_specialize=["t", "frames"])
def track_levels(
    spectra: Block,
    t: Block,
    frames: Block,
    before: RoomState,
    after: RoomState,
    work: Work,
    tables: Tables,
    plan: tl.constexpr,
) -> None:
    row, m = this_row(), tl.arange(0, plan.M)
    is_sensor, sensors = m < plan.sensors, row * plan.sensors + m
    products = _products(spectra, t, frames, plan)
    now = pick(products, m[:, None] == m[None, :], 1)
    power = tl.sum(now, 0) / plan.sensors
    sounding = power > SILENCE
    power = tl.where(sounding, power, 1)

    sensor_power = tl.load(before.sensor_power + sensors, is_sensor, 0)
    heard, lively = tl.load(before.heard + row), tl.load(before.lively + row)
    usual = tl.sum(sensor_power, 0) / plan.sensors
    leaps = power > (CAUSAL.leap + CAUSAL.leap_growth * lively) * usual
    restarts = sounding & leaps & (lively < CAUSAL.opening / plan.period)
    stands_out = sounding & ((power > CAUSAL.lively * usual) | (usual > CAUSAL.lively * power))
    heard = tl.where(restarts, 0, heard)
    rate = tl.where(sounding, at_least(1 / (heard + 1), min(1, plan.period / CAUSAL.level_memory)), 0)
    allowed = tl.where(sounding & (heard > 0), tl.minimum(CAUSAL.loudest_frame * usual, power) / power, 1)
    sensor_power = lerp(sensor_power, now * allowed, rate)
    tl.store(after.sensor_power + sensors, sensor_power, is_sensor)
    tl.store(after.heard + row, tl.where(sounding, heard + 1, heard))
    tl.store(after.lively + row, tl.where(restarts, 0, tl.where(stands_out, lively + 1, lively)))

    stand_in = is_sensor.to(now.dtype)
    running = tl.where(sounding, sensor_power, stand_in)
    alive, in_use, enough, reference = _choose_sensors(products, tl.where(sounding, now, stand_in), running, plan)
    balance = 1 / (running / (tl.sum(running, 0) / plan.sensors) + CAUSAL.quietest_sensor)

    weights = tl.where(in_use, balance * allowed / plan.sensors, 0)
    mixtures, averages = tl.zeros((plan.span,), now.dtype), tl.zeros((plan.span,), now.dtype)
    for start in range(0, plan.bins, plan.span):
        bins = start + tl.arange(0, plan.span)
        inside, at = bins < plan.bins, row * plan.bins + bins
        real, imaginary = load_spectra(spectra, m[:, None], bins[None, :], t, frames, plan)
        mixture = tl.sum((real * real + imaginary * imaginary) * weights[:, None], 0)
        average = lerp(tl.load(before.average + at, inside, 0), mixture, rate)
        tl.store(work.mixture + at, mixture, inside)
        tl.store(after.average + at, average, inside)
        mixtures, averages = mixtures + mixture, averages + average
    total, usual_total = tl.sum(mixtures, 0), tl.sum(averages, 0)
    level = tl.where(sounding, usual_total * (plan.resolution / LEVEL_BANDWIDTH), 1)
    loudness = total / level * (plan.resolution / LEVEL_BANDWIDTH) + CAUSAL.mixture_floor
    first = sounding & (heard == 0)
    adapting = sounding & (enough | first)

    age = tl.where(first, 0, tl.load(before.age + row))
    _store_rates(age, sounding, adapting, work, tables)
    _store_references(alive, balance, reference, before, work, plan)
    tl.store(work.reference + row, reference)
    tl.store(work.in_use + sensors, in_use, is_sensor)
    tl.store(work.balance + sensors, balance, is_sensor)
    tl.store(work.sounding + row, sounding)
    tl.store(work.adapting + row, adapting)
    tl.store(work.first + row, first)
    tl.store(work.judging + row, adapting & (total > CAUSAL.own_loudness * usual_total))
    tl.store(work.heard + row, heard)
    tl.store(work.age + row, age)
    tl.store(work.level + row, level)
    tl.store(work.limiting + row, tl.sqrt(allowed))
    tl.store(work.compression + row, raised(loudness, -CAUSAL.mixture_compression))
