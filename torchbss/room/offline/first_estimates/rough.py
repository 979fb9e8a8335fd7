"""A rough separation of the band that holds most of speech."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.room.offline import memory
from torchbss.room.offline.backend import Backend
from torchbss.room.offline.demixing import demix
from torchbss.room.offline.dereverberation import without_tail
from torchbss.room.offline.directions import crossed_with, unit
from torchbss.room.offline.first_estimates.places import guess_talkers
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.microphones import at
from torchbss.room.offline.settings import OFFLINE, Plan
from torchbss.room.stft import OVERLAP, power_of

_LAGS_A_BIN = 8  # delays are found to a quarter of a sample


def first_estimates(
    u: Tensor, references: Tensor, inside: Tensor, whole: WindowLevels, plan: Plan, backend: Backend
) -> Tensor:
    """The talkers' spectra, from the microphones' `u`. Above the band, each has a share of their reference."""
    low, resolution = u[..., : whole.bins_under(OFFLINE.rough_band)], whole.resolution
    levels, hop = WindowLevels(low, resolution), 2 * low.shape[-1] // OVERLAP
    noise = (levels.mixture + OFFLINE.rough_floor * levels.average) * levels.level
    z = without_tail(low, low, noise, OFFLINE.rough_regressors, levels, backend)

    # A talker with a microphone of their own starts as that microphone.
    guessed = guess_talkers(z, references.shape[1], levels) == torch.arange(references.shape[1], device=u.device)
    guess = at(z, references)
    guess = guess.where((guessed | references.any(-1)[:, None, None])[..., None], OFFLINE.guess_floor * guess)
    # The lowest bins alone are the spectra of the same sound at a lower rate.
    long_hop, rate = OFFLINE.long_hops * hop, resolution * OVERLAP * hop
    inside = inside.unflatten(-1, (-1, plan.grid)).any(-1).repeat_interleave(plan.segment * long_hop, -1)
    z, guess = (backend.to_signal(spectra, hop, inside.shape[-1]) * inside for spectra in (z, guess))
    y = demix(z, guess, references, long_hop, plan.segment, rate, backend, OFFLINE.rough_rounds)
    y = backend.to_spectra(y * inside, hop)

    if y.shape[-1] == u.shape[-1]:
        return y
    reach, power = OFFLINE.share_reach, (power_of(y) * levels.whitening) @ levels.speech + 1e-6
    power = pad(power, (0, 0, reach, reach)).unfold(1, 2 * reach + 1, 1).sum(-1)
    odds = power.log() + OFFLINE.delay_weight * _agreement(u, y, references, whole, plan)
    return torch.cat([y, at(u[..., y.shape[-1] :], references) * (odds.log_softmax(2) / 2).exp()[..., None]], -1)


def _agreement(u: Tensor, y: Tensor, references: Tensor, levels: WindowLevels, plan: Plan) -> Tensor:
    """(batch, frames, sources): how well the bins above the talkers' `y` fit each one's delays between microphones.

    A sibilant has next to no power in the band, so only its direction says whose it is.
    """
    (_, frames, sensors, bins), low, size = u.shape, y.shape[-1], plan.grid // plan.hop

    def cut(values: Tensor) -> Tensor:
        return pad(values, (0, 0, 0, 0, 0, -frames % size)).unflatten(1, (-1, size))

    crossed = crossed_with(cut(u[..., :low].detach()), cut(y.detach()))
    every, span = torch.ones_like(crossed.real[:, :, 0, 0, 0]), OFFLINE.delay_span
    nearby = memory.window(every, plan.grid / plan.sample_rate, (span, span)).to(crossed.dtype)
    lags = _LAGS_A_BIN * bins
    delays = torch.fft.irfft(unit(torch.einsum("bsr,brkmf->bskmf", nearby, crossed)), lags).argmax(-1, keepdim=True)
    turns = (delays * torch.arange(low, bins, device=u.device) % lags).to(every.dtype) / lags

    high = u[..., low:]
    high = high * (power_of(high) + OFFLINE.delay_floor * levels.average[..., low:] * levels.level).rsqrt()
    segments, steering = cut(high), torch.exp(2j * torch.pi * turns)
    beams = torch.stack([(segments * each).sum(3) for each in steering.split(1, 2)], 3).flatten(1, 2)[:, :frames]
    own = at(high, references)
    return (torch.view_as_real(beams - own) * torch.view_as_real(own)).sum((-2, -1)) / ((sensors - 1) * (bins - low))
