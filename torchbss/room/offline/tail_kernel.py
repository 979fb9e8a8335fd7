"""The batch tail predictor, compiled."""

from typing import Any

import numpy as np

from torchbss.core.compiling import kernel, routine
from torchbss.core.lanes import LANES, complexes, conj, from_pairs, reals, scratch, to_pairs, zero
from torchbss.room.kernel.demixer import solve_loaded, triangle
from torchbss.room.kernel.tail import dot
from torchbss.room.settings import DELAY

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
def remove_tail(u: np.ndarray, weights: np.ndarray, precision: np.ndarray, work: np.ndarray) -> None:
    """u ← u - C x for spectra (frames, sensors, bins), with C from weighted and regularised least squares.

    `work` is zeros of (`work_size`, 2, LANES).
    """
    frames, sensors, regressors = len(u), u.shape[1], len(precision)
    lead = regressors + (DELAY - 1) * sensors  # from a frame's oldest regressor to the frame itself
    covariance = complexes(work)
    cross = covariance + triangle(regressors)
    factor = cross + sensors * regressors
    series = factor + triangle(regressors)
    weighted = scratch(series, _FRAMES_A_PASS)
    for tile in range(weights.shape[1] // LANES):
        for t in range(frames):
            for m in range(sensors):
                series[lead + t * sensors + m] = from_pairs(complexes(u, t, m)[tile])
        for i in range(triangle(regressors) + sensors * regressors):
            covariance[i] = 0
        for start in range(0, frames, _FRAMES_A_PASS):
            count, x = min(_FRAMES_A_PASS, frames - start), series + start * sensors
            for i in range(regressors + sensors):
                m = i - regressors
                for t in range(count):
                    weighted[t] = reals(weights, start + t)[tile] * conj(x[t * sensors + (i if m < 0 else lead + m)])
                row = covariance + triangle(i) if m < 0 else cross + m * regressors
                _add_row(row, weighted, x, count, sensors, min(i + 1, regressors))
        for i in range(regressors):
            covariance[triangle(i) + i] += precision[i]
        for i in range(sensors * regressors):
            cross[i] = conj(cross[i])
        for m in range(sensors):
            solve_loaded(covariance, cross + m * regressors, regressors, factor)
        for t in range(frames):
            for m in range(sensors):
                predicted = dot(cross + m * regressors, series + t * sensors, regressors)
                complexes(u, t, m)[tile] = to_pairs(series[lead + t * sensors + m] - predicted)


def work_size(frames: int, sensors: int, regressors: int) -> int:
    return regressors * (regressors + 2 + sensors) + (frames + DELAY) * sensors + 4
