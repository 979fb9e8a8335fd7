"""The learned source model, after the blind one. One program for each talker of a row."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torchbss.room.fused.algebra import at_least, lerp, raised, this_row
from torchbss.room.fused.blind import load_powers
from torchbss.room.fused.constants import (
    AVERAGE_FLOOR,
    BANDS,
    BLEND_SPAN,
    CONTEXT,
    CONTRASTS,
    DESCRIBED,
    FAST_START,
    FEATURES,
    FLOOR,
    LARGEST_TERM,
    LOG_CENTRE,
    LOG_SCALE,
    MASK_FLOOR,
    NARROW,
    PADDED_WIDE,
    PAST,
    SLOW_START,
    SUMMARY,
    TERMS,
    WIDE,
    Block,
)
from torchbss.room.fused.plan import Tables, Work
from torchbss.room.models.learned import LearnedSourceModel, Memory


class Weights(NamedTuple):
    """The weight and the bias of each layer of the `Network`, and the model's `blend`."""

    summary: Any
    wide_input: Any
    wide_feedback: Any
    context: Any
    band: Any
    narrow_input: Any
    merge: Any
    coefficients: Any
    blend: Any


class Activations(NamedTuple):
    """What a program's threads hand to each other, (batch, sources, ...)."""

    features: Any  # the bands' and then the start-up's
    levels: Any  # (BANDS,): the logarithm of the talker's power
    summary: Any
    context: Any
    coefficients: Any  # (BANDS, TERMS, CONTRASTS + 1)


def weights_of(model: LearnedSourceModel, like: Tensor) -> Weights:
    def plain(weight: Any) -> Tensor:
        return weight.detach().to(like).contiguous()

    layers = {name: (plain(layer.weight), plain(layer.bias)) for name, layer in model.network.named_children()}
    return Weights(**layers, blend=plain(model.blend))


def activations_for(memory: Memory) -> Activations:
    sizes = DESCRIBED, BANDS, SUMMARY, BANDS * CONTEXT, BANDS * TERMS * (CONTRASTS + 1)
    return Activations(*(memory.wide.new_empty(*memory.wide.shape[:2], int(size)) for size in sizes))


@triton.jit
def _relative_powers(bins: Block, inside: Block, work: Work, plan: tl.constexpr) -> tl.tuple:
    own, others, tail, mixture, average = load_powers(bins, inside, work, plan)
    return own / average + FLOOR, others / average + FLOOR, tail / average + FLOOR, mixture / average + FLOOR, average


@triton.jit
def _describe(track: Block, elapsed: Block, seen: Activations, work: Work, tables: Tables, plan: tl.constexpr) -> None:
    band, feature = tl.arange(0, BANDS)[:, None], tl.arange(0, FEATURES)[None, :]
    first, end = tl.load(tables.pooled + 2 * band), tl.load(tables.pooled + 2 * band + 1)
    sums = tl.zeros((BANDS, FEATURES), elapsed.dtype)
    for start in range(0, plan.widest_pool, 16):
        bins = first + start + tl.arange(0, 16)[None, :]
        own, others, tail, mixture, average = _relative_powers(bins, bins < end, work, plan)
        pooled = own, others, tail, mixture, average, own / (own + others), tl.log(own), tl.sqrt(own * others)
        for index in tl.static_range(FEATURES):
            sums += tl.where(feature == index, tl.sum(tl.where(bins < end, pooled[index], 0), 1)[:, None], 0)
    means = sums / tl.maximum(end - first, 1)

    logarithms = tl.log(tl.where(feature == 4, means + AVERAGE_FLOOR, at_least(means, FLOOR)))
    level = tl.sum(tl.where(feature == 0, logarithms, 0), 1)[:, None]
    unlike = 4 - 4 * means * tl.exp(-0.5 * tl.sum(tl.where(feature < 2, logarithms, 0), 1))[:, None]
    summaries = tl.where(feature == 5, 4 * means - 2, tl.where(feature == 6, level - means, unlike))
    summaries = tl.where(feature < 5, LOG_SCALE * (logarithms - LOG_CENTRE), summaries)
    features = seen.features + track * DESCRIBED
    tl.store(features + band * FEATURES + feature, tl.where(end > first, summaries, 0))
    tl.store(features + BANDS * FEATURES, tl.exp(-elapsed / FAST_START))
    tl.store(features + BANDS * FEATURES + 1, tl.exp(-elapsed / SLOW_START))
    tl.store(seen.levels + track * BANDS + band, level)


