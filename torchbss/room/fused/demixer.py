"""The covariances, iterative projection and the outputs. One program for each group of bins."""

import triton
import triton.language as tl

from torchbss.room.fused.algebra import (
    adjoint_product,
    at_least,
    column_of,
    load,
    load_filters,
    load_hermitian,
    pick,
    product,
    solve_loaded,
    store,
    store_hermitian,
    these_bins,
    this_row,
    tiled,
    times,
    with_column,
)
from torchbss.room.fused.constants import (
    BARRIER,
    CAUSAL,
    DEMIXER,
    LEAST_LOADING,
    LEAST_VARIANCE,
    MIXTURE_LOADING,
    RATES,
    Block,
    Pair,
)
from torchbss.room.fused.plan import Tables, Work
from torchbss.room.state import RoomState


@triton.jit
def present_filters(before: RoomState, work: Work, tables: Tables, plan: tl.constexpr) -> tl.tuple:
    """W (bins, M, K) and its projection (bins, K), or those with which a stream starts."""
    row, bins, m, k = this_row(), these_bins(plan), tl.arange(0, plan.M)[:, None], tl.arange(0, plan.K)[None, :]
    filters = load_filters(before.filters, bins, plan)
    projection = load(tiled(before.projection, row, bins, plan.sources, plan), k, k < plan.sources)
    if tl.load(work.first + row):
        sensors, balance = tl.arange(0, plan.M), work.balance + row * plan.sensors
        in_use = tl.load(work.in_use + row * plan.sensors + sensors, sensors < plan.sensors, 0).to(tl.int32)
        first = tables.first_filters + 2 * ((tl.cumsum(in_use, 0) - in_use)[:, None] * plan.sources + k)
        wanted, gain = (in_use[:, None] > 0) & (k < plan.sources), tl.sqrt(tl.load(balance + m, m < plan.sensors, 0))
        filters = (
            tl.broadcast_to((tl.load(first, wanted, 0) * gain)[None, :, :], filters[0].shape),
            tl.broadcast_to((tl.load(first + 1, wanted, 0) * gain)[None, :, :], filters[0].shape),
        )
        zero = tl.zeros_like(projection[0])
        projection = zero + tl.rsqrt(tl.load(balance + tl.load(work.reference + row))), zero
    return filters, projection


@triton.jit
def _accumulated(k: Block, bins: Block, before: RoomState, work: Work, plan: tl.constexpr) -> Pair:
    """Talker k's covariance with this frame, weighted by 1 / variance. The mixture's follows the last talker's."""
    row, m = this_row(), tl.arange(0, plan.M)[None, :]
    take, first = tl.load(work.rates + row * RATES + DEMIXER), tl.load(work.first + row)
    keep, start = tl.where(first, 0, 1 - take), tl.where(first, 1 - take, 0)

    variance = tl.load(work.variance + (row * plan.sources + k) * plan.bins + bins, k < plan.sources, 1)
    weight = tl.where(k < plan.sources, 1 / at_least(variance, LEAST_VARIANCE), tl.load(work.compression + row))
    z = load(tiled(work.residual, row, bins, plan.sensors, plan), m, m < plan.sensors)
    weighted = (weight * take * z[0])[:, :, None], (weight * take * z[1])[:, :, None]
    news = times(weighted, (z[0][:, None, :], -z[1][:, None, :]))
    noise = start * weight * tl.load(work.noise + row * plan.bins + bins)
    noise = tl.where(m < plan.sensors, noise / tl.load(work.balance + row * plan.sensors + m, m < plan.sensors, 1), 0)
    old = load_hermitian(tiled(before.covariances, row, bins, (plan.sources + 1) * plan.triangle, plan), k, plan)
    on_diagonal = m[:, :, None] == m[:, None, :]
    real = keep * old[0] + news[0] + tl.where(on_diagonal, noise[:, :, None], 0)
    return real, tl.where(on_diagonal, 0, keep * old[1] + news[1])


@triton.jit
def _next_covariance(k: Block, before: RoomState, work: Work, plan: tl.constexpr) -> Pair:
    """Stored, and returned. The neighbours may be another program's, so they are worked out here again."""
    row, bins = this_row(), these_bins(plan)
    own, elapsed = _accumulated(k, bins, before, work, plan), tl.load(work.heard + row) * plan.period
    real, imaginary = own
    if tl.load(work.adapting + row) & (elapsed < CAUSAL.smoothing_end):
        share = CAUSAL.smoothing_share * tl.exp(-elapsed / CAUSAL.smoothing_span)
        for side in range(-1, 2, 2):
            beside = _accumulated(k, tl.minimum(tl.maximum(bins + side, 0), plan.bins - 1), before, work, plan)
            real, imaginary = real + share * (beside[0] - own[0]), imaginary + share * (beside[1] - own[1])
    stored = tiled(work.covariances, row, bins, (plan.sources + 1) * plan.triangle, plan)
    store_hermitian(stored, k, (real, imaginary), plan)
    return real, imaginary


