"""The gradient of the learned source model's network, by its activations. The weights' follows from those."""

import numpy as np

from torchbss.core.jit.compiling import routine
from torchbss.core.jit.lanes import LANES, reals
from torchbss.room.kernel import learned_network as net
from torchbss.room.kernel.backward.algebra import positive
from torchbss.room.kernel.learned_network import Activations, Weights, dense, dense_by_band, sigmoid, weights_from
from torchbss.room.models.features import BANDS, FEATURES
from torchbss.room.models.network import CONTEXT, NARROW, WIDE

FEATURES_ROOM = -(-net.SUMMARY_INPUTS // net.BLOCK) * net.BLOCK  # for one talker's bars: `dense` gives whole blocks
# The activations that each layer takes, and those whose bar is the bar of its weighted sums.
TAKEN = "features", "summary", "last_wide", "wide", "joined", "seen", "seen_and_narrow", "merged"
GIVEN = "summary", "drive", "drive", "context", "seen", "narrow_drive", "merged", "coefficients"


def transposed(weights: Weights) -> Weights:
    """The layers the other way round, without their biases."""
    matrices = tuple(np.pad(each.T, ((0, 0), (0, -len(each) % net.BLOCK))).copy() for each in weights.matrices)
    return weights_from(matrices, (np.zeros_like(each[0]) for each in matrices))


@routine
def _rectify(bar: np.ndarray, output: np.ndarray) -> None:
    for i in range(len(output) // LANES):
        reals(bar)[i] *= positive(reals(output)[i])


@routine
def network_backward(
    back: Weights, a: Activations, wide_bar: np.ndarray, narrow_bar: np.ndarray, bar: Activations
) -> None:
    """From `bar.coefficients` to `bar.features`, with the `transposed` weights. Updates the states' bars.

    For h ← h + σ(gate) (candidate - h), the gate's bar is h̄ σ(gate) (candidate - the new h).
    """
    sources, linear = len(wide_bar), -np.inf
    rows, wide_vectors, narrow_vectors = sources * BANDS, WIDE // LANES, NARROW // LANES
    dense_by_band(bar.coefficients, rows, back, net.TO_COEFFICIENTS, linear, bar.merged)
    _rectify(bar.merged, a.merged)
    dense_by_band(bar.merged, rows, back, net.MERGE, linear, bar.seen_and_narrow)
    for row in range(rows):
        at, carried = 2 * NARROW * row, reals(narrow_bar) + row * narrow_vectors
        drive, drive_bar = reals(a.narrow_drive, at), reals(bar.narrow_drive, at)
        for i in range(narrow_vectors):
            state_bar = carried[i] + reals(bar.seen_and_narrow, at + NARROW)[i]
            candidate_bar = state_bar * sigmoid(drive[i])
            drive_bar[i] = candidate_bar * (drive[narrow_vectors + i] - reals(a.seen_and_narrow, at + NARROW)[i])
            drive_bar[narrow_vectors + i], carried[i] = candidate_bar, state_bar - candidate_bar
    dense_by_band(bar.narrow_drive, rows, back, net.NARROW_INPUT, linear, bar.seen)
    for row in range(rows):
        for i in range(narrow_vectors):
            reals(bar.seen, NARROW * row)[i] += reals(bar.seen_and_narrow, 2 * NARROW * row)[i]
    _rectify(bar.seen, a.seen)
    dense_by_band(bar.seen, rows, back, net.BAND, linear, bar.joined)
    for row in range(rows):
        reals(bar.context)[row] = reals(bar.joined, row * (3 * FEATURES + CONTEXT))[3]

    dense(bar.context, sources, back, net.TO_CONTEXT, linear, bar.wide)
    for k in range(sources):
        drive, feedback = reals(a.drive, 2 * WIDE * k), reals(a.feedback, 2 * WIDE * k)
        carried, drive_bar = reals(wide_bar, k), reals(bar.drive, 2 * WIDE * k)
        for i in range(wide_vectors):
            candidate = 2 * sigmoid(2 * (drive[wide_vectors + i] + feedback[wide_vectors + i])) - 1
            state_bar = carried[i] + reals(bar.wide, WIDE * k)[i]
            candidate_bar = state_bar * sigmoid(drive[i] + feedback[i])
            drive_bar[i] = candidate_bar * (candidate - reals(a.wide, WIDE * k)[i])
            drive_bar[wide_vectors + i], carried[i] = (
                candidate_bar * (1 - candidate * candidate),
                state_bar - candidate_bar,
            )
    dense(bar.drive, sources, back, net.WIDE_FEEDBACK, linear, bar.last_wide)
    for i in range(sources * wide_vectors):
        reals(wide_bar)[i] += reals(bar.last_wide)[i]
    dense(bar.drive, sources, back, net.WIDE_INPUT, linear, bar.summary)
    _rectify(bar.summary, a.summary)
    dense(bar.summary, sources, back, net.SUMMARY_LAYER, linear, bar.features)
    for k in range(sources):
        bands = reals(bar.features, k * FEATURES_ROOM)
        for j in range(BANDS):
            joined = reals(bar.joined, (k * BANDS + j) * (3 * FEATURES + CONTEXT))
            for side in range(max(0, 1 - j), min(3, BANDS + 1 - j)):
                bands[j + side - 1] += joined[side]