@triton.jit
def _dense(x: Block, layer: tl.tuple, inputs: tl.constexpr, outputs: tl.constexpr, wanted: Block) -> Block:
    """The `wanted` outputs of a layer, for the vector at `x`."""
    sums = tl.zeros((32, wanted.shape[0]), x.dtype.element_ty)
    for start in range(0, inputs, 32):
        i = start + tl.arange(0, 32)[:, None]
        weights = tl.load(layer[0] + i * outputs + wanted[None, :], (i < inputs) & (wanted < outputs)[None, :], 0)
        sums += tl.load(x + i, i < inputs, 0) * weights
    return tl.sum(sums, 0) + tl.load(layer[1] + wanted, wanted < outputs, 0)


@triton.jit
def _by_band(x: Block, layer: tl.tuple, first_input: tl.constexpr, outputs: tl.constexpr, wanted: Block) -> Block:
    """What the inputs `x` (BANDS, n) from `first_input` on add to the `wanted` outputs. The first bring the bias."""
    weights = tl.load(layer[0] + (first_input + tl.arange(0, x.shape[1]))[:, None] * outputs + wanted)
    sums = tl.dot(x, weights, input_precision="ieee", out_dtype=x.dtype)
    return sums + tl.load(layer[1] + wanted, first_input == 0, 0)


@triton.jit
def _run_wide(track: Block, sounding: Block, before: Memory, after: Memory, seen: Activations, w: Weights) -> None:
    summary, unit = seen.summary + track * SUMMARY, tl.arange(0, SUMMARY)
    tl.store(
        summary + unit, at_least(_dense(seen.features + track * DESCRIBED, w.summary, DESCRIBED, SUMMARY, unit), 0)
    )
    tl.debug_barrier()

    old, new, unit = before.wide + track * WIDE, after.wide + track * WIDE, tl.arange(0, PADDED_WIDE)
    gate = _dense(summary, w.wide_input, SUMMARY, 2 * WIDE, unit) + _dense(old, w.wide_feedback, WIDE, 2 * WIDE, unit)
    candidate = _dense(summary, w.wide_input, SUMMARY, 2 * WIDE, WIDE + unit)
    candidate += _dense(old, w.wide_feedback, WIDE, 2 * WIDE, WIDE + unit)
    tanh = 2 * tl.sigmoid(2 * candidate) - 1
    wide = lerp(tl.load(old + unit, unit < WIDE, 0), tanh, tl.where(sounding, tl.sigmoid(gate), 0))
    tl.store(new + unit, wide, unit < WIDE)
    tl.debug_barrier()

    unit = tl.arange(0, BANDS * CONTEXT)
    tl.store(seen.context + track * BANDS * CONTEXT + unit, _dense(new, w.context, WIDE, BANDS * CONTEXT, unit))


@triton.jit
def _run_narrow(track: Block, sounding: Block, before: Memory, after: Memory, seen: Activations, w: Weights) -> None:
    band, unit = tl.arange(0, BANDS)[:, None], tl.arange(0, NARROW)[None, :]
    i = tl.arange(0, 3 * FEATURES + CONTEXT)[None, :]
    beside, is_feature = (band - 1) * FEATURES + i, i < 3 * FEATURES
    x = tl.load(seen.features + track * DESCRIBED + beside, is_feature & (beside >= 0) & (beside < BANDS * FEATURES), 0)
    x += tl.load(seen.context + (track * BANDS + band) * CONTEXT + i - 3 * FEATURES, ~is_feature, 0)
    now = at_least(_by_band(x, w.band, 0, NARROW, unit), 0)

    at = (track * BANDS + band) * NARROW + unit
    gate = tl.where(sounding, tl.sigmoid(_by_band(now, w.narrow_input, 0, 2 * NARROW, unit)), 0)
    narrow = lerp(tl.load(before.narrow + at), _by_band(now, w.narrow_input, 0, 2 * NARROW, NARROW + unit), gate)
    tl.store(after.narrow + at, narrow)
    merged = at_least(_by_band(now, w.merge, 0, NARROW, unit) + _by_band(narrow, w.merge, NARROW, NARROW, unit), 0)
    count: tl.constexpr = TERMS * (CONTRASTS + 1)
    index = tl.arange(0, count)[None, :]
    tl.store(
        seen.coefficients + (track * BANDS + band) * count + index, _by_band(merged, w.coefficients, 0, count, index)
    )


