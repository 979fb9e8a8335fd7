"""Clean the tracks once to fit a linear filter, then clean that filter's output."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchbss.room.models.offline_features import RESOLUTION
from torchbss.room.models.offline_network import OfflineNetwork
from torchbss.room.models.protocol import SourceModel
from torchbss.room.offline.backend import Backend
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.post_filter.cleaning import cleaned, loudest_stretches, masks
from torchbss.room.offline.post_filter.refitting import refit, refit_each
from torchbss.room.offline.settings import OFFLINE
from torchbss.room.settings import SILENCE
from torchbss.room.stft import OVERLAP, power_of


class Clues(NamedTuple):
    """What the linear steps leave beside the tracks."""

    tail: Tensor  # (batch, frames, sources, bins): the power that dereverberation took from each one's reference
    microphones: Tensor  # (batch, frames, sensors, bins under `OFFLINE.refit_band`): their dereverberated spectra
    levels: WindowLevels


def post_filter(y: Tensor, clues: Clues, inside: Tensor, backend: Backend, source_model: SourceModel) -> Tensor:
    """Clean the tracks `y` (batch, sources, time)."""
    tail, _, levels = clues
    hop, network = 2 * tail.shape[-1] // OVERLAP, source_model.window_network()

    def signal(spectra: Tensor) -> Tensor:
        return backend.to_signal(spectra, hop, y.shape[-1])

    def consistent(spectra: Tensor) -> Tensor:
        return backend.to_spectra(signal(spectra) * inside, hop)

    estimates = backend.to_spectra(y * inside, hop)
    if network is None or abs(levels.resolution / RESOLUTION - 1) > OFFLINE.resolution_tolerance:
        clean = estimates * masks(estimates, tail, levels, source_model).square()
        estimates = consistent(refit(estimates, clean, OFFLINE.mask_span, levels, backend))
        return signal(estimates * masks(estimates, tail, levels, source_model))
    estimates, known, speech = first_pass(estimates, clues, backend, network, source_model)
    estimates = consistent(estimates)
    clean = cleaned(estimates, tail, levels.sounding, levels, network)
    return signal(clean * _lift(speech, (power_of(clean) * known).sum(1), levels.resolution)[:, None])


def first_pass(
    estimates: Tensor, clues: Clues, backend: Backend, network: OfflineNetwork, source_model: SourceModel
) -> tuple[Tensor, Tensor, Tensor]:
    """The refitted `estimates`, the frames that the filters were fitted to, and the talkers' energy in those."""
    tail, microphones, levels = clues
    # A part of a long window is enough to fit the filters, and the network takes most of the time.
    known = loudest_stretches(estimates, levels) | (levels.frames < OFFLINE.frames_to_thin * microphones.shape[2])
    clean = cleaned(estimates, tail, known, levels, network)
    if torch.is_grad_enabled() and any(weight.requires_grad for weight in source_model.parameters()):
        # A model that is being trained needs a part in the result.
        masked = estimates * masks(estimates, tail, levels, source_model).square()
        clean = clean.lerp(masked * known, OFFLINE.masks_in_training)
    refitted, speech = refit_each(estimates, clean, known, microphones, levels, backend)
    # At talkers' own microphones, the refitted filters distort more than they remove.
    return torch.where(levels.close, estimates, refitted), known, speech


def _lift(speech: Tensor, kept: Tensor, resolution: float) -> Tensor:
    """Gains that bound what the energy `kept` lacks of the talkers' `speech`. All are (batch, sources, bins).

    Each cleaning lowers a band in which noise prevails, and together they would colour the voice. The product of a
    track and its best estimate has the talker's power as its mean, so it shows how much is missing.
    """
    reach = round(OFFLINE.colour_reach / resolution)
    wanted, kept = (avg_pool1d(energy, 2 * reach + 1, 1, reach) for energy in (speech, kept))
    kept = kept + (1e-6 * kept.mean(-1, keepdim=True) + SILENCE)
    return (OFFLINE.least_kept * wanted / kept).clamp(min=1).sqrt()
