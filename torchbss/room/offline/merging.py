"""Two outputs on one talker. With fewer talkers than outputs and little noise, the demixer may split one."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.room.offline.spectra import Levels, power_of

_CELL_FRAMES, _CELL_BINS = 8, 4
# The envelopes of two halves of one talker correlate by about 0.9, and those of two talkers by under 0.4.
_APART, _TOGETHER = 0.7, 0.8
_MOST_MOVED = 0.99  # the spare track stays a signal, 40 dB down
_LEAST_CELLS = 8  # over fewer, envelopes agree by chance


def merging(estimates: Tensor, levels: Levels) -> Tensor:
    """The matrix (batch, sources, sources) that adds each output to a louder one that rises and falls with it."""
    # Cells are counted from each row's first sound, so that silence before it changes nothing.
    power = _cells(levels.without_silence(power_of(estimates))).unflatten(-1, (-1, _CELL_BINS)).sum(-1) / levels.level
    sounding = _cells(levels.without_silence(levels.sounding.to(power.dtype))) > 0
    cells = sounding.sum(1, keepdim=True)
    envelope = (power + 1e-9).sqrt() * sounding
    envelope = (envelope - envelope.sum(1, keepdim=True) / cells.clamp(min=1)) * sounding
    envelope = envelope * (envelope.square().sum(1, keepdim=True) + 1e-12).rsqrt()
    weight = (power.sum((1, 2), keepdim=True) + 1e-9) ** 0.25
    correlation = torch.einsum("btkf,btjf->bkj", envelope * weight / weight.sum(-1, keepdim=True), envelope)

    energy = power.sum((1, 3))
    alike = ((correlation - _APART) / (_TOGETHER - _APART)).clamp(0, 1) * (cells[..., 0] >= _LEAST_CELLS)
    moved = alike * (energy[:, :, None] > energy[:, None, :])
    moved = _MOST_MOVED * moved / moved.sum(1, keepdim=True).clamp(min=1)
    return moved + torch.diag_embed(1 - moved.sum(1))


def _cells(values: Tensor) -> Tensor:
    return pad(values, (0, 0, 0, 0, 0, -values.shape[1] % _CELL_FRAMES)).unflatten(1, (-1, _CELL_FRAMES)).sum(2)
