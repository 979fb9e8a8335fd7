"""The learned source model: its features, its formula in each bin, and the frame loop that runs it."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbss.core.jit.compiling import inlined, lean_kernel, routine
from torchbss.core.jit.lane_math import exp, log, sqrt
from torchbss.core.jit.lanes import (
    GROUP,
    LANES,
    aligned,
    complexes,
    from_pairs,
    group,
    imag,
    maximum,
    minimum,
    real,
    reals,
    zero,
)
from torchbss.room.kernel import stft
from torchbss.room.kernel.blind import BlindArrays, log_variances
from torchbss.room.kernel.learned_network import (
    SIZES,
    SUMMARY_INPUTS,
    Activations,
    Weights,
    choose_storage,
    run_network,
    sigmoid,
    weights_from,
)
from torchbss.room.kernel.step import Work, adapt, observe
from torchbss.room.models import features as f
from torchbss.room.models.network import BLEND_SPAN, LARGEST_TERM, MASK_FLOOR, TERMS, Network
from torchbss.room.settings import Settings
from torchbss.room.state import RoomState

# Rows of `LearnedArrays.by_talker` and of `LearnedArrays.shared`. Powers are over the running average.
OWN, OTHERS, SHARE, OVERLAP, LOG_OWN, LOG_OTHERS, LAST, BEFORE_LAST, LOG_MASK, LOG_VARIANCE, LOG_BLIND = range(11)
TAIL, MIXTURE, AVERAGE, INVERSE, LOG_TAIL, LOG_MIXTURE, LOG_AVERAGE = range(7)
COEFFICIENTS = f.CONTRASTS + 1


class Pooling(NamedTuple):
    """The means over the bands, as sums of pieces of `LANES` bins."""

    places: np.ndarray  # (pieces, 2): the band and the first bin
    weights: np.ndarray  # (pieces, LANES): zero past the band's end


def _pooling_for(layout: f.Layout, dtype: np.dtype) -> Pooling:
    places = np.array([(band, at) for band, (a, b) in enumerate(layout.pooled) for at in range(a, b, LANES)])
    first, end = layout.pooled[places[:, 0]].T[..., None]
    return Pooling(places, ((places[:, 1:] + np.arange(LANES) < end) / (end - first)).astype(dtype))


class LearnedArrays(NamedTuple):
    """The model as arrays, with its work space. Rows have a margin of `LANES` bins at both ends."""

    weights: Weights
    blend: np.ndarray
    memory: Any  # one row's `Memory`
    blind: BlindArrays
    layout: f.Layout
    pooling: Pooling
    by_talker: np.ndarray  # (sources, rows, bins with margins)
    shared: np.ndarray  # (rows, bins with margins)
    levels: np.ndarray  # (sources, BANDS): the log of each band's own power
    means: np.ndarray  # (FEATURES, BANDS)
    activations: Activations
    sums: np.ndarray  # for `_pool`
    terms: np.ndarray  # (TERMS, bins with margins)


def learned_arrays(network: Network, blend: Tensor, memory: Any, blind: Any, resolution: float) -> LearnedArrays:
    """With views of the parameters, or fresh copies if those have another type, order or device."""
    (sources, bins), dtype = memory.past.shape[1:], memory.past.dtype
    dense: list[Any] = list(network.children())
    tensors: list[Tensor] = [*(layer.weight for layer in dense), *(layer.bias for layer in dense), blend]
    kind = torch.float32 if dtype == np.float32 else torch.float64
    *arrays, blend_array = (tensor.to(kind).contiguous().numpy(force=True) for tensor in tensors)
    layout = f.layout_for(bins, resolution)
    return LearnedArrays(
        weights_from(arrays[: len(dense)], arrays[len(dense) :]),
        blend_array,
        memory,
        blind,
        layout,
        _pooling_for(layout, dtype),
        aligned(dtype, sources, LOG_BLIND + 1, bins + 2 * LANES),
        aligned(dtype, LOG_AVERAGE + 1, bins + 2 * LANES),
        np.empty((sources, f.BANDS), dtype),
        aligned(dtype, f.FEATURES, f.BANDS),
        Activations(*(aligned(dtype, sources * size) for size in SIZES)),
        aligned(dtype, (LOG_OWN + 1) * LANES, f.BANDS),
        aligned(dtype, TERMS, bins + 2 * LANES),
    )


@routine
def _describe_bins(powers: np.ndarray, past: np.ndarray, by_talker: np.ndarray, shared: np.ndarray) -> None:
    sources, bins = past.shape[1:]
    for first in range(0, bins // LANES, GROUP):
        at = group(first, bins // LANES, GROUP)
        average = reals(powers, sources + 2)[at]
        reals(shared, INVERSE, LANES)[at] = inverse = 1 / average
        tail, mixture = (
            reals(powers, sources)[at] * inverse + f.FLOOR,
            reals(powers, sources + 1)[at] * inverse + f.FLOOR,
        )
        reals(shared, TAIL, LANES)[at], reals(shared, LOG_TAIL, LANES)[at] = tail, log(tail)
        reals(shared, MIXTURE, LANES)[at], reals(shared, LOG_MIXTURE, LANES)[at] = mixture, log(mixture)
        reals(shared, AVERAGE, LANES)[at], reals(shared, LOG_AVERAGE, LANES)[at] = average, log(average)
    for k in range(sources):
        for first in range(0, bins // LANES, GROUP):
            at = group(first, bins // LANES, GROUP)
            inverse, others = reals(shared, INVERSE, LANES)[at], zero(reals(powers, 0, at))
            for j in range(sources):
                if j != k:
                    others += reals(powers, j)[at]
            own, others = reals(powers, k)[at] * inverse + f.FLOOR, others * inverse + f.FLOOR
            log_own, last = log(own), reals(past, 1, k)[at]
            reals(by_talker, k, OWN, LANES)[at], reals(by_talker, k, LOG_OWN, LANES)[at] = own, log_own
            reals(by_talker, k, OTHERS, LANES)[at], reals(by_talker, k, LOG_OTHERS, LANES)[at] = others, log(others)
            reals(by_talker, k, SHARE, LANES)[at] = own / (own + others)
            reals(by_talker, k, OVERLAP, LANES)[at] = sqrt(own * others)
            reals(by_talker, k, LAST, LANES)[at] = last
            reals(by_talker, k, BEFORE_LAST, LANES)[at] = reals(past, 0, k)[at]
            reals(past, 0, k)[at], reals(past, 1, k)[at] = last, log_own
        by_talker[k, LOG_OWN, LANES - 1] = by_talker[k, LOG_OWN, LANES]
        by_talker[k, LOG_OWN, LANES + bins] = by_talker[k, LOG_OWN, LANES + bins - 1]


@inlined
def _pool(rows: np.ndarray, count: int, pooling: Pooling, sums: np.ndarray) -> None:
    """The first `count` of `rows`, as means by band, into the first rows of `sums`."""
    by_lane, size = reals(sums), count * f.BANDS
    for i in range(size):
        by_lane[i] = 0.0
    for piece in range(len(pooling.places)):
        band, at, weights = pooling.places[piece, 0], pooling.places[piece, 1], reals(pooling.weights)[piece]
        for row in range(count):
            by_lane[row * f.BANDS + band] += reals(rows, row, at + LANES)[0] * weights
    while size > count * f.BANDS // LANES:  # each round adds neighbours, which is faster than a `total` a band
        size //= 2
        for i in range(size):
            neighbours = from_pairs(complexes(sums)[i])
            by_lane[i] = real(neighbours) + imag(neighbours)


@inlined
def _describe_bands(model: LearnedArrays, elapsed: float) -> None:
    """Each talker's features, for the network."""
    means, sums, pooled, features = model.means, model.sums, model.layout.pooled, model.activations.features
    _pool(model.shared, AVERAGE + 1, model.pooling, sums)
    for i in range(f.BANDS // LANES):
        for row in range(TAIL, MIXTURE + 1):
            reals(means, 2 + row)[i] = f.LOG_SCALE * (log(maximum(reals(sums, row)[i], f.FLOOR)) - f.LOG_CENTRE)
        reals(means, 4)[i] = f.LOG_SCALE * (log(reals(sums, AVERAGE)[i] + f.AVERAGE_FLOOR) - f.LOG_CENTRE)
    for k in range(len(model.by_talker)):
        _pool(model.by_talker[k], LOG_OWN + 1, model.pooling, sums)
        for i in range(f.BANDS // LANES):
            own, others = log(maximum(reals(sums, OWN)[i], f.FLOOR)), log(maximum(reals(sums, OTHERS)[i], f.FLOOR))
            reals(model.levels, k)[i] = own
            reals(means, 0)[i] = f.LOG_SCALE * (own - f.LOG_CENTRE)
            reals(means, 1)[i] = f.LOG_SCALE * (others - f.LOG_CENTRE)
            reals(means, 5)[i] = 4 * reals(sums, SHARE)[i] - 2
            reals(means, 6)[i] = own - reals(sums, LOG_OWN)[i]
            reals(means, 7)[i] = 4 - 4 * reals(sums, OVERLAP)[i] * exp(-0.5 * (own + others))
        for band in range(f.BANDS):
            filled, first = pooled[band, 1] > pooled[band, 0], k * SUMMARY_INPUTS + band * f.FEATURES
            for feature in range(f.FEATURES):
                features[np.uintp(first + feature)] = means[feature, band] if filled else 0
        for i, span in enumerate(f.START_UP_SPANS):
            features[k * SUMMARY_INPUTS + f.BANDS * f.FEATURES + i] = math.exp(-elapsed / span)


@inlined
def term(c: np.ndarray, at: int, contrasts: Any) -> Any:
    slopes = contrasts[0] * c[np.uintp(at + 1)]
    for i in range(1, f.CONTRASTS):
        slopes += contrasts[i] * c[np.uintp(at + 1 + i)]
    return minimum(maximum(f.LOG_SCALE * slopes + c[np.uintp(at)], -LARGEST_TERM), LARGEST_TERM)


@inlined
def contrasts_at(rows: np.ndarray, shared: np.ndarray, k: int, at: int, level: float) -> Any:
    own = reals(rows, k, LOG_OWN, at)[0]
    return (
        own - level,
        own - reals(rows, k, LOG_OTHERS, at)[0],
        own - reals(shared, LOG_TAIL, at)[0],
        own - reals(shared, LOG_MIXTURE, at)[0],
        own - reals(rows, k, BEFORE_LAST, at)[0],
        own - reals(rows, k, LAST, at)[0],
        own - 0.5 * (reals(rows, k, LOG_OWN, at - 1)[0] + reals(rows, k, LOG_OWN, at + 1)[0]),
    )


@routine
def exponents(blend: np.ndarray, elapsed: float) -> tuple[float, float, float]:
    """Of the network's variance, the blind variance and the mask."""
    early = math.exp(-elapsed / BLEND_SPAN)
    return (
        blend[0, 0] + early * (blend[1, 0] - blend[0, 0]),
        blend[0, 1] + early * (blend[1, 1] - blend[0, 1]),
        blend[0, 2] + early * (blend[1, 2] - blend[0, 2]),
    )


@inlined
def _apply(model: LearnedArrays, elapsed: float, results: np.ndarray) -> None:
    """From the blind model's log variances in `results` to their blend with the network's, and the masks."""
    rows, shared, served, c = model.by_talker, model.shared, model.layout.served, model.activations.coefficients
    of_network, of_blind, of_mask = exponents(model.blend, elapsed)
    terms, tiles = model.terms, results.shape[2] // LANES
    for k in range(len(rows)):
        for band in range(f.BANDS):
            level, start = model.levels[k, band], (k * f.BANDS + band) * TERMS * COEFFICIENTS
            # A vector that runs past its band's end is overwritten by the next band, or lies in the margin.
            for here in range(served[band] + LANES, served[band + 1] + LANES, LANES):
                contrasts = contrasts_at(rows, shared, k, here, level)
                for j in range(TERMS):
                    reals(terms, j, here)[0] = term(c, start + j * COEFFICIENTS, contrasts)
                reals(rows, k, LOG_VARIANCE, here)[0] = reals(shared, LOG_AVERAGE, here)[0] + level
        for first in range(0, tiles, GROUP):
            at = group(first, tiles, GROUP)
            mask = sigmoid(reals(terms, 0, LANES)[at]) * sigmoid(reals(terms, 1, LANES)[at])
            reals(rows, k, LOG_MASK, LANES)[at] = log_mask = log(MASK_FLOOR + (1 - MASK_FLOOR) * mask)
            variance = exp(reals(terms, 2, LANES)[at]) + exp(reals(terms, 3, LANES)[at])
            learned = reals(rows, k, LOG_VARIANCE, LANES)[at] + log(variance)
            log_blind = reals(results, 0, k)[at]
            reals(rows, k, LOG_VARIANCE, LANES)[at], reals(rows, k, LOG_BLIND, LANES)[at] = learned, log_blind
            reals(results, 0, k)[at] = exp(of_network * learned + of_blind * log_blind)
            reals(results, 1, k)[at] = exp(of_mask * log_mask)


@lean_kernel
def learned(powers: np.ndarray, elapsed: float, model: LearnedArrays, results: np.ndarray) -> None:
    """From the rows of a `Frame` in `powers` to `results` (2, sources, bins): the variances and the masks."""
    log_variances(powers, elapsed, model.blind, results)
    _describe_bins(powers, model.memory.past, model.by_talker, model.shared)
    _describe_bands(model, elapsed)
    run_network(model.weights, model.memory.wide, model.memory.narrow, model.activations)
    _apply(model, elapsed, results)


@lean_kernel
def run_learned(x: np.ndarray, y: np.ndarray, state: RoomState, settings: Settings, work: Work, model: Any) -> None:
    """Whole hops `x` (sensors, time) to `y` (sources, time), with the learned source model."""
    start = int(np.intp(0))
    hop = len(work.block.frame) - state.samples.shape[1]
    choose_storage(model.weights, x.shape[1] // hop)
    while start < x.shape[1]:
        frames = stft.analyse(x, start, state.samples, work.block)
        for t in range(frames):
            if observe(t, state, settings, work):
                learned(work.powers, state.age[0] * settings.period, model, work.results)
                adapt(t, state, settings, work)
        start = stft.synthesise(work.block, frames, state.unfinished, y, start)
