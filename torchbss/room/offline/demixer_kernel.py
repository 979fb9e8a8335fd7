"""The loops of `plain.Segments`, compiled. Spectra are (frames, channels, bins), the rest (segments, tiles, ...)."""

import numpy as np

from torchbss.core.compiling import kernel, routine
from torchbss.core.lane_math import log
from torchbss.core.lanes import LANES, abs2, complexes, conj, from_pairs, maximum, real, reals, scratch, to_pairs, zero
from torchbss.room.kernel import demixer
from torchbss.room.kernel.demixer import inner, multiply_loaded, solve_loaded, triangle
from torchbss.room.kernel.source_model import blind
from torchbss.room.settings import SILENCE


@routine
def _demix(z: np.ndarray, filters: np.ndarray, projection: np.ndarray, y: np.ndarray) -> None:
    """One frame."""
    sensors, heard = len(z), scratch(complexes(z), len(z))
    for tile in range(len(filters)):
        for m in range(sensors):
            heard[m] = from_pairs(complexes(z, m)[tile])
        for k in range(len(y)):
            output = inner(complexes(filters, tile, k * sensors), heard, sensors) * complexes(projection, tile)[k]
            complexes(y, k)[tile] = to_pairs(output)


@kernel
def demix(z: np.ndarray, filters: np.ndarray, projection: np.ndarray, size: int, y: np.ndarray) -> None:
    for t in range(len(z)):
        _demix(z[t], filters[t // size], projection[t // size], y[t])


@routine
def _sum_segment(z: np.ndarray, variances: np.ndarray, compression: np.ndarray, covariances: np.ndarray) -> None:
    count, sensors, sources = len(z), z.shape[1], variances.shape[2]
    heard, products = scratch(complexes(z), sensors * count), scratch(complexes(z), count)
    weights = scratch(reals(variances), (sources + 1) * count)
    for t in range(count):
        weights[sources * count + t] = compression[t]
    for tile in range(len(covariances)):
        for t in range(count):
            for m in range(sensors):
                heard[m * count + t] = from_pairs(complexes(z, t, m)[tile])
            for k in range(sources):
                weights[k * count + t] = 1 / reals(variances, t, 0, k)[tile]
        for i in range(sensors):
            for j in range(i + 1):
                for t in range(count):
                    products[t] = heard[i * count + t] * conj(heard[j * count + t])
                for k in range(sources + 1):
                    entry = zero(heard)
                    for t in range(count):
                        entry += weights[k * count + t] * products[t]
                    complexes(covariances, tile, k * triangle(sensors) + triangle(i))[j] = entry


@kernel
def sum_covariances(
    z: np.ndarray,
    given: np.ndarray,
    filters: np.ndarray,
    projection: np.ndarray,
    compression: np.ndarray,
    elapsed: float,
    speech_weights: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    covariances: np.ndarray,
) -> None:
    """The talkers' power is `given` (frames, sources, bins), or if that is empty, comes from the demixer."""
    y, powers, whitened, variances = work
    size, sources = len(variances), len(y)
    for segment in range(len(covariances)):
        start, end = segment * size, min(len(z), (segment + 1) * size)
        for t in range(start, end):
            if not len(given):
                _demix(z[t], filters[segment], projection[segment], y)
            for k in range(sources):
                for tile in range(powers.shape[1] // LANES):
                    power = reals(given, t, k)[tile] if len(given) else abs2(from_pairs(complexes(y, k)[tile]))
                    reals(powers, k)[tile] = power
            blind(powers, elapsed, speech_weights, whitened, variances[t - start])
        _sum_segment(z[start:end], variances, compression[start:end], covariances[segment])


@kernel
def project(filters: np.ndarray, covariances: np.ndarray, projection: np.ndarray, sweeps: int) -> None:
    sources = projection.shape[2]
    for segment in range(len(filters)):
        for tile in range(filters.shape[1]):
            w, gains = complexes(filters, segment, tile), complexes(projection, segment, tile)
            for _ in range(sweeps):
                demixer.project(
                    w, complexes(covariances, segment, tile), gains, filters.shape[2] // sources, sources, 0
                )


@kernel
def misfit(filters: np.ndarray, covariances: np.ndarray, sources: int, result: np.ndarray) -> None:
    sensors, like = filters.shape[2] // sources, complexes(filters)
    image, unused = scratch(like, sensors), scratch(like, sources)
    gram, factor = scratch(like, triangle(sources)), scratch(like, triangle(sources))
    for segment in range(len(filters)):
        for tile in range(filters.shape[1]):
            w, matrices = complexes(filters, segment, tile), complexes(covariances, segment, tile)
            cost = zero(reals(result))
            for k in range(sources):
                multiply_loaded(matrices + k * triangle(sensors), w + k * sensors, sensors, image)
                cost += log(maximum(real(inner(w + k * sensors, image, sensors)), SILENCE))
                multiply_loaded(matrices + sources * triangle(sensors), w + k * sensors, sensors, image)
                for j in range(k + 1):
                    gram[triangle(k) + j] = inner(image, w + j * sensors, sensors)
                unused[k] = 0
            solve_loaded(gram, unused, sources, factor)
            for k in range(sources):
                cost += 2 * log(real(factor[triangle(k) + k]))
            reals(result, segment)[tile] = cost
