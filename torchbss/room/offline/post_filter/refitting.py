"""Short, fixed filters that are fitted to cleaned tracks. They reach crosstalk and echo under speech: no mask can."""

import torch
from torch import Tensor

from torchbss.room.offline.backend import Backend
from torchbss.room.offline.dereverberation import tap_precision, without_own_tails
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.settings import OFFLINE
from torchbss.room.settings import SILENCE
from torchbss.room.stft import power_of, total_power


def refit(estimates: Tensor, clean: Tensor, span: tuple[int, int], levels: WindowLevels, backend: Backend) -> Tensor:
    """Subtract what a filter on all outputs can predict of the part that is not `clean`."""
    weights = _weights(total_power(estimates), levels)
    return estimates - _predicted(estimates, estimates - clean, weights, span, levels, backend)


def refit_each(
    estimates: Tensor, clean: Tensor, known: Tensor, microphones: Tensor, levels: WindowLevels, backend: Backend
) -> tuple[Tensor, Tensor]:
    """`refit` track by track, where `clean` is `known`. Each filter learns most where its own talker is weak.

    In the lowest bins it also draws on the spectra of the `microphones`. Above those, it is a gain for each bin.
    Also returns the sum over time of Re(estimate · conj(clean)), whose mean is the talker's energy.
    """
    band, power = microphones.shape[-1], power_of(estimates)
    weights = _weights(power_of(clean).add_(power.sum(2, keepdim=True), alpha=OFFLINE.refit_others), levels) * known
    low, high = estimates.tensor_split([band], -1)
    shared = (estimates.real * clean.real).addcmul_(estimates.imag, clean.imag)
    wanted, whole = ((weights[..., band:] * each[..., band:]).sum(1, keepdim=True) for each in (shared, power))
    gains, speech = wanted / (whole + SILENCE), shared.sum(1)
    del power, shared

    inputs, span = torch.cat([low, microphones], 2), OFFLINE.microphone_span
    parts = zip((low - clean[..., :band]).split(1, 2), weights[..., :band].split(1, 2), strict=True)
    low = (low - torch.cat([_predicted(inputs, *part, span, levels, backend) for part in parts], 2)) * levels.sounding
    return torch.cat([without_own_tails(low, power_of(low), levels, backend), high * gains], -1), speech


def _weights(power: Tensor, levels: WindowLevels) -> Tensor:
    """A frame counts the less, the more `power` it has."""
    relative = torch.addcmul(OFFLINE.refit_floor * levels.average.square(), power, levels.average / levels.level)
    return relative.rsqrt_() * (levels.sounding / levels.level)


def _predicted(
    inputs: Tensor, targets: Tensor, weights: Tensor, span: tuple[int, int], levels: WindowLevels, backend: Backend
) -> Tensor:
    past, future = span
    lags = torch.arange(past, -future - 1, -1, device=inputs.device)
    precision = tap_precision(2 * lags.abs() + 1, inputs.shape[2], levels)
    return backend.regress(inputs, targets, weights[:, :, 0], precision, past)
