"""A streaming STFT: Hann windows, four hops a window, and no Nyquist bin, so that the bins fill whole lanes."""

from functools import cache

import numpy as np
import torch
from scipy.fft import prev_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchbss.core.lanes import LANES
from torchbss.room.kernel import fourier
from torchbss.room.kernel import stft as compiled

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


def analyse(x: Tensor, earlier: Tensor, hop: int, *, centred: bool = False) -> tuple[Tensor, Tensor]:
    """The spectra (..., frames, bins) of whole hops `x` after the samples `earlier`, and the next `earlier`.

    `centred` takes each frame's offset away, which leaves bin 0 empty.
    """
    joined = torch.cat([earlier, x], -1)
    window = torch.hann_window(OVERLAP * hop, dtype=x.dtype, device=x.device)
    frames, later = joined.unfold(-1, OVERLAP * hop, hop), joined[..., x.shape[-1] :]
    if centred:
        return pad(torch.fft.rfft(_centred(frames, window))[..., 1:-1], (1, 0)), later
    return torch.fft.rfft(frames * window)[..., :-1], later


def _centred(frames: Tensor, window: Tensor) -> Tensor:
    """Windowed frames less their weighted mean.

    Zeros at either end stay as they are, so that an offset makes no step at the edge of a recording or of a gap.
    The first other sample is subtracted first, so that an offset alone leaves exactly nothing.
    """
    counts = (frames != 0).cumsum(-1, dtype=torch.int32)
    weights = window * ((counts > 0) & (pad(counts[..., :-1], (1, 0)) < counts[..., -1:]))
    frames = frames - frames.gather(-1, (counts > 0).byte().argmax(-1, keepdim=True))
    weight = weights.sum(-1, keepdim=True)
    return (frames - (frames * weights).sum(-1, keepdim=True) / torch.where(weight > 0, weight, 1)) * weights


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
def _tables(hop: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, fourier.Tables]:
    """The windows of analysis and synthesis, and the FFT's tables."""
    size = OVERLAP * hop
    hann = np.sin(np.pi * np.arange(size) / size) ** 2
    return hann.astype(dtype), (hann * 2 / size / _HANN_SQUARED_SUM).astype(dtype), fourier.tables_for(size, dtype)


def analyse_row(x: np.ndarray, start: int, most: int, earlier: np.ndarray, hop: int) -> np.ndarray:
    """Up to `most` centred spectra (frames, channels, bins) of one row from sample `start`, in place on `earlier`."""
    window, _, tables = _tables(hop, x.dtype)
    spectra = np.empty((min(most, (x.shape[1] - start) // hop), len(x), len(window) // 2), tables[1].dtype)
    compiled.analyse(x, start, earlier, window, tables, spectra)
    return spectra


def synthesise_row(spectra: np.ndarray, unfinished: np.ndarray, y: np.ndarray, start: int) -> None:
    """`synthesise` for one row of centred spectra, into `y` from sample `start` and in place on `unfinished`."""
    _, window, tables = _tables(unfinished.shape[1] // (OVERLAP - 1), y.dtype)
    compiled.synthesise(spectra, unfinished, window, tables, y, start)
