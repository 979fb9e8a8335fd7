"""The blind source model. One program for each talker of a row."""

import triton
import triton.language as tl

from torchbss.room.fused.algebra import raised, this_row
from torchbss.room.fused.constants import BLIND, Block
from torchbss.room.fused.plan import Tables, Work


@triton.jit
def load_powers(bins: Block, inside: Block, work: Work, plan: tl.constexpr) -> tl.tuple:
    """Of this program's talker, of the others together, and the tail, mixture and average of a `Frame`."""
    powers, talker = work.powers + this_row() * (plan.sources + 3) * plan.bins + bins, tl.program_id(1)
    own = tl.load(powers + talker * plan.bins, inside, 0)
    others = tl.zeros_like(own)
    for step in range(1, plan.sources):
        others += tl.load(powers + (talker + step) % plan.sources * plan.bins, inside, 0)
    powers += plan.sources * plan.bins
    tail, mixture = tl.load(powers, inside, 0), tl.load(powers + plan.bins, inside, 0)
    return own, others, tail, mixture, tl.load(powers + 2 * plan.bins, inside, 1)


@triton.jit
def _local(whitened: Block, bins: Block, plan: tl.constexpr) -> Block:
    """The mean over each bin's neighbourhood."""
    sums = tl.zeros((plan.span, 16), whitened.dtype.element_ty)
    for start in range(-plan.reach, plan.reach + 1, 16):
        offset = start + tl.arange(0, 16)[None, :]
        beside = bins[:, None] + offset
        sums += tl.load(whitened + beside, (offset <= plan.reach) & (beside >= 0) & (beside < plan.bins), 0)
    return tl.sum(sums, 1) / (2 * plan.reach + 1)


@triton.jit
def blind(work: Work, tables: Tables, plan: tl.constexpr) -> None:
    row = this_row()
    track = (row * plan.sources + tl.program_id(1)) * plan.bins
    whitened = work.whitened + 2 * track
    broadbands = tl.zeros((plan.span,), whitened.dtype.element_ty)
    shares = broadbands
    for start in range(0, plan.bins, plan.span):
        bins = start + tl.arange(0, plan.span)
        inside = bins < plan.bins
        own, others, _tail, _mixture, average = load_powers(bins, inside, work, plan)
        whitening, weights = raised(average, -BLIND.whitening), tl.load(tables.speech_weights + bins, inside, 0)
        own, total = own * whitening, (own + others) * whitening
        tl.store(whitened + bins, own, inside)
        tl.store(whitened + plan.bins + bins, total, inside)
        broadbands += weights * (own + BLIND.floor)
        shares += weights * (own + BLIND.floor) / (total + plan.sources * BLIND.floor)
    log_broadband, log_share = tl.log(tl.sum(broadbands, 0)), tl.log(tl.sum(shares, 0) + BLIND.least_share)
    deferred = BLIND.local * BLIND.deferred * tl.exp(-tl.load(work.age + row) * plan.period / BLIND.deferred_span)
    tl.debug_barrier()

    for start in range(0, plan.bins, plan.span):
        bins = start + tl.arange(0, plan.span)
        inside = bins < plan.bins
        local = _local(whitened, bins, plan) + BLIND.floor
        common = _local(whitened + plan.bins, bins, plan) + plan.sources * BLIND.floor
        log_variance = BLIND.broadband * log_broadband + BLIND.share * log_share
        log_variance += (BLIND.local - deferred) * tl.log(local) + (BLIND.common + deferred) * tl.log(common)
        tl.store(work.variance + track + bins, tl.exp(log_variance), inside)

        own, others, tail, _mixture, _average = load_powers(bins, inside, work, plan)
        ratio = (own + BLIND.mask_floor) / (own + others + BLIND.mask_tail * tail + BLIND.mask_floor)
        log_mask = BLIND.mask_share * log_share + BLIND.mask_ratio * tl.log(ratio)
        tl.store(work.mask + track + bins, tl.exp(log_mask), inside)
