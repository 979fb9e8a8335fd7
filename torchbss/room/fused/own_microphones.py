"""Give a talker the microphone that clearly hears them best, and the track of that number."""

import triton
import triton.language as tl

from torchbss.room.fused.algebra import load, load_hermitian, pick, power_of, product, this_row, tiled
from torchbss.room.fused.constants import CAUSAL, COMMON, LEAST_VARIANCE, TILE, Block
from torchbss.room.fused.plan import Work
from torchbss.room.state import RoomState


@triton.jit
def load_own(state: RoomState, plan: tl.constexpr) -> Block:
    k = tl.arange(0, plan.K)
    return tl.load(state.own + this_row() * plan.sources + k, k < plan.sources, COMMON).to(tl.int32)


@triton.jit
def microphones_of(own: Block, plan: tl.constexpr) -> Block:
    return tl.where(own == COMMON, tl.where(tl.max(own, 0) == COMMON, 0, tl.arange(0, plan.K)), own)


@triton.jit
def choose(own: Block, work: Work, plan: tl.constexpr) -> Block:
    """The next `own` (K,), from this frame's filters and the mixture's covariance."""
    row, m, talker = this_row(), tl.arange(0, plan.M)[None, :], tl.arange(0, plan.K)
    dtype: tl.constexpr = work.level.dtype.element_ty
    levels, totals = tl.zeros((plan.K, plan.M), dtype), tl.zeros((plan.M,), dtype)
    sums = tl.zeros((plan.M, plan.M), dtype), tl.zeros((plan.M, plan.M), dtype)
    for start in range(plan.first_judged, plan.end_judged, TILE):
        bins = start + tl.arange(0, TILE)[:, None]
        covariances = tiled(work.covariances, row, bins, (plan.sources + 1) * plan.triangle, plan)
        filters = tiled(work.filters, row, bins, plan.sources * plan.sensors, plan)
        mixture = load_hermitian(covariances, plan.sources, plan)
        powers = pick(mixture[0], m[:, :, None] == m[:, None, :], 2)
        scale = tl.rsqrt(powers[:, :, None] * powers[:, None, :] + LEAST_VARIANCE * LEAST_VARIANCE)
        sums = sums[0] + tl.sum(mixture[0] * scale, 0), sums[1] + tl.sum(mixture[1] * scale, 0)
        totals += tl.sum(powers, 0)
        for k in range(plan.sources):
            heard = tl.sum(power_of(product(mixture, load(filters, k * plan.sensors + m, m < plan.sensors))), 0)
            levels += tl.where(talker[:, None] == k, heard[None, :], 0)

    first, best = tl.max(levels, 1, return_indices=True)
    is_best = m == best[:, None]
    second, next_best = tl.max(tl.where(is_best, -1, levels), 1, return_indices=True)
    coherences = tl.sqrt(power_of(sums)) / (plan.end_judged - plan.first_judged)
    coherence = pick(pick(coherences[None, :, :], is_best[:, :, None], 1), m == next_best[:, None], 1)
    clear = (first > CAUSAL.own_lead * second) & (coherence < CAUSAL.own_coherence)
    kept = (first > CAUSAL.own_least_lead * second) & (best == own)
    judged = first > CAUSAL.own_share * pick(totals[None, :], is_best, 1)
    chosen = tl.where(judged, tl.where(clear | kept, best, COMMON), own)
    return tl.where((coherence < CAUSAL.own_most_coherence) & (talker < plan.sources), chosen, COMMON)


@triton.jit
def misplaced(own: Block, plan: tl.constexpr) -> Block:
    """(K, K): where a talker is not on their microphone's track, and that is not rightly taken."""
    tracks, wanted = tl.arange(0, plan.K), tl.minimum(own, plan.sources - 1)
    return (wanted[:, None] == tracks[None, :]) & (wanted != tracks)[None, :]
