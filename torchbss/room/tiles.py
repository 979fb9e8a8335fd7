"""How values that differ by bin lie in memory, so that a kernel finds `TILE` neighbouring bins side by side."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

TILE = 8  # bins. It is part of the format of a stored state.


def to_tiles(values: Tensor) -> Tensor:
    """(batch, bins, ...) to (batch, tiles, entries, TILE), with an axis of 2 before the last if complex."""
    tiles = values.flatten(2).unflatten(1, (-1, TILE)).movedim(2, -1)
    return torch.stack([tiles.real, tiles.imag], -2) if tiles.is_complex() else tiles


def from_tiles(tiles: Tensor) -> Tensor:
    """Back to (batch, bins, entries)."""
    values = torch.complex(*tiles.unbind(-2)) if tiles.ndim == 5 else tiles
    return values.movedim(-1, 2).flatten(1, 2)


def tiles_in(band: tuple[float, float], bins: int, resolution: float) -> tuple[int, int]:
    """The first and the end of those that cover `band`, in Hz. If it lies above them all, the last one."""
    low, high = (hertz / resolution / TILE for hertz in band)
    end = min(math.ceil(high), bins // TILE)
    return min(int(low), end - 1), end


def empty_spectra(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Host memory with a gap after each spectrum: rows a power of two apart would compete for the same cache lines.

    NumPy asks the system for large pages, which are several times as fast to touch first as torch's small ones.
    """
    array = np.empty((*shape[:-1], shape[-1] + TILE), np.complex64 if dtype == torch.complex64 else np.complex128)
    return torch.from_numpy(array)[..., :-TILE]


def with_gaps(spectra: Tensor) -> np.ndarray:
    """For a batch of one, the array under what `empty_spectra` gave, or a copy of other spectra in that layout."""
    _, frames, channels, bins = spectra.shape
    width = bins + TILE
    if spectra.stride()[1:] != (channels * width, width, 1):
        spectra = empty_spectra(spectra.shape, spectra.dtype).copy_(spectra)
    return spectra[0].as_strided((frames, channels, width), (channels * width, width, 1)).numpy()
