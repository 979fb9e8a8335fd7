"""Iterative projection for one tile of bins, and its covariances. Hermitian matrices are lower triangles by rows."""

import math
from typing import Any

import numpy as np

from torchbss.core.jit.compiling import inlined, routine
from torchbss.core.jit.lane_math import sqrt
from torchbss.core.jit.lanes import LANES, abs2, conj, maximum, multiply_add, real, reals, scratch, zero
from torchbss.room.demixer import MIXTURE_LOADING
from torchbss.room.settings import CAUSAL, LEAST_LOADING, LOADING


@inlined
def triangle(size: int) -> int:
    return size * (size + 1) >> 1


@inlined
def inner(a: Any, b: Any, count: int) -> Any:
    """aᴴ b"""
    total = zero(a)
    for i in range(count):
        total = multiply_add(conj(a[i]), b[i], total)
    return total


@inlined
def outer(z: Any, size: int, product: Any) -> None:
    """z zᴴ"""
    for i in range(size):
        for j in range(i):
            product[triangle(i) + j] = z[i] * conj(z[j])
        product[triangle(i) + i] = abs2(z[i])  # a fused product would leave its rounding in the imaginary part


@inlined
def accumulate(covariance: Any, news: Any, entries: int, keep: float, weight: Any) -> None:
    """V ← keep V + (1 - keep) weight z zᴴ, where `news` holds z zᴴ."""
    share = weight * (1 - keep)
    for i in range(entries):
        covariance[i] = keep * covariance[i] + share * news[i]


@routine
def smooth_over_bins(covariances: np.ndarray, elapsed: float, row: np.ndarray) -> None:
    """Mix each bin of the tiles `covariances` with its neighbours. `row` has room for the bins and two more."""
    if elapsed >= CAUSAL.smoothing_end:
        return
    tiles, share = len(covariances), CAUSAL.smoothing_share * math.exp(-elapsed / CAUSAL.smoothing_span)
    for entry in range(2 * covariances.shape[1]):
        for tile in range(tiles):
            reals(row, 1)[tile] = reals(covariances, tile)[entry]
        row[0], row[tiles * LANES + 1] = row[1], row[tiles * LANES]
        for tile in range(tiles):
            own = reals(row, 1)[tile]
            reals(covariances, tile)[entry] = own + share * ((reals(row, 0)[tile] - own) + (reals(row, 2)[tile] - own))


@inlined
def multiply_loaded(matrix: Any, w: Any, size: int, product: Any, loading: float = LOADING) -> None:
    for i in range(size):
        row = matrix + triangle(i)
        total = (real(row[i]) * (1 + loading) + LEAST_LOADING) * w[i]
        for j in range(i):
            total = multiply_add(row[j], w[j], total)
            product[j] = multiply_add(conj(row[j]), w[i], product[j])
        product[i] = total


@routine
def solve_loaded(matrix: Any, sides: Any, size: int, factor: Any, count: int = 1, fading: bool = False) -> None:
    """b ← (V + loading)⁻¹ b by Cholesky's method, for the `count` vectors b that follow each other in `sides`.

    `factor` may be `matrix` itself. Its diagonal holds reciprocals. In exact arithmetic a pivot is at least the
    loading. One that rounding has taken lower, as a steady tone can, is raised, or with `fading` its unknown fades out.
    """
    for i in range(size):
        source, row = matrix + triangle(i), factor + triangle(i)
        loading = LOADING * real(source[i]) + LEAST_LOADING
        pivot = real(source[i]) + loading
        for j in range(i):
            above = factor + triangle(j)
            entry = (source[j] - inner(above, row, j)) * real(above[j])
            row[j] = entry
            pivot -= abs2(entry)
        raised = maximum(pivot, maximum(0.5 * loading, LEAST_LOADING))
        reciprocal = sqrt(maximum(pivot, 0)) / raised if fading else 1 / sqrt(raised)
        row[i] = reciprocal
        for n in range(count):
            b = sides + n * size
            forward = b[i]
            for j in range(i):
                forward -= row[j] * b[j]
            b[i] = forward * reciprocal
    for n in range(count):
        for i in range(size - 1, -1, -1):
            row, b = factor + triangle(i), sides + n * size
            solved = b[i] * real(row[i])
            b[i] = solved
            for j in range(i):
                b[j] -= conj(row[j]) * solved


