"""Give a talker the microphone that clearly hears them best, and the track of that number."""

import triton
import triton.language as tl

from torchbss.room.fused.algebra import load, load_hermitian, pick, power_of, product, this_row, tiled
from torchbss.room.fused.constants import CAUSAL, COMMON, TILE, Block
from torchbss.room.fused.plan import Work


@triton.jit
def choose(own: Block, work: Work, plan: tl.constexpr) -> Block:
    """The next `own` (K,), from this frame's filters and the mixture's covariance."""
    row, m = this_row(), tl.arange(0, plan.M)[None, :]
    dtype: tl.constexpr = work.level.dtype.element_ty
    levels = tl.zeros((plan.K, plan.M), dtype)
    together = tl.zeros((plan.M, plan.M), dtype), tl.zeros((plan.M, plan.M), dtype)
    for start in range(plan.first_judged, plan.end_judged, TILE):
        bins = start + tl.arange(0, TILE)[:, None]
        covariances = tiled(work.covariances, row, bins, (plan.sources + 1) * plan.triangle, plan)
        filters = tiled(work.filters, row, bins, plan.sources * plan.sensors, plan)
        mixture = load_hermitian(covariances, plan.sources, plan)
        together = together[0] + tl.sum(mixture[0], 0), together[1] + tl.sum(mixture[1], 0)
        for k in range(plan.sources):
            heard = tl.sum(power_of(product(mixture, load(filters, k * plan.sensors + m, m < plan.sensors))), 0)
            levels += tl.where(tl.arange(0, plan.K)[:, None] == k, heard[None, :], 0)

    first, best = tl.max(levels, 1, return_indices=True)
    is_best = m == best[:, None]
    second, next_best = tl.max(tl.where(is_best, -1, levels), 1, return_indices=True)
    is_next = m == next_best[:, None]
    powers = pick(together[0], tl.arange(0, plan.M)[:, None] == m, 0)[None, :]
    at_best, at_next = pick(powers, is_best, 1), pick(powers, is_next, 1)
    shared = pick(pick(power_of(together)[None, :, :], is_best[:, :, None], 1), is_next, 1)
    clear = (first > CAUSAL.own_lead * second) & (shared < CAUSAL.own_coherence * at_best * at_next)
    kept = (best == own) & (first > CAUSAL.own_least_lead * second)
    return tl.where(first > CAUSAL.own_share * at_best, tl.where(clear | kept, best, COMMON), own)


@triton.jit
def exchanged(talkers: Block, first: Block, second: Block) -> Block:
    return tl.where(talkers == first, second, tl.where(talkers == second, first, talkers))


@triton.jit
def renumbering(own: Block, plan: tl.constexpr) -> Block:
    """An order (K,) that moves one talker to their microphone's track, unless that is rightly taken."""
    tracks, wanted = tl.arange(0, plan.K), tl.minimum(own, plan.sources - 1)
    taken_by = pick(wanted[None, :], wanted[:, None] == tracks[None, :], 1)
    mover = tl.min(tl.where((wanted != COMMON) & (taken_by != wanted) & (tracks < plan.sources), tracks, plan.K), 0)
    other = tl.where(mover < plan.K, pick(wanted, tracks == mover, 0), mover)
    return exchanged(tracks, mover, other)
