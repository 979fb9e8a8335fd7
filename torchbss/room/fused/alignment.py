"""Find the order that the talkers should take in each band, one program a row. Then put each group of bins in it."""

import triton
import triton.language as tl

from torchbss.room.fused.algebra import lerp, load, pick, store, these_bins, this_row, tiled
from torchbss.room.fused.constants import AGREEMENT, ALIGNMENT, CAUSAL, COMMON, RATES, Block
from torchbss.room.fused.own_microphones import choose, load_own, misplaced
from torchbss.room.fused.places import watch
from torchbss.room.fused.plan import Tables, Work
from torchbss.room.state import RoomState


@triton.jit
def _shares(work: Work, tables: Tables, plan: tl.constexpr) -> Block:
    """Each talker's share (B, K) of each band."""
    band, k = tl.arange(0, plan.B)[:, None], tl.arange(0, plan.K)[None, :, None]
    first = tl.load(tables.band_edges + band, band < plan.bands, 0)
    end = tl.load(tables.band_edges + band + 1, band < plan.bands, 0)
    powers = work.powers + this_row() * (plan.sources + 3) * plan.bins
    talkers = tl.zeros((plan.B, plan.K), powers.dtype.element_ty)
    average = tl.zeros((plan.B,), powers.dtype.element_ty)
    for start in range(0, plan.widest_band, plan.span):
        bins = first + start + tl.arange(0, plan.span)[None, :]
        inside = (bins < end)[:, None, :] & (k < plan.sources)
        talkers += tl.sum(tl.load(powers + k * plan.bins + bins[:, None, :], inside, 0), 2)
        average += tl.sum(tl.load(powers + (plan.sources + 2) * plan.bins + bins, bins < end, 0), 1)
    total = tl.sum(talkers, 1) + CAUSAL.share_floor * average
    return talkers / tl.where(band < plan.bands, total[:, None], 1)


@triton.jit
def _update_agreement(old: Block, new: Block, work: Work, tables: Tables, plan: tl.constexpr) -> None:
    row, band, k = this_row(), tl.arange(0, plan.B)[:, None], tl.arange(0, plan.K)[None, :]
    share, inside = band * plan.sources + k, (band < plan.bands) & (k < plan.sources)
    rate = tl.load(work.rates + row * RATES + AGREEMENT)
    shares = _shares(work, tables, plan)
    mean = lerp(tl.load(old + share, inside, 0), shares, rate)
    tl.store(new + share, mean, inside)
    change = shares - mean
    for talker in range(plan.sources):
        at, wanted = _lines(band * plan.sources + talker, share, inside, plan)
        news = pick(change, k == talker, 1)[:, None, None] * change[None, :, :]
        tl.store(new + at, lerp(tl.load(old + at, wanted, 0), news, rate), wanted)


@triton.jit
def _lines(lines: Block, columns: Block, inside: Block, plan: tl.constexpr) -> tl.tuple:
    """The places (B, B, K) in `agreement` of the covariances of shares (B, 1) with shares (B, K), and which exist."""
    at = (1 + lines[:, :, None]) * (plan.bands * plan.sources) + columns[None, :, :]
    return at, (tl.arange(0, plan.B)[:, None, None] < plan.bands) & inside[None, :, :]


@triton.jit
def _best_exchange(agreement: Block, tables: Tables, plan: tl.constexpr) -> tl.tuple:
    """Two talkers and the range of bands in which they have traded outputs. If none have, the two are the same."""
    i, j = tl.arange(0, plan.B)[:, None], tl.arange(0, plan.B)[None, :]
    size: tl.constexpr = plan.bands * plan.sources
    inside, blocks = (i < plan.bands) & (j < plan.bands), agreement + (1 + i * plan.sources) * size + j * plan.sources
    least, first, second, chosen = tl.zeros((), agreement.dtype.element_ty) - CAUSAL.swap_margin, 0, 0, 0
    for a in range(1, plan.sources):
        for b in range(a):
            paired = tl.load(blocks + a * size + a, inside, 0) - tl.load(blocks + a * size + b, inside, 0)
            paired += tl.load(blocks + b * size + b, inside, 0) - tl.load(blocks + b * size + a, inside, 0)
            spread = tl.sum(pick(paired, i == j, 1), 0) / plan.bands + CAUSAL.least_spread
            for start in range(0, plan.ranges, 8):
                ranges = start + tl.arange(0, 8)[:, None, None]
                at = (ranges * plan.bands + i[None, :, :]) * plan.bands + j[None, :, :]
                weights = tl.load(tables.across + at, (ranges < plan.ranges) & inside[None, :, :], 0)
                across, index = tl.min(tl.sum(tl.sum(weights * paired[None, :, :], 2), 1) / spread, 0, True)
                better = across < least
                first, second = tl.where(better, a, first), tl.where(better, b, second)
                least, chosen = tl.where(better, across, least), tl.where(better, start + index, chosen)
    return first, second, chosen