@inlined
def _solve(matrix: Any, b: Any, size: int, factor: Any) -> None:
    """`solve_loaded`, with Cramer's rule for two unknowns: one division in place of two and two roots in a row."""
    if size != 2:
        solve_loaded(matrix, b, size, factor)
        return
    first = real(matrix[0]) * (1 + LOADING) + LEAST_LOADING
    second = real(matrix[2]) * (1 + LOADING) + LEAST_LOADING
    both, across = first * second, matrix[1]
    inverse = 1 / maximum(both - abs2(across), LOADING * both)
    b[0], b[1] = (second * b[0] - conj(across) * b[1]) * inverse, (first * b[1] - across * b[0]) * inverse


@inlined
def fill_gram(filters: Any, mixture: Any, sensors: int, sources: int, cross: Any, gram: Any) -> None:
    """H = Φ W into `cross`, and G = Wᴴ H into `gram`."""
    for k in range(sources):
        multiply_loaded(mixture, filters + k * sensors, sensors, cross + k * sensors, MIXTURE_LOADING)
        for j in range(k + 1):
            gram[triangle(k) + j] = inner(filters + k * sensors, cross + j * sensors, sensors)


@inlined
def steer(k: int, cross: Any, gram: Any, sensors: int, sources: int, factor: Any, c: Any, steering: Any) -> None:
    """c = G⁻¹ eₖ, and talker k's `steering` H c."""
    for j in range(sources):
        c[j] = j == k
    _solve(gram, c, sources, factor)
    for m in range(sensors):
        total = zero(cross)
        for j in range(sources):
            total = multiply_add(cross[j * sensors + m], c[j], total)
        steering[m] = total


@routine
def project(filters: Any, covariances: Any, projection: Any, sensors: int, sources: int, reference: int) -> None:
    """One sweep over `filters` in place. Leaves the steering's row at `reference` in `projection`."""
    if sensors == 2 and sources == 2:
        _sweep(filters, covariances, projection, 2, 2, reference)
    else:
        _sweep(filters, covariances, projection, sensors, sources, reference)


@inlined
def _sweep(filters: Any, covariances: Any, projection: Any, sensors: int, sources: int, reference: int) -> None:
    cross, steering, c = scratch(filters, sources * sensors), scratch(filters, sensors), scratch(filters, sources)
    gram, factor = scratch(filters, triangle(sources)), scratch(filters, triangle(sensors))
    mixture = covariances + sources * triangle(sensors)
    fill_gram(filters, mixture, sensors, sources, cross, gram)

    for k in range(sources):
        steer(k, cross, gram, sensors, sources, factor, c, steering)
        _solve(covariances + k * triangle(sensors), steering, sensors, factor)

        w, image = filters + k * sensors, cross + k * sensors
        multiply_loaded(mixture, steering, sensors, image, MIXTURE_LOADING)
        power = real(inner(steering, image, sensors))
        scale = 1 / sqrt(maximum(power, 0 - power))
        for m in range(sensors):
            w[m] = steering[m] * scale
            image[m] *= scale
        for j in range(sources):
            row, column = max(j, k), min(j, k)
            gram[triangle(row) + column] = inner(filters + row * sensors, cross + column * sensors, sensors)

    for k in range(sources):
        c[k] = conj(cross[k * sensors + reference])
    _solve(gram, c, sources, factor)
    for k in range(sources):
        projection[k] = conj(c[k])
