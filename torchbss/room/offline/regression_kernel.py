"""`plain.regress`, compiled."""

from typing import Any

import numpy as np

from torchbss.core.compiling import kernel, routine
from torchbss.core.lanes import LANES, complexes, conj, from_pairs, reals, scratch, to_pairs, zero
from torchbss.room.kernel.demixer import solve_loaded, triangle
from torchbss.room.kernel.tail import dot

_FRAMES_A_PASS = 48  # they stay in the first-level cache while every entry of the covariance is summed


@routine
def _add_row(row: Any, weighted: Any, frames: Any, count: int, stride: int, entries: int) -> None:
    """row[j] += Σₜ weighted[t] frames[t · stride + j], four entries at a time. Writes no further than `entries`."""
    for j in range(0, entries, 4):
        a = b = c = d = zero(row)
        x = frames + j
        for t in range(count):
            w = weighted[t]
            a += w * x[0]
            b += w * x[1]
            c += w * x[2]
            d += w * x[3]
            x = x + stride
        row[j] += a
        if j + 1 < entries:
            row[j + 1] += b
        if j + 2 < entries:
            row[j + 2] += c
        if j + 3 < entries:
            row[j + 3] += d


@kernel
def regress(
    inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, precision: np.ndarray, oldest: int, work: np.ndarray
) -> None:
    """Replace `targets` (frames, outputs, bins) by their fit from `inputs` (frames, channels, bins).

    `work` is zeros of (`work_size`, 2, LANES).
    """
    frames, channels, outputs, regressors = len(inputs), inputs.shape[1], targets.shape[1], len(precision)
    covariance = complexes(work)
    cross = covariance + triangle(regressors)
    factor = cross + outputs * regressors
    wanted = factor + triangle(regressors)
    series = wanted + frames * outputs  # frame t's regressors start at series[t · channels]
    weighted = scratch(series, _FRAMES_A_PASS)
    for tile in range(weights.shape[1] // LANES):
        for t in range(frames):
            for m in range(channels):
                series[(oldest + t) * channels + m] = from_pairs(complexes(inputs, t, m)[tile])
            for m in range(outputs):
                wanted[t * outputs + m] = from_pairs(complexes(targets, t, m)[tile])
        for i in range(triangle(regressors) + outputs * regressors):
            covariance[i] = 0
        for start in range(0, frames, _FRAMES_A_PASS):
            count, x = min(_FRAMES_A_PASS, frames - start), series + start * channels
            for i in range(regressors):
                for t in range(count):
                    weighted[t] = reals(weights, start + t)[tile] * conj(x[t * channels + i])
                _add_row(covariance + triangle(i), weighted, x, count, channels, i + 1)
            for m in range(outputs):
                for t in range(count):
                    weighted[t] = reals(weights, start + t)[tile] * conj(wanted[(start + t) * outputs + m])
                _add_row(cross + m * regressors, weighted, x, count, channels, regressors)
        for i in range(regressors):
            covariance[triangle(i) + i] += precision[i]
        for i in range(outputs * regressors):
            cross[i] = conj(cross[i])
        for m in range(outputs):
            solve_loaded(covariance, cross + m * regressors, regressors, factor)
        for t in range(frames):
            for m in range(outputs):
                complexes(targets, t, m)[tile] = to_pairs(
                    dot(cross + m * regressors, series + t * channels, regressors)
                )


def work_size(frames: int, channels: int, outputs: int, regressors: int, oldest: int) -> int:
    return regressors * (regressors + 2 + outputs) + frames * outputs + (frames + oldest) * channels + 4
