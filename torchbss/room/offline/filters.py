"""Filters over a few frames that hold for a whole window, fitted by least squares in each bin."""

from types import ModuleType

import torch
from torch import Tensor

from torchbss.room import settings as s
from torchbss.room.offline.spectra import Levels

_TAIL_MIXTURE, _TAIL_AVERAGE = 5e-3, 0.015  # floors under the talkers' power in the tail predictor's weights
_REGRESSORS, _EXTRA_TAPS = 40, 4  # more microphones need fewer taps: 24 at two, 6 at sixteen
_TAP_PRECISION, _UNSUPPORTED_TAP = 0.01, 1e9
_FRAMES_A_REGRESSOR = 5  # with fewer, a filter would fit the speech itself


def dereverberate(u: Tensor, talkers: Tensor, levels: Levels, loops: ModuleType) -> Tensor:
    """z = u - C x, with C fitted mostly where the power of the `talkers` is low and the tail stands alone."""
    taps = _REGRESSORS // u.shape[2] + _EXTRA_TAPS
    noise = talkers.addcmul(levels.mixture, _TAIL_MIXTURE * levels.level)
    noise += _TAIL_AVERAGE * levels.average * levels.level
    precision = tap_precision(torch.arange(taps, 0, -1, device=u.device), u.shape[2], levels)
    predicted = loops.regress(u, u, (levels.sounding / noise)[:, :, 0], precision, taps + s.DELAY - 1)
    torch.view_as_real(predicted.sub_(u)).mul_(-1.0 * levels.sounding[..., None])
    return predicted


def tap_precision(ranks: Tensor, channels: int, levels: Levels) -> Tensor:
    """A prior for taps that are taken into use in the order of `ranks`, as far as a row has the frames to fit them."""
    ranks = ranks[:, None].expand(-1, channels).flatten().to(levels.frames.dtype)
    supported = ranks * (channels * _FRAMES_A_REGRESSOR) <= levels.frames[:, 0, 0]
    return torch.where(supported, _TAP_PRECISION, torch.full_like(ranks, _UNSUPPORTED_TAP))
