"""Two outputs on one talker. With fewer talkers than outputs and little noise, the demixer may split one."""

from types import ModuleType

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.room.offline.spectra import Levels
from torchbss.room.stft import power_of

_CELL_FRAMES, _CELL_BINS = 4, 2
_PAUSE = 0.05  # of the power of speech. Pauses that two talkers share must not make them alike.
_REACH, _TAP_PRECISION = 3, 1e-3  # frames to either side from which one output predicts another
# Correlation plus predictability is about 0.3 for two talkers, and over 0.7 for two parts of one.
_APART, _TOGETHER = 0.6, 0.68
_MOST_MOVED = 0.99  # the spare track stays a signal, 40 dB down
_LEAST_FRAMES = 64  # over fewer, outputs agree by chance


def merging(y: Tensor, levels: Levels, loops: ModuleType) -> Tensor:
    """The matrix (batch, sources, sources) that adds each output to a louder one that holds the same talker.

    `y` is the outputs' `low_bins`.
    """
    power = power_of(y)
    likeness = _envelope_correlation(power, levels) + _predictability(y, power, levels, loops)

    energy = power.sum((1, 3))
    alike = ((likeness - _APART) / (_TOGETHER - _APART)).clamp(0, 1) * (levels.frames[..., 0] >= _LEAST_FRAMES)
    moved = alike * (energy[:, :, None] > energy[:, None, :])
    moved = _MOST_MOVED * moved / moved.sum(1, keepdim=True).clamp(min=1)
    return moved + torch.diag_embed(1 - moved.sum(1))


def _importance(power: Tensor) -> Tensor:
    weights = (power.sum((1, 2), keepdim=True) + 1e-9) ** 0.25
    return weights / weights.sum(-1, keepdim=True)


def _envelope_correlation(power: Tensor, levels: Levels) -> Tensor:
    """How far two outputs rise and fall together in each band."""
    # Cells are counted from each row's first sound, so that silence before it changes nothing.
    frames = pad(levels.without_silence(power * levels.sounding), (0, 0, 0, 0, 0, -power.shape[1] % _CELL_FRAMES))
    cells = frames.unflatten(1, (-1, _CELL_FRAMES)).sum(2).unflatten(-1, (-1, _CELL_BINS)).sum(-1)
    loudness = cells.sum((2, 3), keepdim=True)
    speech = loudness.square().sum(1, keepdim=True) / (loudness.sum(1, keepdim=True) + 1e-9)
    active = loudness / (loudness + _PAUSE * speech + 1e-9)
    envelope = (cells + 1e-9).sqrt()
    envelope = envelope - (active * envelope).sum(1, keepdim=True) / (active.sum(1, keepdim=True) + 1e-9)
    envelope = envelope * ((active * envelope.square()).sum(1, keepdim=True) + 1e-12).rsqrt()
    return torch.einsum("btkf,btjf->bkj", envelope * active * _importance(cells), envelope)


def _predictability(y: Tensor, power: Tensor, levels: Levels, loops: ModuleType) -> Tensor:
    """The share of one output's power that a short filter on another explains, beyond what chance would."""
    (batch, frames, _, bins), taps = y.shape, 2 * _REACH + 1
    sounding, total = levels.sounding.to(power.dtype), power.sum(1) + 1e-9
    weights, precision = sounding[:, :, 0].expand(batch, frames, bins), power.new_full((batch, taps), _TAP_PRECISION)
    fits = (loops.regress(output, y, weights, precision, _REACH) for output in y.split(1, 2))
    explained = torch.stack([(power_of(fit) * sounding).sum(1) / total for fit in fits], 1)
    share = (explained * _importance(power)).sum(-1)
    return (share + share.mT) / 2 - taps / levels.frames[..., 0]
