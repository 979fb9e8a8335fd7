"""Notice that a talker has jumped, and keep the one who stayed on their track."""

import triton
import triton.language as tl

from torchbss.room.fused.algebra import (
    adjoint_product,
    lerp,
    load,
    load_filters,
    load_hermitian,
    pick,
    power_of,
    product,
    this_row,
    tiled,
)
from torchbss.room.fused.constants import ANCHOR, CAUSAL, LEAST_VARIANCE, OVERLAP, RATES, TILE, USUAL_LEAK, Block
from torchbss.room.fused.plan import Work
from torchbss.room.state import RoomState


@triton.jit
def _move_anchor(watching: Block, before: RoomState, after: RoomState, work: Work, plan: tl.constexpr) -> None:
    """It is laid out as its tiles of the filters are."""
    row = this_row()
    numbers_a_bin: tl.constexpr = 2 * plan.sources * plan.sensors
    count: tl.constexpr = (plan.end_watched - plan.first_watched) * numbers_a_bin
    filters = work.filters + (row * plan.bins + plan.first_watched) * numbers_a_bin
    rate = tl.where(watching, tl.load(work.rates + row * RATES + ANCHOR), 0)
    for start in range(0, count, 1024):
        i = start + tl.arange(0, 1024)
        anchor, now = (
            tl.load(before.anchor + row * count + i, i < count, 0),
            tl.load(filters + i, watching & (i < count), 0),
        )
        tl.store(after.anchor + row * count + i, lerp(anchor, now, rate), i < count)


@triton.jit
def _leaks(anchor: Block, work: Work, plan: tl.constexpr) -> Block:
    """(places, tracks): the mean log of the coherence of a track with the anchor's outputs for other places."""
    row, m, place = this_row(), tl.arange(0, plan.M)[None, :], tl.arange(0, plan.K)[None, :, None]
    watched: tl.constexpr = plan.end_watched - plan.first_watched
    sums = tl.zeros((plan.K, plan.K), anchor.dtype.element_ty)
    for start in range(0, watched, TILE):
        lanes = tl.arange(0, TILE)[:, None]
        bins = plan.first_watched + start + lanes
        covariances = tiled(work.covariances, row, bins, (plan.sources + 1) * plan.triangle, plan)
        mixture, filters = load_hermitian(covariances, plan.sources, plan), load_filters(work.filters, bins, plan)
        anchors = anchor + (row * watched + start) * (2 * plan.sources * plan.sensors) + lanes
        others = tl.zeros((TILE, plan.K, plan.K), sums.dtype)
        for s in range(plan.sources):
            w = load(anchors, s * plan.sensors + m, m < plan.sensors)
            cross = product(mixture, w)
            power = tl.sum(w[0] * cross[0] + w[1] * cross[1], 1)[:, None] + LEAST_VARIANCE
            others += tl.where(place != s, (power_of(adjoint_product(filters, cross)) / power)[:, None, :], 0)
        sums += tl.sum(tl.log(tl.abs(others) / (plan.sources - 1) + CAUSAL.least_leak), 0)
    return sums / watched


@triton.jit
def _overlap(work: Work, plan: tl.constexpr) -> Block:
    """The weakest masked track's amplitude over the tracks' mean."""
    row, k = this_row(), tl.arange(0, plan.K)
    powers = work.powers + row * (plan.sources + 3) * plan.bins
    talkers, average = tl.zeros((plan.K,), powers.dtype.element_ty), tl.zeros((), powers.dtype.element_ty)
    for start in range(plan.first_watched, plan.end_watched, plan.span):
        bins = start + tl.arange(0, plan.span)
        at, inside = (
            k[:, None] * plan.bins + bins[None, :],
            (k < plan.sources)[:, None] & (bins < plan.end_watched)[None, :],
        )
        mask = tl.load(work.mask + row * plan.sources * plan.bins + at, inside, 0)
        talkers += tl.sum(tl.load(powers + at, inside, 0) * mask * mask, 1)
        average += tl.sum(tl.load(powers + (plan.sources + 2) * plan.bins + bins, bins < plan.end_watched, 0), 0)
    whole = tl.sum(talkers, 0) / plan.sources + CAUSAL.overlap_floor * average
    return tl.sqrt(tl.min(tl.where(k < plan.sources, talkers, whole), 0) / whole)


@triton.jit
def watch(before: RoomState, after: RoomState, work: Work, plan: tl.constexpr) -> tl.tuple:
    """Update the places. Returns whether a talker has jumped, and which tracks hold the talker of another place."""
    row, k = this_row(), tl.arange(0, plan.K)
    watching = tl.load(work.adapting + row) & (plan.sources > 1)
    _move_anchor(watching, before, after, work, plan)
    tl.debug_barrier()
    overlap = tl.where(tl.load(work.first + row), 0, tl.load(before.overlap + row))
    usual_leak, jumped, moves = tl.load(before.usual_leak + row), watching, k[:, None] + k[None, :] < 0
    if watching:
        overlap = lerp(overlap, _overlap(work, plan), tl.load(work.rates + row * RATES + OVERLAP))
        leak, is_talker = _leaks(after.anchor, work, plan), k < plan.sources
        at_home = pick(leak, k[:, None] == k[None, :], 1)
        largest = tl.max(tl.where(is_talker, at_home, -float("inf")), 0)
        if overlap > CAUSAL.least_overlap:
            usual_leak = lerp(usual_leak, largest, tl.load(work.rates + row * RATES + USUAL_LEAK))
            better = leak < tl.minimum(at_home[:, None], at_home[None, :]) - CAUSAL.place_margin
            moves = better & (leak < CAUSAL.place_leak) & is_talker[:, None] & is_talker[None, :]
        else:
            usual_leak = largest
        jumped = largest > usual_leak + CAUSAL.jump_leak
    tl.store(after.overlap + row, overlap)
    tl.store(after.usual_leak + row, usual_leak)
    return jumped, moves
