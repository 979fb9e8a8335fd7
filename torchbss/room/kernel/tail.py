"""The tail predictor for one tile of bins. Arguments are pointers to lanes."""

from typing import Any

import numpy as np

from torchbss.core.jit.compiling import inlined, routine
from torchbss.core.jit.lanes import (
    ABREAST,
    abs2,
    conj,
    group,
    imag,
    minimum,
    multiply_add,
    prefetch,
    real,
    times_i,
    zero,
)

_AHEAD = 40 // ABREAST  # entries of U. All tiles together outgrow the second-level cache.


@inlined
def abreast(taps: np.ndarray, first: int) -> Any:
    """The tiles from `first` on that fill a register, as far as they have equally many `taps`."""
    alike = first + 1 < len(taps) and taps[first + 1] == taps[first]
    return group(first, first + 1 + alike, ABREAST)


@inlined
def dot(a: Any, b: Any, count: int) -> Any:
    by_real, by_imaginary = zero(a), zero(a)  # apart, so that no sum waits for another
    for i in range(count):
        by_real += real(a[i]) * b[i]
        by_imaginary += imag(a[i]) * b[i]
    return by_real + times_i(by_imaginary)


@routine
def condition_on(factor: Any, scale: Any, x: Any, count: int, noise: Any, prior: Any, growth: float, gain: Any) -> Any:
    """Let d grow, then do Bierman's update in place. Leaves P x in `gain`, and returns 1 / α.

    Columns go in pairs, which halves the loads of `x` and the loads and stores of `gain`. A pair is updated after
    the next one is measured, so that its divisions are long done.
    """
    alpha, inverse, first = noise, 1 / noise, count & 1
    if first:
        gain[0], _, alpha, inverse = _condition_column(scale, x[0], prior[0], growth, alpha, inverse)
    v0 = pull0 = v1 = pull1 = zero(x)
    for j in range(first, count + 1, 2):
        waiting = v0, pull0, v1, pull1
        if j < count:
            f0, f1 = _measure_pair(factor + (j * (j - 1) >> 1), x, j)
            v0, pull0, alpha, inverse = _condition_column(scale + j, f0, prior[j], growth, alpha, inverse)
            v1, pull1, alpha, inverse = _condition_column(scale + j + 1, f1, prior[j + 1], growth, alpha, inverse)
        if j > first:
            _update_pair(factor + ((j - 2) * (j - 3) >> 1), gain, j - 2, waiting)
    return inverse


@inlined
def _measure_pair(left: Any, x: Any, j: int) -> Any:
    """Entries j and j + 1 of Uᴴ x."""
    right = left + j
    a0, a1, b0, b1 = x[j], x[j + 1] + conj(right[j]) * x[j], zero(x), zero(x)
    for i in range(j):
        a0, b0 = a0 + real(left[i]) * x[i], b0 + imag(left[i]) * x[i]
        a1, b1 = a1 + real(right[i]) * x[i], b1 + imag(right[i]) * x[i]
    return a0 - times_i(b0), a1 - times_i(b1)


@inlined
def _condition_column(scale: Any, f: Any, prior: Any, growth: float, alpha: Any, inverse: Any) -> Any:
    d = minimum(scale[0] * growth, prior)
    grown = alpha + d * abs2(f)
    grown_inverse = 1 / grown
    scale[0] = d * (alpha * grown_inverse)
    return d * f, conj(f) * (0 - inverse), grown, grown_inverse


@inlined
def _update_pair(left: Any, gain: Any, j: int, steps: Any) -> None:
    v0, pull0, v1, pull1 = steps
    right, coming = left + j, left + (4 * j + _AHEAD)
    for i in range(j):
        prefetch(coming + 2 * i)
        prefetch(coming + (2 * i + 1))
        u0, u1, partial = left[i], right[i], gain[i]
        left[i] = multiply_add(partial, pull0, u0)
        partial = multiply_add(u0, v0, partial)
        right[i] = multiply_add(partial, pull1, u1)
        gain[i] = multiply_add(u1, v1, partial)
    gain[j], gain[j + 1] = multiply_add(right[j], v1, v0), v1
    right[j] = multiply_add(v0, pull1, right[j])
