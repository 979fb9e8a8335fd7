"""The blind source model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchbss.core.jit.lanes import aligned
from torchbss.core.tables import constant
from torchbss.room.kernel.backward.models import BlindTape
from torchbss.room.kernel.blind import BlindArrays, run_blind
from torchbss.room.models.protocol import CompiledTwin, Frame, SourceModel
from torchbss.room.settings import BLIND


class BlindSourceModel(SourceModel):
    """Variances from the outputs themselves, with nothing trained.

    A talker's power over all bins, and their share of each, tie the bins to one talker. The power in a bin's
    neighbourhood sharpens the estimate but also confirms a wrong assignment, so at first it counts less.
    """

    def forward(self, frame: Frame, state: Any) -> tuple[Tensor, Tensor, Any]:
        return *blind(frame), state

    def over_frames(self, frames: Frame, state: Any) -> tuple[Tensor, Tensor, Any]:
        return self.forward(frames, state)

    def window_masks(self, frames: Frame) -> Tensor:
        """Without the variances, which would cost most of the time."""
        power = (frames.talkers * frames.average[:, :1] ** -BLIND.whitening).add_(BLIND.floor)
        return _mask(frames, _speech_share(power, speech_weights(power, power.shape[-1], frames.resolution)))

    def compiled_twin(self) -> CompiledTwin:
        return CompiledTwin(run_blind, blind_arrays, [], BlindTape)


@constant
def speech_weights(like: Tensor, bins: int, resolution: float) -> Tensor:
    """How much each bin says about who talks: little under 190 Hz, nothing over 8 kHz. A column that sums to 1."""
    hertz = torch.arange(bins, dtype=like.dtype, device=like.device) * resolution
    weights = (hertz / 190).clamp(max=1).square() * (1 + (hertz / 3000).square()) ** -0.13 * (hertz < 8000)
    return (weights / weights.sum())[:, None]


def _reach(resolution: float) -> int:
    return round(BLIND.neighbourhood / resolution)


def blind_arrays(state: Any, talkers: np.ndarray, resolution: float) -> BlindArrays:
    sources, bins = talkers.shape
    weights = speech_weights(torch.from_numpy(talkers), bins, resolution)[:, 0].numpy()
    return BlindArrays(weights, aligned(talkers.dtype, sources + 3, bins + 2 * _reach(resolution)))


def blind(frame: Frame) -> tuple[Tensor, Tensor]:
    """The blind variances and masks, for any leading axes."""
    variance, share = variance_and_share(frame)
    return variance, _mask(frame, share)


def variance_and_share(frame: Frame) -> tuple[Tensor, Tensor]:
    power, side = frame.talkers * frame.average**-BLIND.whitening, _reach(frame.resolution)
    weights = speech_weights(power, power.shape[-1], frame.resolution)
    local = avg_pool1d(power.flatten(0, -3), 2 * side + 1, stride=1, padding=side).view(power.shape) + BLIND.floor
    power = power + BLIND.floor
    share = _speech_share(power, weights)
    deferred = BLIND.local * BLIND.deferred * torch.exp(frame.elapsed / -BLIND.deferred_span)
    variance = (
        (power @ weights) ** BLIND.broadband
        * share**BLIND.share
        * local ** (BLIND.local - deferred)
        * local.sum(-2, keepdim=True) ** (BLIND.common + deferred)
    )
    return variance, share


def _speech_share(whitened: Tensor, weights: Tensor) -> Tensor:
    """Each talker's share of a bin, as a mean over bins with the column `weights`."""
    return (whitened / whitened.sum(-2, keepdim=True)) @ weights + BLIND.least_share


def _mask(frame: Frame, share: Tensor) -> Tensor:
    """ratio^mask_ratio · share^mask_share, by logarithms, which are faster than powers."""
    total = frame.talkers.sum(-2, keepdim=True).add_(frame.tail, alpha=BLIND.mask_tail).add_(BLIND.mask_floor)
    ratio = (frame.talkers + BLIND.mask_floor) / total
    return torch.add(BLIND.mask_share * share.log(), ratio.log(), alpha=BLIND.mask_ratio).exp_()
