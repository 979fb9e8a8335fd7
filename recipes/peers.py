"""Separators from other libraries, for the benchmarks. Needs the `recipes` extra.

Each takes (microphones, time) at 16 kHz and the number of talkers, and returns (talkers, time).
"""

from collections.abc import Callable

import numpy as np
from nara_wpe.wpe import OnlineWPE, wpe_v8
from pyroomacoustics import bss
from scipy.signal import ShortTimeFFT


def _in_stft(x: np.ndarray, window: int, process: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """`process` maps (frames, bins, channels) to the same with other channels."""
    transform = ShortTimeFFT.from_window("hann", 1, window, window - window // 4, phase_shift=None)
    spectra = transform.stft(x).T
    level = np.abs(spectra).std()
    return transform.istft(process(spectra / level).T, k1=x.shape[-1]) * level


def auxiva(x: np.ndarray, talkers: int) -> np.ndarray:
    """pyroomacoustics' AuxIVA: 30 iterations of the Gaussian model in 256 ms windows."""
    return _in_stft(x, 4096, lambda spectra: bss.auxiva(spectra, n_src=talkers, n_iter=30, model="gauss"))


def wpe_auxiva(x: np.ndarray, talkers: int) -> np.ndarray:
    """nara_wpe's batch dereverberation with 10 taps in 64 ms windows, then `auxiva`."""

    def dereverberate(spectra: np.ndarray) -> np.ndarray:
        return wpe_v8(spectra.transpose(1, 2, 0), taps=10, delay=2).transpose(2, 0, 1)

    return auxiva(_in_stft(x, 1024, dereverberate), talkers)


def online_wpe(x: np.ndarray, talkers: int) -> np.ndarray:
    """nara_wpe's streaming dereverberation with 8 taps. It separates nobody: it is half of what `Separator` does."""

    def dereverberate(spectra: np.ndarray) -> np.ndarray:
        wpe = OnlineWPE(taps=8, delay=1, alpha=0.999, channel=len(x), frequency_bins=spectra.shape[1])
        return np.stack([wpe.step_frame(frame) for frame in spectra])

    return _in_stft(x, 1024, dereverberate)[:talkers]
