"""The learned source model's network, for all talkers of one frame."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from torchbss.core.jit.compiling import inlined
from torchbss.core.jit.halves import halve, load_halves
from torchbss.core.jit.lane_math import exp
from torchbss.core.jit.lanes import ABREAST, LANES, aligned, maximum, minimum, reals, vectors
from torchbss.room.models.features import BANDS, CONTRASTS, FEATURES, START_UP_SPANS
from torchbss.room.models.network import CONTEXT, NARROW, SUMMARY, TERMS, WIDE

BLOCK = 32  # the outputs of every layer are a multiple of this
_VECTOR = ABREAST * LANES
SUMMARY_INPUTS = BANDS * FEATURES + len(START_UP_SPANS)
_SATURATION = 20.0  # a sigmoid that comes nearer to 0 would make denormal numbers, which are slow
LAYERS = SUMMARY_LAYER, WIDE_INPUT, WIDE_FEEDBACK, TO_CONTEXT, BAND, NARROW_INPUT, MERGE, TO_COEFFICIENTS = range(8)
_LARGE_LAYERS = BAND  # those before it
_FRAMES_WORTH_A_COPY = 32


class Weights(NamedTuple):
    """Each layer's weight (inputs, outputs) and bias, in the order of `Network`."""

    matrices: tuple[np.ndarray, ...]
    biases: tuple[np.ndarray, ...]
    halves: tuple[np.ndarray, ...]  # room for the first `_LARGE_LAYERS` matrices in float16
    halved: np.ndarray  # (1,), boolean: whether to read those


def weights_from(matrices: Iterable[np.ndarray], biases: Iterable[np.ndarray]) -> Weights:
    matrices = tuple(matrices)
    halves = tuple(aligned(np.dtype(np.uint16), *matrix.shape) for matrix in matrices[:_LARGE_LAYERS])
    return Weights(matrices, tuple(biases), halves, np.zeros(1, bool))


@inlined
def choose_storage(weights: Weights, frames: int) -> None:
    """Before a run of `frames`, copy the large layers to float16 if they fit it exactly, as those from a file do.

    Every frame fetches them from beyond the second-level cache, so half the size gives the same results sooner.
    """
    halved = frames >= _FRAMES_WORTH_A_COPY
    for layer in range(_LARGE_LAYERS):
        halved = halved and halve(weights.matrices[layer], weights.halves[layer])
    weights.halved[0] = halved


class Activations(NamedTuple):
    """What the layers take and give in one frame. Each is flat: `SIZES` values for one talker, then the next's."""

    features: Any
    summary: Any
    drive: Any
    last_wide: Any
    feedback: Any
    wide: Any
    context: Any
    joined: Any  # for each band: the features of the band below, its own, those above, and its context
    seen: Any
    narrow_drive: Any
    seen_and_narrow: Any
    merged: Any
    coefficients: Any


_BY_BAND = CONTEXT, 3 * FEATURES + CONTEXT, NARROW, 2 * NARROW, 2 * NARROW, NARROW, TERMS * (CONTRASTS + 1)
SIZES = Activations(SUMMARY_INPUTS, SUMMARY, 2 * WIDE, WIDE, 2 * WIDE, WIDE, *(BANDS * size for size in _BY_BAND))


@inlined
def sigmoid(x: Any) -> Any:
    return 1 / (1 + exp(minimum(0 - x, _SATURATION)))


@inlined
def dense(x: np.ndarray, rows: int, weights: Weights, layer: int, least: float, y: np.ndarray) -> None:
    """y = max(x W + b, least), on flat `x` and `y` with a row a talker, for at least 64 outputs.

    It keeps two rows by four registers of sums.
    """
    matrix, four = weights.matrices[layer], (0, 1, 2, 3)
    halves, halved = weights.halves[layer], weights.halved[0]
    inputs, outputs = matrix.shape
    for start in range(0, outputs, 4 * _VECTOR):
        column = min(start, outputs - 4 * _VECTOR)
        for first in range(0, rows, 2):
            second = min(first + 1, rows - 1)
            a = b = vectors(reals(weights.biases[layer], column))[four]
            for i in range(inputs):
                w = load_halves(halves, i * outputs + column, a) if halved else vectors(reals(matrix, i, column))[four]
                a, b = a + w * x[np.uintp(first * inputs + i)], b + w * x[np.uintp(second * inputs + i)]
            vectors(reals(y, first * outputs + column))[four] = maximum(a, least)
            vectors(reals(y, second * outputs + column))[four] = maximum(b, least)


