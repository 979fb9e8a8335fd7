"""`backend.regress`, compiled. Frame t's regressors start at series[t · channels], after `oldest` frames of zeros."""

from typing import Any

import numpy as np
from torch import Tensor

from torchbss.core.jit.compiling import kernel, routine
from torchbss.core.jit.lanes import (
    ABREAST,
    LANES,
    complexes,
    conj,
    from_pairs,
    group,
    multiply_add,
    reals,
    scratch,
    to_pairs,
    vectors,
    zero,
)
from torchbss.room.kernel.demixer import solve_loaded, triangle
from torchbss.room.tiles import empty_spectra, with_gaps

_PASS = 48  # frames that stay in the first-level cache


def regress(inputs: Tensor, targets: Tensor, weights: Tensor, precision: Tensor, oldest: int) -> Tensor:
    (_, frames, channels, _), outputs, regressors = inputs.shape, targets.shape[2], precision.shape[1]
    padded = oldest + frames + _PASS + 2 * (regressors // channels + 2)  # room for whole passes
    shapes = (padded, channels, 2), (outputs, padded, 2), (padded,), (regressors + outputs, regressors, 2)
    work = tuple(weights.new_zeros(*shape, ABREAST * LANES).numpy() for shape in shapes)
    weight, prior = (tensor[0].contiguous().numpy() for tensor in (weights, precision))
    fitted = empty_spectra(targets.shape, targets.dtype)
    _regress(with_gaps(inputs), with_gaps(targets), weight, prior, oldest, work, with_gaps(fitted))
    return fitted


@routine
def _add_covariance(series: Any, weights: Any, channels: int, taps: int, sums: Any) -> None:
    """Add one pass to the lower triangle of Σₜ weightₜ conj(xₜ) xₜᵀ.

    Entries whose taps are equally far apart sum the same products under shifted weights. A real weight times a
    shared product costs half as much as a complex product for each entry.
    """
    width, pairs = channels * taps, channels * channels
    products, places = scratch(series, 4 * _PASS), np.empty(4, np.intp)
    for apart in range(taps):
        for first in range(0, pairs, 4):
            for n in range(4):
                i, j = divmod(min(first + n, pairs - 1), channels)
                later, earlier = series + (apart * channels + i), series + j
                places[n] = (apart * channels + i) * width + j
                for t in range(_PASS):
                    products[4 * t + n] = conj(later[t * channels]) * earlier[t * channels]
            for tap in range(taps - apart):
                entry, shifted = sums + tap * channels * (width + 1), weights + (-tap)
                a = b = c = d = zero(sums)
                for t in range(_PASS):
                    weight, four = shifted[t], products + 4 * t
                    a += weight * four[0]
                    b += weight * four[1]
                    c += weight * four[2]
                    d += weight * four[3]
                for n, value in enumerate((a, b, c, d)):
                    if first + n < pairs:
                        entry[places[n]] += value


@routine
def _four_sums(factors: Any, values: Any, count: int, stride: int, apart: int) -> Any:
    """Σᵢ conj(factors[i]) values[i · stride + n · apart] for n from 0 to 3."""
    a = b = c = d = zero(values)
    for i in range(count):
        factor, four = conj(factors[i]), values + i * stride
        a, b = multiply_add(factor, four[0], a), multiply_add(factor, four[apart], b)
        c, d = multiply_add(factor, four[2 * apart], c), multiply_add(factor, four[3 * apart], d)
    return a, b, c, d


@kernel
def _regress(inputs: Any, targets: Any, weights: Any, precision: Any, oldest: int, work: Any, fitted: Any) -> None:
    """`work` holds zeros for the series, the weighted targets, the weights and the sums, of `ABREAST` tiles."""
    frames, channels, outputs, regressors = len(inputs), inputs.shape[1], targets.shape[1], len(precision)
    taps = regressors // channels
    series, wanted, sums = vectors(complexes(work[0])), vectors(complexes(work[1])), vectors(complexes(work[3]))
    weight, padded, tiles = vectors(reals(work[2], taps)), len(work[2]), weights.shape[1] // LANES
    for first in range(0, tiles, ABREAST):
        tile = group(first, tiles, ABREAST)
        for t in range(frames):
            weight[t] = reals(weights, t)[tile]
            for m in range(channels):
                series[(oldest + t) * channels + m] = from_pairs(complexes(inputs, t, m)[tile])
            for m in range(outputs):
                wanted[m * padded + t] = weight[t] * from_pairs(complexes(targets, t, m)[tile])
        for i in range((regressors + outputs) * regressors):
            sums[i] = 0
        for start in range(0, frames + taps, _PASS):
            if not work[2][start : start + taps + _PASS].any():
                continue  # no frame of this pass has weight
            x = series + start * channels
            _add_covariance(x, weight + start, channels, taps, sums)
            for m in range(outputs):
                row = sums + (regressors + m) * regressors
                for i in range(0, regressors, 4):
                    four = _four_sums(wanted + (m * padded + start), x + i, _PASS, channels, 1)
                    for n in range(min(4, regressors - i)):
                        row[i + n] += four[n]
        for i in range(regressors):  # The square becomes a triangle, conjugated as the outputs' rows are.
            for j in range(i + 1):
                sums[triangle(i) + j] = conj(sums[i * regressors + j])
            sums[triangle(i) + i] += precision[i]
        solve_loaded(sums, sums + regressors * regressors, regressors, sums, outputs, True)
        for t in range(0, frames, 4):
            for m in range(outputs):
                four = _four_sums(sums + (regressors + m) * regressors, series + t * channels, regressors, 1, channels)
                for n in range(min(4, frames - t)):
                    complexes(fitted, t + n, m)[tile] = to_pairs(four[n])
