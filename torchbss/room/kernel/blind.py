"""The blind source model, and the loop over frames that runs it."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchbss.core.jit.compiling import inlined, lean_kernel, routine
from torchbss.core.jit.lane_math import exp, log
from torchbss.core.jit.lanes import GROUP, LANES, group, reals, total, zero
from torchbss.room.kernel import stft
from torchbss.room.kernel.step import Work, adapt, observe
from torchbss.room.settings import BLIND, Settings
from torchbss.room.state import RoomState


class BlindArrays(NamedTuple):
    speech_weights: np.ndarray  # (bins,)
    whitened: np.ndarray  # (sources + 3, reach + bins + reach): work space with zeros in its margins


@inlined
def neighbourhood(rows: np.ndarray, row: int, tile: Any, side: int) -> Any:
    """The mean over `side` bins to either side, in a row with margins of that width."""
    running = reals(rows, row, side)[tile]
    for offset in range(side):
        running += reals(rows, row, offset)[tile] + reals(rows, row, side + 1 + offset)[tile]
    return running * (1 / (2 * side + 1))


@routine
def log_variances(powers: np.ndarray, elapsed: float, model: BlindArrays, results: np.ndarray) -> None:
    """Into `results[0]`. `results[1]` gets the logarithm of each talker's mean share, in every bin."""
    (sources, bins), (speech_weights, whitened) = results.shape[1:], model
    tiles, side, weights = bins // LANES, (whitened.shape[1] - bins) // 2, reals(speech_weights)
    inverse_sum, log_common = reals(whitened, sources, side), reals(whitened, sources + 2, side)
    for first in range(0, tiles, GROUP):
        at = group(first, tiles, GROUP)
        whitening, talkers = exp(-BLIND.whitening * log(reals(powers, sources + 2)[at])), zero(reals(powers, 0, at))
        for k in range(sources):
            power = reals(powers, k)[at] * whitening
            reals(whitened, k, side)[at] = power
            talkers += power
        inverse_sum[at] = 1 / (talkers + sources * BLIND.floor)

    for first in range(0, tiles, GROUP):
        at = group(first, tiles, GROUP)
        common = zero(reals(powers, 0, at))
        for k in range(sources):
            local = neighbourhood(whitened, k, at, side) + BLIND.floor
            reals(results, 0, k)[at] = local
            common += local
        log_common[at] = log(common)

    deferred = BLIND.local * BLIND.deferred * math.exp(-elapsed / BLIND.deferred_span)
    for k in range(sources):
        broadband, share = zero(weights), zero(weights)
        for tile in range(tiles):
            weighted = weights[tile] * (reals(whitened, k, side)[tile] + BLIND.floor)
            broadband += weighted
            share += weighted * inverse_sum[tile]
        log_share = math.log(total(share) + BLIND.least_share)
        log_overall = BLIND.broadband * math.log(total(broadband)) + BLIND.share * log_share
        variance = reals(results, 0, k)
        for first in range(0, tiles, GROUP):
            at = group(first, tiles, GROUP)
            log_local = (BLIND.local - deferred) * log(variance[at]) + (BLIND.common + deferred) * log_common[at]
            variance[at], reals(results, 1, k)[at] = log_local + log_overall, log_share


@lean_kernel
def blind(powers: np.ndarray, elapsed: float, model: BlindArrays, results: np.ndarray) -> None:
    """From the rows of a `Frame` in `powers` to `results` (2, sources, bins): the variances and the masks."""
    log_variances(powers, elapsed, model, results)
    sources, bins = results.shape[1:]
    tiles, side = bins // LANES, (model.whitened.shape[1] - bins) // 2
    for first in range(0, tiles, GROUP):
        at = group(first, tiles, GROUP)
        talkers = BLIND.mask_tail * reals(powers, sources)[at] + BLIND.mask_floor
        for k in range(sources):
            talkers += reals(powers, k)[at]
        reals(model.whitened, sources + 1, side)[at] = log_talkers = log(talkers)
        for k in range(sources):
            variance, mask = reals(results, 0, k), reals(results, 1, k)
            log_ratio = log(reals(powers, k)[at] + BLIND.mask_floor) - log_talkers
            variance[at], mask[at] = exp(variance[at]), exp(BLIND.mask_ratio * log_ratio + BLIND.mask_share * mask[at])


@lean_kernel
def run_blind(x: np.ndarray, y: np.ndarray, state: RoomState, settings: Settings, work: Work, model: Any) -> None:
    """Whole hops `x` (sensors, time) to `y` (sources, time), with the blind source model."""
    start = int(np.intp(0))  # a literal would compile the transforms twice
    while start < x.shape[1]:
        frames = stft.analyse(x, start, state.samples, work.block)
        for t in range(frames):
            if observe(t, state, settings, work):
                blind(work.powers, state.age[0] * settings.period, model, work.results)
                adapt(t, state, settings, work)
        start = stft.synthesise(work.block, frames, state.unfinished, y, start)
