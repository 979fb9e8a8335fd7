"""Iterative projection for one tile of bins. Hermitian matrices are lower triangles by rows."""

from typing import Any

from torchbss.core.compiling import routine
from torchbss.core.lane_math import sqrt
from torchbss.core.lanes import abs2, conj, maximum, real, scratch, zero
from torchbss.room.settings import LEAST_LOADING, LOADING


@routine
def triangle(size: int) -> int:
    return size * (size + 1) >> 1


@routine
def inner(a: Any, b: Any, count: int) -> Any:
    """aᴴ b"""
    total = zero(a)
    for i in range(count):
        total += conj(a[i]) * b[i]
    return total


@routine
def accumulate(covariance: Any, z: Any, size: int, keep: float, weight: Any) -> None:
    """V ← keep V + weight z zᴴ"""
    for i in range(size):
        row, weighted = covariance + triangle(i), weight * z[i]
        for j in range(i + 1):
            row[j] = keep * row[j] + weighted * conj(z[j])


@routine
def multiply_loaded(matrix: Any, w: Any, size: int, product: Any) -> None:
    for i in range(size):
        row = matrix + triangle(i)
        total = (real(row[i]) * (1 + LOADING) + LEAST_LOADING) * w[i]
        for j in range(i):
            total += row[j] * w[j]
            product[j] += conj(row[j]) * w[i]
        product[i] = total


@routine
def solve_loaded(matrix: Any, b: Any, size: int, factor: Any) -> None:
    """b ← (V + loading)⁻¹ b by Cholesky's method. The diagonal of `factor` holds reciprocals."""
    for i in range(size):
        source, row = matrix + triangle(i), factor + triangle(i)
        loading = LOADING * real(source[i]) + LEAST_LOADING
        pivot, forward = real(source[i]) + loading, b[i]
        for j in range(i):
            above = factor + triangle(j)
            entry = (source[j] - inner(above, row, j)) * real(above[j])
            row[j] = entry
            pivot -= abs2(entry)
            forward -= entry * b[j]
        # In exact arithmetic the pivot is at least the loading.
        reciprocal = 1 / sqrt(maximum(pivot, maximum(0.5 * loading, LEAST_LOADING)))
        row[i], b[i] = reciprocal, forward * reciprocal
    for i in range(size - 1, -1, -1):
        row = factor + triangle(i)
        solved = b[i] * real(row[i])
        b[i] = solved
        for j in range(i):
            b[j] -= conj(row[j]) * solved


@routine
def project(filters: Any, covariances: Any, projection: Any, sensors: int, sources: int, reference: int) -> None:
    """One sweep over `filters` in place. Leaves the steering's row at `reference` in `projection`."""
    heard, steering = scratch(filters, sources * sensors), scratch(filters, sensors)
    gram, factor = scratch(filters, triangle(sources)), scratch(filters, triangle(sensors))
    mixture = covariances + sources * triangle(sensors)
    for k in range(sources):
        multiply_loaded(mixture, filters + k * sensors, sensors, heard + k * sensors)
        for j in range(k + 1):
            gram[triangle(k) + j] = inner(filters + k * sensors, heard + j * sensors, sensors)

    for k in range(sources):
        for j in range(sources):
            projection[j] = j == k
        solve_loaded(gram, projection, sources, factor)
        for m in range(sensors):
            total = zero(filters)
            for j in range(sources):
                total += heard[j * sensors + m] * projection[j]
            steering[m] = total
        solve_loaded(covariances + k * triangle(sensors), steering, sensors, factor)

        w, image = filters + k * sensors, heard + k * sensors
        multiply_loaded(mixture, steering, sensors, image)
        power = real(inner(steering, image, sensors))
        scale = 1 / sqrt(maximum(power, 0 - power))
        for m in range(sensors):
            w[m] = steering[m] * scale
            image[m] *= scale
        for j in range(sources):
            row, column = max(j, k), min(j, k)
            gram[triangle(row) + column] = inner(filters + row * sensors, heard + column * sensors, sensors)

    for k in range(sources):
        projection[k] = conj(heard[k * sensors + reference])
    solve_loaded(gram, projection, sources, factor)
    for k in range(sources):
        projection[k] = conj(projection[k])
