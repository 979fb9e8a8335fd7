"""The least work that a frame of `Separator` takes, what this core can do, and what the compiler made of the loops."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numba import njit, typeof, types

from torchbss import Separator
from torchbss.benchmark.timing import cpu_seconds
from torchbss.core.jit.lanes import ABREAST, GROUP, LANES, Lanes, Pointer, reals, vectors
from torchbss.room import stft
from torchbss.room.kernel import blind, demixer, tail
from torchbss.room.kernel.learned_network import BAND
from torchbss.room.models.features import BANDS
from torchbss.room.models.network import Dense, Network
from torchbss.room.settings import DELAY
from torchbss.room.tail import taps_by_tile

_ARITHMETIC = re.compile(r"\bv?(?:add|sub|mul|div|sqrt|min|max|fn?m(?:add|sub)\d+)([ps])[sd]\b")  # packed or scalar
_VECTOR = ABREAST * LANES
_CHAINS = 10  # independent sums, enough to fill two units that take 5 cycles each


class Work(NamedTuple):
    multiply_adds: float  # real ones; a complex one is four
    state_bytes: int  # each is read and written once


def work_of_a_frame(layer: Separator) -> Work:
    """The matrix products and FFTs. Left out are the network's features, the levels, and all divisions and roots."""
    m, k, bins = layer.sensors, layer.sources, stft.bins_for(layer._hop)
    n = m * taps_by_tile(bins, layer._settings).repeat(LANES)
    factor, triangle = n * (n - 1) // 2, m * (m + 1) // 2
    predictor = 12 * factor + 8 * m * n  # Uᴴ x, U's update and P x; C x and C's update
    covariances = (4 + 2 * (k + 1)) * triangle
    sweep = 4 * k * (2 * m * m + (m**3 - m) // 6 + m * (m - 1) + 2 * k * m)  # Φ w twice, Cholesky, solving, Wᴴ Φ W
    ffts = (m + k) * 2 * bins * math.log2(bins)
    sizes = [each.weight.numel() for each in Network().children() if isinstance(each, Dense)]
    network = k * (sum(sizes[:BAND]) + BANDS * sum(sizes[BAND:]))
    complex_entries = factor + m * n + m * (layer._settings.taps + DELAY - 1) + (k + 1) * triangle + k * (m + 1)
    return Work((predictor + covariances + sweep).sum() + ffts + network, int((8 * complex_entries + 4 * n).sum()))


@njit
def _multiply_add(values: np.ndarray, rounds: int) -> None:
    p = vectors(reals(values))
    a, b, c, d, e, f, g, h, i, j, u, v = p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8], p[9], p[10], p[11]
    for _ in range(rounds):
        a, b, c, d, e = a * u + v, b * u + v, c * u + v, d * u + v, e * u + v
        f, g, h, i, j = f * u + v, g * u + v, h * u + v, i * u + v, j * u + v
    p[0] = a + b + c + d + e + f + g + h + i + j


@njit
def _sweep(values: np.ndarray, rounds: int) -> None:
    for _ in range(rounds):
        for i in range(len(values) // _VECTOR):
            vectors(reals(values))[i] += 1


def _least_seconds(run: Callable[[np.ndarray, int], None], values: np.ndarray, rounds: int) -> float:
    return cpu_seconds([partial(run, values, rounds)], 20).min() / rounds


def peak_multiply_adds() -> float:
    """A second, in float32, from registers."""
    return _CHAINS * _VECTOR / _least_seconds(_multiply_add, np.full(12 * _VECTOR, 0.5, np.float32), 2_000_000)


def sweep_seconds(size: int) -> float:
    """The time to read and write `size` bytes, from whichever cache holds that many."""
    return _least_seconds(_sweep, torch.zeros(size // 4).numpy(), 20)


def arithmetic_instructions() -> dict[str, tuple[int, int]]:
    """The vector and the scalar instructions on floats in the x86 assembly of the three largest parts."""

    def in_state(tiles: int, is_complex: bool = True) -> Pointer:
        return Pointer(Lanes(types.float32, is_complex, tiles * LANES), tiles)

    scale, filters, whole = in_state(ABREAST, False), in_state(GROUP), types.intp
    vector, covariances = Pointer(in_state(ABREAST).item), Pointer(filters.item)
    one, two, three = (typeof(np.empty((1,) * axes, np.float32)) for axes in (1, 2, 3))
    filtering = in_state(ABREAST), scale, vector, whole, scale.item, Pointer(scale.item), types.float64, vector
    arrays = types.NamedTuple([one, two], blind.BlindArrays)
    parts = {
        "tail predictor": (tail.condition_on, filtering),
        "demixer": (demixer.project, (filters, covariances, filters, whole, whole, whole)),
        "blind source model": (blind.log_variances, (two, types.float64, arrays, three)),
    }
    counts = {}
    for name, (routine, signature) in parts.items():
        routine.compile(signature)
        kinds = _ARITHMETIC.findall(routine.inspect_asm(signature))
        counts[name] = kinds.count("p"), kinds.count("s")
    return counts
