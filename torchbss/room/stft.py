"""A streaming STFT: Hann windows, four hops a window, and no Nyquist bin, so that the bins fill whole lanes."""

from functools import cache

import numpy as np
import torch
from scipy.fft import irfft, prev_fast_len, rfft
from torch import Tensor
from torch.nn.functional import pad

from torchbss.core.compiling import kernel
from torchbss.core.lanes import LANES

OVERLAP = 4
_HANN_SQUARED_SUM = 3 * OVERLAP / 8
_HOP_UNIT = 2 * LANES // OVERLAP


def hop_for(sample_rate: float, window_ms: float) -> int:
    """The longest hop whose window is within `window_ms` and has a fast FFT."""
    units = int(sample_rate * window_ms / 1000) // (OVERLAP * _HOP_UNIT)
    if units < 1:
        raise ValueError(
            f"a window of {window_ms} ms at sample_rate={sample_rate} Hz has under {OVERLAP * _HOP_UNIT} samples; "
            "give the rate in Hz, or a longer window_ms"
        )
    return _HOP_UNIT * prev_fast_len(units)


def bins_for(hop: int) -> int:
    return OVERLAP * hop // 2


def analyse(x: Tensor, earlier: Tensor, hop: int) -> tuple[Tensor, Tensor]:
    """The spectra (..., frames, bins) of whole hops `x` after the samples `earlier`, and the next `earlier`."""
    joined = torch.cat([earlier, x], -1)
    window = torch.hann_window(OVERLAP * hop, dtype=x.dtype, device=x.device)
    return torch.fft.rfft(joined.unfold(-1, OVERLAP * hop, hop) * window)[..., :-1], joined[..., x.shape[-1] :]


def synthesise(spectra: Tensor, unfinished: Tensor, hop: int) -> tuple[Tensor, Tensor]:
    """Overlap-add `spectra` onto `unfinished`: one finished hop a frame, and the next `unfinished`."""
    window = torch.hann_window(OVERLAP * hop, dtype=unfinished.dtype, device=unfinished.device) / _HANN_SQUARED_SUM
    hops = (torch.fft.irfft(spectra, OVERLAP * hop) * window).unflatten(-1, (OVERLAP, hop))
    length = spectra.shape[-2] * hop
    y = pad(unfinished, (0, length))
    for part in range(OVERLAP):
        y = y + pad(hops[..., part, :].flatten(-2), (part * hop, (OVERLAP - 1 - part) * hop))
    return y[..., :length], y[..., length:]


@cache
def _hann(size: int, dtype: np.dtype) -> np.ndarray:
    return (np.sin(np.pi * np.arange(size) / size) ** 2).astype(dtype)


def analyse_row(x: np.ndarray, start: int, most: int, earlier: np.ndarray, hop: int) -> np.ndarray:
    """Up to `most` spectra (frames, channels, bins + 1) of one row from sample `start`, in place on `earlier`."""
    return rfft(_cut_frames(x, start, most, earlier, _hann(OVERLAP * hop, x.dtype)))


def synthesise_row(spectra: np.ndarray, unfinished: np.ndarray, y: np.ndarray, start: int) -> None:
    """`synthesise` for one row, into `y` from sample `start` and in place on `unfinished`."""
    frames = irfft(spectra)
    _overlap_add(frames, unfinished, _hann(frames.shape[-1], y.dtype), y, start)


@kernel
def _cut_frames(x: np.ndarray, start: int, most: int, earlier: np.ndarray, window: np.ndarray) -> np.ndarray:
    hop = len(window) // OVERLAP
    frames = np.empty((min(most, (x.shape[1] - start) // hop), len(x), len(window)), x.dtype)
    for channel in range(len(x)):
        for t in range(len(frames)):
            kept, new, frame = earlier[channel], x[channel, start + t * hop :], frames[t, channel]
            for i in range(len(kept)):
                frame[i] = kept[i]
            end = frame[len(kept) :]
            for i in range(hop):
                end[i] = new[i]
            rest = frame[hop:]
            for i in range(len(kept)):
                kept[i] = rest[i]
            for i in range(len(window)):
                frame[i] *= window[i]
    return frames


@kernel
def _overlap_add(frames: np.ndarray, unfinished: np.ndarray, window: np.ndarray, y: np.ndarray, start: int) -> None:
    hop, scale = len(window) // OVERLAP, window.dtype.type(1 / _HANN_SQUARED_SUM)
    for channel in range(len(y)):
        for t in range(len(frames)):
            kept, done, frame = unfinished[channel], y[channel, start + t * hop :], frames[t, channel]
            for i in range(len(window)):
                frame[i] *= window[i] * scale
            for i in range(len(kept)):
                frame[i] += kept[i]
            for i in range(hop):
                done[i] = frame[i]
            rest = frame[hop:]
            for i in range(len(kept)):
                kept[i] = rest[i]
