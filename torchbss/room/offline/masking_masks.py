"""A source model's masks for a whole window."""

import torch
from torch import Tensor

from torchbss.core.precision import in_precision
from torchbss.room import source_model as blind
from torchbss.room.offline.plain import SETTLED
from torchbss.room.offline.spectra import Levels, power_of
from torchbss.room.source_model import BlindSourceModel, Frame, SourceModel


def masks(estimates: Tensor, tail: Tensor, levels: Levels, source_model: SourceModel) -> Tensor:
    """The model is run over the frames that are not silent, as it is in a stream."""
    talkers = power_of(estimates) / levels.level
    if type(source_model) is BlindSourceModel:
        return _blind_masks(talkers, tail / levels.level, levels)
    seen = Frame(
        talkers=levels.without_silence(talkers),
        tail=levels.without_silence(tail) / levels.level,
        mixture=levels.without_silence(levels.mixture),
        average=levels.average.expand_as(tail),
        elapsed=torch.full_like(levels.loudness, SETTLED),
        resolution=levels.resolution,
    )
    state = source_model.initial_state(torch.zeros_like(talkers[:, 0]), levels.resolution)
    _, mask, _ = in_precision(source_model, talkers.dtype).over_frames(seen, state)
    return levels.with_silence(mask)


def _blind_masks(talkers: Tensor, tail: Tensor, levels: Levels) -> Tensor:
    """The masks of `source_model.blind` without its variances, which cost most of its time."""
    power = (talkers * (levels.whitening * levels.level)).add_(blind.FLOOR)
    share = (power / power.sum(-2, keepdim=True)) @ levels.speech[:, None] + blind.LEAST_SHARE
    heard = talkers.sum(-2, keepdim=True).add_(tail, alpha=blind.MASK_TAIL).add_(blind.MASK_FLOOR)
    ratio = (talkers + blind.MASK_FLOOR) / heard
    return torch.add(blind.MASK_SHARE * share.log(), ratio.log(), alpha=blind.MASK_RATIO).exp_()
