"""The streaming STFT. Spectra are (frames, channels, bins or more), and the samples that wait change in place."""

import numpy as np

from torchbss.core.compiling import kernel, routine
from torchbss.core.lanes import LANES, complexes, real, reals, to_pairs, total, zero
from torchbss.room.kernel import fourier


@kernel
def analyse(
    x: np.ndarray, start: int, earlier: np.ndarray, window: np.ndarray, tables: fourier.Tables, spectra: np.ndarray
) -> None:
    frame, work = np.empty_like(window), np.empty(4 * len(window), window.dtype)
    hop = len(window) - earlier.shape[1]
    for channel in range(len(x)):
        for t in range(len(spectra)):
            _slide(earlier[channel], x[channel, start + t * hop :], frame)
            _centre(frame, window)
            _analyse_frame(frame, tables, work, spectra[t, channel])


@kernel
def synthesise(
    spectra: np.ndarray, unfinished: np.ndarray, window: np.ndarray, tables: fourier.Tables, y: np.ndarray, start: int
) -> None:
    """`window` includes the scale of the inverse transform. Bin 0 must be zero."""
    frame, work = np.empty_like(window), np.empty(4 * len(window), window.dtype)
    hop = len(window) - unfinished.shape[1]
    for channel in range(len(y)):
        for t in range(len(spectra)):
            _synthesise_frame(spectra[t, channel], tables, work, window, frame)
            _overlap_add(frame, unfinished[channel], y[channel, start + t * hop :])


@routine
def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@routine
def _slide(kept: np.ndarray, new: np.ndarray, frame: np.ndarray) -> None:
    hop = len(frame) - len(kept)
    _copy(kept, frame, len(kept))
    _copy(new, frame[len(kept) :], hop)
    _copy(frame[hop:], kept, len(kept))


@routine
def _centre(frame: np.ndarray, window: np.ndarray) -> None:
    """Take the weighted mean from the samples between the zeros at either end, and apply the window."""
    size, first, last = len(frame), 0, len(frame) - 1
    while first < size and frame[first] == 0:
        first += 1
    if first == size:
        return
    while frame[last] == 0:
        last -= 1
    pivot, weight = frame[first], size / 2
    if first > 0 or last < size - 1:
        frame[:first], frame[last + 1 :], weight = pivot, pivot, 0.0
        for i in range(first, last + 1):
            weight += window[i]
    samples, weights, moment = reals(frame), reals(window), zero(reals(frame))
    for i in range(size // LANES):
        samples[i] -= pivot
        moment += samples[i] * weights[i]
    mean = total(moment) / weight if weight > 0 else 0.0
    for i in range(size // LANES):
        samples[i] = (samples[i] - mean) * weights[i]
    frame[:first], frame[last + 1 :] = 0, 0


@routine
def _analyse_frame(frame: np.ndarray, tables: fourier.Tables, work: np.ndarray, spectrum: np.ndarray) -> None:
    bins = fourier.forward(frame, tables, complexes(work))
    for tile in range(len(frame) // (2 * LANES)):
        complexes(spectrum)[tile] = to_pairs(bins[tile])
    spectrum[0] = 0


@routine
def _synthesise_frame(
    spectrum: np.ndarray, tables: fourier.Tables, work: np.ndarray, window: np.ndarray, frame: np.ndarray
) -> None:
    signal = fourier.backward(spectrum, tables, complexes(work))
    for i in range(len(window) // LANES):
        reals(frame)[i] = real(signal[i]) * reals(window)[i]


@routine
def _overlap_add(frame: np.ndarray, kept: np.ndarray, done: np.ndarray) -> None:
    hop = len(frame) - len(kept)
    for i in range(len(kept)):
        frame[i] += kept[i]
    _copy(frame, done, hop)
    _copy(frame[hop:], kept, len(kept))
