"""The offline post-filter: the source model's masks, once to fit a linear filter and once applied."""

from types import ModuleType

import torch
from torch import Tensor

from torchbss.core.precision import in_precision
from torchbss.room.offline.filters import tap_precision
from torchbss.room.offline.plain import SETTLED
from torchbss.room.offline.spectra import Levels, power_of, to_signal, to_spectra
from torchbss.room.source_model import Frame, SourceModel
from torchbss.room.stft import OVERLAP

_REFIT_PAST, _REFIT_FUTURE, _REFIT_FLOOR = 5, 2, 0.01


def post_filter(
    y: Tensor, tail: Tensor, inside: Tensor, levels: Levels, loops: ModuleType, source_model: SourceModel
) -> Tensor:
    """Clean the tracks `y` (batch, sources, time). `tail` is the power that dereverberation took from the reference."""
    hop = 2 * tail.shape[-1] // OVERLAP
    for refining in True, False:
        estimates = to_spectra(y * inside, hop)
        mask = _mask(estimates, tail, levels, source_model)
        y = to_signal(refit(estimates, mask, levels, loops) if refining else estimates * mask, hop, y.shape[-1])
    return y


def refit(estimates: Tensor, mask: Tensor, levels: Levels, loops: ModuleType) -> Tensor:
    """Subtract what a short, fixed filter on all outputs can predict of the part that the masks would remove.

    It takes out crosstalk and echo from under the speech, which no mask can.
    """
    power = power_of(estimates).sum(2) / levels.level[:, 0] + _REFIT_FLOOR * levels.average[:, 0]
    weights = (power * levels.average[:, 0]).rsqrt() * (levels.sounding / levels.level)[:, :, 0]
    lags = torch.arange(_REFIT_PAST, -_REFIT_FUTURE - 1, -1, device=mask.device)
    precision = tap_precision(2 * lags.abs() + 1, estimates.shape[2], levels)
    return estimates - loops.regress(estimates, estimates * (1 - mask.square()), weights, precision, _REFIT_PAST)


def _mask(estimates: Tensor, tail: Tensor, levels: Levels, source_model: SourceModel) -> Tensor:
    """The source model's masks. It is run over the frames that are not silent, as it is in a stream."""
    talkers = levels.without_silence(power_of(estimates)) / levels.level
    seen = Frame(
        talkers=talkers,
        tail=levels.without_silence(tail) / levels.level,
        mixture=levels.without_silence(levels.mixture),
        average=levels.average.expand_as(tail),
        elapsed=torch.full_like(levels.loudness, SETTLED),
        resolution=levels.resolution,
    )
    state = source_model.initial_state(torch.zeros_like(talkers[:, 0]), levels.resolution)
    _, mask, _ = in_precision(source_model, talkers.dtype).over_frames(seen, state)
    return levels.with_silence(mask)
