"""Q and R of highest likelihood for whole recordings."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

_FINEST = 4  # the search moves on a lattice with this many points a decade
_REACH = 4 * _FINEST


class Variances(NamedTuple):
    drift: float
    noise: float
    log_likelihood: float  # the sum of the log innovations probabilities


def maximize(log_likelihood: Callable[[float, float], float], drift: float, noise: float) -> Variances:
    """Climb from a first guess by compass search: Monte Carlo makes the likelihood too rough for a line search."""

    @cache
    def at(point: tuple[int, int]) -> Variances:
        tried = drift * 10 ** (point[0] / _FINEST), noise * 10 ** (point[1] / _FINEST)
        return Variances(*tried, log_likelihood(*tried))

    # The likelihood is flat in an R that is far too small, so R is first scanned in whole decades.
    best = max(((0, j) for j in range(-2 * _FINEST, _REACH, _FINEST)), key=lambda point: at(point).log_likelihood)
    stride = _FINEST // 2
    while stride:
        i, j = best
        around = [best, (i - stride, j), (i + stride, j), (i, j - stride), (i, j + stride)]
        best = max((p for p in around if max(map(abs, p)) <= _REACH), key=lambda point: at(point).log_likelihood)
        if best == (i, j):
            stride //= 2
    return at(best)