@triton.jit
def _with_filter(k: Block, w: Pair, image: Pair, filters: Pair, cross: Pair, gram: Pair) -> tl.tuple:
    """W, Φ W and Wᴴ Φ W with the filter `w` in place k, where `image` is Φ w."""
    chosen = tl.arange(0, gram[0].shape[1])[None, :] == k
    in_row, in_column = chosen[:, :, None], chosen[:, None, :]
    filters = with_column(filters, in_column, w)
    overlaps = adjoint_product(filters, image)
    real, imaginary = with_column(gram, in_column, overlaps)
    gram = tl.where(in_row, overlaps[0][:, None, :], real), tl.where(in_row, -overlaps[1][:, None, :], imaginary)
    return filters, with_column(cross, in_column, image), gram


@triton.jit
def _steering(k: Block, cross: Pair, gram: Pair, plan: tl.constexpr) -> Pair:
    """Column k of Φ W (Wᴴ Φ W)⁻¹."""
    zero = tl.zeros((plan.group, plan.K), gram[0].dtype)
    unit = tl.where(tl.arange(0, plan.K)[None, :] == k, 1, zero), zero
    return product(cross, solve_loaded(gram, unit, plan.sources))


@triton.jit
def _project(filters: Pair, before: RoomState, work: Work, plan: tl.constexpr) -> tl.tuple:
    """One sweep of wₖ ← Vₖ⁻¹ aₖ, scaled to wₖᴴ Φ wₖ = 1. Returns W and its projection."""
    row, m, talker = this_row(), tl.arange(0, plan.M)[None, :], tl.arange(0, plan.K)[None, :]
    on_diagonal = m[:, :, None] == m[:, None, :]
    real, imaginary = _next_covariance(plan.sources, before, work, plan)
    mixture = tl.where(on_diagonal, real * (1 + MIXTURE_LOADING) + LEAST_LOADING, real), imaginary
    barred = on_diagonal & ~tl.load(work.in_use + row * plan.sensors + m, m < plan.sensors, 0)[:, :, None]

    zero = tl.zeros((plan.group, plan.K, plan.K), real.dtype)
    cross, gram = filters, (zero, zero)
    for k in range(plan.sources):
        w = column_of(filters, talker[:, None, :] == k)
        filters, cross, gram = _with_filter(k, w, product(mixture, w), filters, cross, gram)
    for k in range(plan.sources):
        real, imaginary = _next_covariance(k, before, work, plan)
        weighted = tl.where(barred, real + BARRIER, real), imaginary
        w = solve_loaded(weighted, _steering(k, cross, gram, plan), plan.sensors)
        image = product(mixture, w)
        scale = tl.rsqrt(tl.abs(tl.sum(w[0] * image[0] + w[1] * image[1], 1)))[:, None]
        w, image = (w[0] * scale, w[1] * scale), (image[0] * scale, image[1] * scale)
        filters, cross, gram = _with_filter(k, w, image, filters, cross, gram)

    projection = tl.zeros((plan.group, plan.K), real.dtype), tl.zeros((plan.group, plan.K), real.dtype)
    for k in range(plan.sources):
        steering, heard = _steering(k, cross, gram, plan), m == tl.load(work.references + row * plan.sources + k)
        projection = (
            tl.where(talker == k, pick(steering[0], heard, 1)[:, None], projection[0]),
            tl.where(talker == k, pick(steering[1], heard, 1)[:, None], projection[1]),
        )
    return filters, projection


@triton.jit(do_not_specialize=["t", "frames"])
def demix(
    outputs: Block, t: Block, frames: Block, before: RoomState, work: Work, tables: Tables, plan: tl.constexpr
) -> None:
    row, bins, m, k = this_row(), these_bins(plan), tl.arange(0, plan.M)[None, :], tl.arange(0, plan.K)[None, :]
    is_talker = k < plan.sources
    y = (
        tl.zeros((plan.group, plan.K), outputs.dtype.element_ty),
        tl.zeros((plan.group, plan.K), outputs.dtype.element_ty),
    )
    if tl.load(work.sounding + row):
        filters, projection = _project(present_filters(before, work, tables, plan)[0], before, work, plan)
        stored = tiled(work.filters, row, bins, plan.sources * plan.sensors, plan)[:, :, None]
        inside = (m < plan.sensors)[:, :, None] & is_talker[:, None, :]
        store(stored, k[:, None, :] * plan.sensors + m[:, :, None], filters, inside)
        store(tiled(work.projection, row, bins, plan.sources, plan), k, projection, is_talker)

        z = load(tiled(work.residual, row, bins, plan.sensors, plan), m, m < plan.sensors)
        to_output = tl.sqrt(tl.load(work.level + row)) / tl.load(work.limiting + row)
        masked = is_talker & tl.load(work.adapting + row) & plan.post_filter
        scale = tl.load(work.mask + (row * plan.sources + k) * plan.bins + bins, masked, 1)
        scale *= tl.load(work.left + row * plan.bins + bins) * to_output
        y = times(adjoint_product(filters, z), (projection[0] * scale, projection[1] * scale))
    at = outputs + 2 * (((row * plan.sources + k) * frames + t) * plan.bins + bins)
    tl.store(at, y[0], is_talker)
    tl.store(at + 1, y[1], is_talker)
