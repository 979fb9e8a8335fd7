"""`to_spectra` and `to_signal`, compiled for one row. Each frame stays in the cache from the window to the result."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.core.jit.compiling import lean_kernel
from torchbss.core.jit.lanes import LANES, complexes, real, reals, to_pairs
from torchbss.room.kernel import fourier
from torchbss.room.kernel.stft import Block, block_for
from torchbss.room.stft import OVERLAP, bins_for
from torchbss.room.tiles import empty_spectra, with_gaps


def to_spectra(x: Tensor, hop: int) -> Tensor:
    lead = (OVERLAP - 1) * hop
    samples = pad(x[0], (lead, lead + -x.shape[-1] % hop)).contiguous().numpy()
    spectra = empty_spectra((1, (samples.shape[1] - lead) // hop, len(samples), bins_for(hop)), x.dtype.to_complex())
    _analyse(samples, block_for(1, 1, hop, samples.dtype), with_gaps(spectra))
    return spectra


def to_signal(spectra: Tensor, hop: int, length: int) -> Tensor:
    lead, (_, frames, channels, _) = (OVERLAP - 1) * hop, spectra.shape
    y = spectra.real.new_zeros(channels, lead + frames * hop).numpy()
    _synthesise(with_gaps(spectra), block_for(1, 1, hop, y.dtype), y)
    return torch.from_numpy(y)[None, :, lead : lead + length]


@lean_kernel
def _analyse(x: np.ndarray, block: Block, spectra: np.ndarray) -> None:
    frame, window, hop = block.frame, block.analysis, len(block.frame) // OVERLAP
    for t in range(len(spectra)):
        for channel in range(len(x)):
            for i in range(len(window) // LANES):
                reals(frame)[i] = reals(x, channel, t * hop)[i] * reals(window)[i]
            bins = fourier.forward(frame, block.tables, complexes(block.work))
            for tile in range(len(window) // (2 * LANES)):
                complexes(spectra, t, channel)[tile] = to_pairs(bins[tile])


@lean_kernel
def _synthesise(spectra: np.ndarray, block: Block, y: np.ndarray) -> None:
    window, hop = block.synthesis, len(block.frame) // OVERLAP
    for t in range(len(spectra)):
        for channel in range(len(y)):
            frame = fourier.backward(spectra[t, channel], block.tables, complexes(block.work))
            offset = spectra[t, channel, 0].real / 2  # bin 0 has no mirror image, so it counts half
            for i in range(len(window) // LANES):
                reals(y, channel, t * hop)[i] += (real(frame[i]) - offset) * reals(window)[i]