@triton.jit
def _log_own(bins: Block, work: Work, plan: tl.constexpr) -> Block:
    """The edges go on as they end."""
    bins = tl.minimum(tl.maximum(bins, 0), plan.bins - 1)
    return tl.log(_relative_powers(bins, bins >= 0, work, plan)[0])


@triton.jit
def _exponent(blend: Block, elapsed: Block) -> Block:
    return lerp(tl.load(blend), tl.load(blend + 3), tl.exp(-elapsed / BLEND_SPAN))


@triton.jit
def learned(
    before: Memory,
    after: Memory,
    weights: Weights,
    seen: Activations,
    variances: Block,
    masks: Block,
    work: Work,
    tables: Tables,
    plan: tl.constexpr,
) -> None:
    """Fill `variances` and `masks`. Those in `work` are the blind model's."""
    row, talker = this_row(), tl.program_id(1)
    track = row * plan.sources + talker
    sounding, elapsed = tl.load(work.sounding + row), tl.load(work.age + row) * plan.period
    _describe(track, elapsed, seen, work, tables, plan)
    tl.debug_barrier()
    _run_wide(track, sounding, before, after, seen, weights)
    tl.debug_barrier()
    _run_narrow(track, sounding, before, after, seen, weights)
    tl.debug_barrier()

    tl.static_assert(PAST == 2)
    term = tl.arange(0, TERMS)[None, :]
    for start in range(0, plan.bins, plan.span):
        bins = start + tl.arange(0, plan.span)
        inside, at = bins < plan.bins, track * plan.bins + bins
        own, others, tail, mixture, average = _relative_powers(bins, inside, work, plan)
        older_at = (row * PAST * plan.sources + talker) * plan.bins + bins
        newer_at = older_at + plan.sources * plan.bins
        older, newer = tl.load(before.past + older_at, inside, 0), tl.load(before.past + newer_at, inside, 0)
        log_own = tl.log(own)
        tl.store(after.past + older_at, tl.where(sounding, newer, older), inside)
        tl.store(after.past + newer_at, tl.where(sounding, log_own, newer), inside)

        band = track * BANDS + tl.load(tables.pool_of_bin + bins, inside, 0)
        level, neighbours = tl.load(seen.levels + band), _log_own(bins - 1, work, plan) + _log_own(bins + 1, work, plan)
        against = level, tl.log(others), tl.log(tail), tl.log(mixture), older, newer, 0.5 * neighbours
        coefficients = seen.coefficients + (band[:, None] * TERMS + term) * (CONTRASTS + 1)
        terms = tl.load(coefficients)
        for index in tl.static_range(CONTRASTS):
            terms += tl.load(coefficients + 1 + index) * (LOG_SCALE * (log_own - against[index]))[:, None]
        terms = -at_least(-at_least(terms, -LARGEST_TERM), -LARGEST_TERM)
        passed = tl.exp(-tl.sum(tl.where(term < 2, tl.log(1 + tl.exp(-terms)), 0), 1))  # the product of two sigmoids
        log_variance = tl.log(tl.sum(tl.where(term < 2, 0, tl.exp(terms)), 1)) + level + tl.log(average)

        log_blind = tl.log(tl.load(work.variance + at, inside, 1))
        blended = _exponent(weights.blend, elapsed) * log_variance + _exponent(weights.blend + 1, elapsed) * log_blind
        tl.store(variances + at, tl.exp(blended), inside)
        tl.store(
            masks + at, raised(MASK_FLOOR + (1 - MASK_FLOOR) * passed, _exponent(weights.blend + 2, elapsed)), inside
        )