@triton.jit
def _exchanged(talkers: Block, first: Block, second: Block) -> Block:
    return tl.where(talkers == first, second, tl.where(talkers == second, first, talkers))


@triton.jit
def _follow_talkers(before: RoomState, after: RoomState, work: Work, plan: tl.constexpr) -> Block:
    """Who has which microphone and place, and the next age. Returns the order (K,) that the tracks should take."""
    row, k, own = this_row(), tl.arange(0, plan.K), load_own(before, plan)
    jumped, moves = watch(before, after, work, plan)
    if plan.own_microphones:
        if tl.load(work.judging + row):
            own = choose(own, work, plan)
        moves = tl.where(tl.max(own, 0) == COMMON, moves, misplaced(own, plan) & tl.load(work.adapting + row))
    pair = tl.min(
        tl.where(moves, k[:, None] * plan.K + k[None, :], plan.K * plan.K - 1)
    )  # the first, or else a track with itself
    tracks = _exchanged(k, pair // plan.K, pair % plan.K)
    age = tl.load(work.age + row)
    tl.store(
        after.age + row, tl.where(jumped, plan.age_after_jump, tl.where(tl.load(work.sounding + row), age + 1, age))
    )
    tl.store(after.own + row * plan.sources + k, pick(own[None, :], tracks[:, None] == k[None, :], 1), k < plan.sources)
    return tracks


@triton.jit
def choose_order(before: RoomState, after: RoomState, work: Work, tables: Tables, plan: tl.constexpr) -> None:
    """Mend a range of swapped bands, and move a talker to the track of their place or microphone."""
    row, band, k = this_row(), tl.arange(0, plan.B)[:, None], tl.arange(0, plan.K)
    size: tl.constexpr = plan.bands * plan.sources
    is_talker, tracks = k < plan.sources, _follow_talkers(before, after, work, plan)
    start = row * (size + 1) * size
    old, unordered, new = before.agreement + start, work.agreement + start, after.agreement + start
    _update_agreement(old, unordered, work, tables, plan)
    tl.debug_barrier()
    order = tl.broadcast_to(tracks[None, :], (plan.B, plan.K))
    if tl.load(work.rates + row * RATES + ALIGNMENT) > 0:
        first, second, chosen = _best_exchange(unordered, tables, plan)
        moved = tl.load(tables.moved + chosen * plan.bands + band, band < plan.bands, 0) > 0
        order = tl.where(moved, _exchanged(order, first, second), order)

    inside = (band < plan.bands) & is_talker[None, :]
    share, source = band * plan.sources + k[None, :], band * plan.sources + order
    tl.store(work.order + row * size + share, order, inside)
    tl.store(new + share, tl.load(unordered + source, inside, 0), inside)
    for talker in range(plan.sources):
        at, wanted = _lines(band * plan.sources + talker, share, inside, plan)
        taken = _lines(pick(source, k[None, :] == talker, 1)[:, None], source, inside, plan)[0]
        tl.store(new + at, tl.load(unordered + taken, wanted, 0), wanted)


@triton.jit
def _move(
    old: Block,
    unordered: Block,
    new: Block,
    parts: tl.constexpr,
    entries: tl.constexpr,
    work: Work,
    tables: Tables,
    plan: tl.constexpr,
) -> None:
    """A field with `entries` for each talker, and perhaps for the mixture, which stays last. Silence keeps the old."""
    row, bins = this_row(), these_bins(plan)
    order = work.order + (row * plan.bands + tl.load(tables.band_of_bin + bins)) * plan.sources
    source = tiled(old, row, bins, parts * entries, plan)
    if tl.load(work.sounding + row):
        source = tiled(unordered, row, bins, parts * entries, plan)
    target = tiled(new, row, bins, parts * entries, plan)
    for start in range(0, parts * entries, 32):
        entry = start + tl.arange(0, 32)[None, :]
        part, inside = entry // entries, entry < parts * entries
        taken = tl.where(part < plan.sources, tl.load(order + part, part < plan.sources, 0), part)
        store(target, entry, load(source, taken * entries + entry % entries, inside), inside)


@triton.jit
def reorder(before: RoomState, after: RoomState, work: Work, tables: Tables, plan: tl.constexpr) -> None:
    _move(before.covariances, work.covariances, after.covariances, plan.sources + 1, plan.triangle, work, tables, plan)
    _move(before.filters, work.filters, after.filters, plan.sources, plan.sensors, work, tables, plan)
    _move(before.projection, work.projection, after.projection, plan.sources, 1, work, tables, plan)