@inlined
def dense_by_band(x: np.ndarray, rows: int, weights: Weights, layer: int, least: float, y: np.ndarray) -> None:
    """`dense` for the narrow layers, with a row a band and talker. It keeps four rows by two registers of sums."""
    matrix, two = weights.matrices[layer], (0, 1)
    inputs, outputs = matrix.shape
    for column in range(0, outputs, 2 * _VECTOR):
        for first in range(0, rows, 4):
            a = b = c = d = vectors(reals(weights.biases[layer], column))[two]
            for i in range(inputs):
                w, at = vectors(reals(matrix, i, column))[two], first * inputs + i
                a, b = a + w * x[np.uintp(at)], b + w * x[np.uintp(at + inputs)]
                c, d = c + w * x[np.uintp(at + 2 * inputs)], d + w * x[np.uintp(at + 3 * inputs)]
            sums = a, b, c, d
            for row in range(4):
                vectors(reals(y, (first + row) * outputs + column))[two] = maximum(sums[row], least)


@inlined
def run_network(weights: Weights, wide: np.ndarray, narrow: np.ndarray, a: Activations) -> None:
    """From `a.features` to `a.coefficients`. Updates the states."""
    sources, linear, rectified = len(wide), -np.inf, 0.0
    rows, wide_vectors, narrow_vectors = sources * BANDS, WIDE // _VECTOR, NARROW // _VECTOR

    for i in range(sources * WIDE // LANES):
        reals(a.last_wide)[i] = reals(wide)[i]
    dense(a.features, sources, weights, SUMMARY_LAYER, rectified, a.summary)
    dense(a.summary, sources, weights, WIDE_INPUT, linear, a.drive)
    dense(a.last_wide, sources, weights, WIDE_FEEDBACK, linear, a.feedback)
    for k in range(sources):
        drive, feedback = vectors(reals(a.drive, 2 * WIDE * k)), vectors(reals(a.feedback, 2 * WIDE * k))
        state = vectors(reals(wide, k))
        for i in range(wide_vectors):
            candidate = 2 * sigmoid(2 * (drive[wide_vectors + i] + feedback[wide_vectors + i])) - 1
            state[i] += sigmoid(drive[i] + feedback[i]) * (candidate - state[i])
            vectors(reals(a.wide, WIDE * k))[i] = state[i]
    dense(a.wide, sources, weights, TO_CONTEXT, linear, a.context)

    # FEATURES and CONTEXT are one value of lanes each.
    for k in range(sources):
        bands = reals(a.features, k * SUMMARY_INPUTS)
        for j in range(BANDS):
            joined = reals(a.joined, (k * BANDS + j) * (3 * FEATURES + CONTEXT))
            joined[0] = bands[max(j - 1, 0)] * min(j, 1)
            joined[1] = bands[j]
            joined[2] = bands[min(j + 1, BANDS - 1)] * min(BANDS - 1 - j, 1)
            joined[3] = reals(a.context)[k * BANDS + j]
    dense_by_band(a.joined, rows, weights, BAND, rectified, a.seen)
    dense_by_band(a.seen, rows, weights, NARROW_INPUT, linear, a.narrow_drive)
    for row in range(rows):
        state, seen = vectors(reals(narrow)) + row * narrow_vectors, vectors(reals(a.seen, row * NARROW))
        drive = vectors(reals(a.narrow_drive, 2 * NARROW * row))
        both = vectors(reals(a.seen_and_narrow, 2 * NARROW * row))
        for i in range(narrow_vectors):
            state[i] += sigmoid(drive[i]) * (drive[narrow_vectors + i] - state[i])
            both[i], both[narrow_vectors + i] = seen[i], state[i]
    dense_by_band(a.seen_and_narrow, rows, weights, MERGE, rectified, a.merged)
    dense_by_band(a.merged, rows, weights, TO_COEFFICIENTS, linear, a.coefficients)
