"""The tail predictor for one tile of bins. Arguments are pointers to lanes."""

from typing import Any

from torchbss.core.compiling import routine
from torchbss.core.lanes import abs2, conj, minimum, zero


@routine
def dot(a: Any, b: Any, count: int) -> Any:
    total = zero(a)
    for i in range(count):
        total += a[i] * b[i]
    return total


@routine
def condition_on(factor: Any, scale: Any, x: Any, count: int, noise: Any, prior: Any, growth: float, gain: Any) -> Any:
    """Let d grow, then do Bierman's update in place. Leaves P x in `gain`, and returns 1 / α.

    Columns go in pairs, which halves the loads of `x` and the loads and stores of `gain`.
    """
    alpha, inverse, left = noise, 1 / noise, factor
    for j in range(0, count, 2):
        right = left + j
        paired = j + 1 < count
        f0 = x[j]
        if paired:
            f1 = x[j + 1] + conj(right[j]) * x[j]
            for i in range(j):
                f0 += conj(left[i]) * x[i]
                f1 += conj(right[i]) * x[i]
        else:
            for i in range(j):
                f0 += conj(left[i]) * x[i]
        v0, pull0, alpha, inverse = _condition_column(scale + j, f0, prior[j], growth, alpha, inverse)
        if paired:
            v1, pull1, alpha, inverse = _condition_column(scale + j + 1, f1, prior[j + 1], growth, alpha, inverse)
            for i in range(j):
                u0, u1, partial = left[i], right[i], gain[i]
                left[i] = u0 - partial * pull0
                partial += u0 * v0
                right[i] = u1 - partial * pull1
                gain[i] = partial + u1 * v1
            gain[j], gain[j + 1] = v0 + right[j] * v1, v1
            right[j] -= v0 * pull1
        else:
            for i in range(j):
                u0, partial = left[i], gain[i]
                left[i] = u0 - partial * pull0
                gain[i] = partial + u0 * v0
            gain[j] = v0
        left = right + j + 1
    return inverse


@routine
def _condition_column(scale: Any, f: Any, prior: Any, growth: float, alpha: Any, inverse: Any) -> Any:
    d = minimum(scale[0] * growth, prior)
    grown = alpha + d * abs2(f)
    grown_inverse = 1 / grown
    scale[0] = d * (alpha * grown_inverse)
    return d * f, conj(f) * inverse, grown, grown_inverse
