"""Separate one excerpt with the offline separator's steps. The turns take the place of its guess of who speaks.

Spectra are (1, frames, channels, bins). Frame t + 1 is centred on the start of hop t.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbss.meeting.extraction.excerpts import Excerpt, widened
from torchbss.meeting.settings import MEETING
from torchbss.room.models.offline_network import OfflineNetwork
from torchbss.room.offline.backend import Backend
from torchbss.room.offline.demixing import demix
from torchbss.room.offline.dereverberation import dereverberate, without_own_tails
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.microphones import at, even_out
from torchbss.room.offline.post_filter.cleaning import cleaned
from torchbss.room.offline.post_filter.refitting import refit
from torchbss.room.offline.settings import OFFLINE, Round
from torchbss.room.stft import OVERLAP, power_of, to_signal, to_spectra, total_power


def separate_excerpt(
    x: Tensor,
    references: Tensor,
    close: Tensor,
    excerpt: Excerpt,
    sample_rate: int,
    network: OfflineNetwork,
    backend: Backend,
) -> Tensor:
    """From its samples `x` (1, sensors, time), the talkers' spectra (hops, talkers, bins) where they are wanted.

    `references` (1, talkers) holds the microphone at which each comes out, and `close` (1,) whether any is their own.
    """
    hop = x.shape[-1] // len(excerpt.hops)
    resolution, (x, scales) = sample_rate / (OVERLAP * hop), even_out(x, x.any(1, keepdim=True))
    speaking = _by_frame(excerpt.active, 1, x)
    near, wanted = (_by_frame(flags, MEETING.network_context, x) for flags in (excerpt.active, excerpt.wanted))
    u = to_spectra(x, hop)
    rough, fine = slice(MEETING.rough_bins), slice(MEETING.fine_bins)
    rough_levels, fine_levels, levels = (
        WindowLevels(u[..., band], resolution, close) for band in (rough, fine, slice(None))
    )

    shares = torch.where(speaking.sum(2, keepdim=True) == 1, 1, x.new_full((), MEETING.overlap_share)) * speaking
    y = at(u, references) * shares
    y = _over(_linear(u[..., rough], y[..., rough], references, rough_levels, MEETING.rough_rounds, backend)[0], y)
    y, tail = _linear(u, y, references, levels, MEETING.full_rounds, backend)
    y = without_own_tails(y, power_of(y), levels, backend, speaking)
    clean = _consistent(cleaned(y, tail, near, levels, network)[..., fine])
    low = refit(y[..., fine], clean, MEETING.refit_span, fine_levels, backend)
    y = _over(without_own_tails(low, power_of(low), fine_levels, backend, speaking), y)
    return cleaned(y, tail, wanted, levels, network)[0, 1 : 1 + len(excerpt.hops)] * scales[0, references[0]]


def _linear(
    u: Tensor, estimates: Tensor, references: Tensor, levels: WindowLevels, rounds: Sequence[Round], backend: Backend
) -> tuple[Tensor, Tensor]:
    """Better `estimates`, by dereverberating and demixing `u`, and the power of the tail at the `references`."""
    z, hop = dereverberate(u, total_power(estimates), levels, backend, MEETING.tail_floor), _hop(u)
    long_hop, rate = OFFLINE.long_hops * hop, levels.resolution * OVERLAP * hop
    y = demix(_signal(z), _signal(estimates), references, long_hop, MEETING.demixer_segment, rate, backend, rounds)
    return to_spectra(y, hop), power_of(at(u, references) - at(z, references))


def _by_frame(flags: np.ndarray, reach: int, like: Tensor) -> Tensor:
    """`flags` (talkers, hops) as (1, frames, talkers, 1), with `reach` more frames to either side."""
    frames = widened(np.pad(flags, ((0, 0), (1, OVERLAP - 2))), reach)
    return torch.from_numpy(frames.T[None, :, :, None]).to(like.device)


def _over(low: Tensor, spectra: Tensor) -> Tensor:
    """`spectra` with their lowest bins replaced."""
    return torch.cat([low, spectra[..., low.shape[-1] :]], -1)


def _hop(spectra: Tensor) -> int:
    """The lowest bins alone are the spectra of the same sound at a lower rate, with a shorter hop."""
    return 2 * spectra.shape[-1] // OVERLAP


def _signal(spectra: Tensor) -> Tensor:
    return to_signal(spectra, _hop(spectra), (spectra.shape[1] - OVERLAP + 1) * _hop(spectra))


def _consistent(spectra: Tensor) -> Tensor:
    return to_spectra(_signal(spectra), _hop(spectra))
