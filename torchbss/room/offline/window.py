"""The steps of docs/layers/offline.md, in order, for one window.

The layer chooses the microphones before them (`microphones.py`, `own_microphones.py`), and joins the windows after
them (`tracks.py`).
"""

from typing import NamedTuple

from torch import Tensor

from torchbss.room.models.protocol import SourceModel
from torchbss.room.offline.backend import Backend
from torchbss.room.offline.demixing import demix
from torchbss.room.offline.dereverberation import dereverberate, without_own_tails
from torchbss.room.offline.directions import low_bins
from torchbss.room.offline.first_estimates.rough import first_estimates
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.merging import merge
from torchbss.room.offline.microphones import at, even_out, extent
from torchbss.room.offline.post_filter.passes import Clues, post_filter
from torchbss.room.offline.settings import OFFLINE, Plan
from torchbss.room.offline.swaps import undo_swap
from torchbss.room.stft import OVERLAP, power_of, total_power


class Separated(NamedTuple):
    """All but `gain` is in the units of the evened-out microphones."""

    tracks: Tensor  # (batch, sources, time)
    gain: Tensor  # (batch, sources, time): back to the input's units, and zero before and after a row's sound
    clues: Clues


def separate_window(x: Tensor, references: Tensor, plan: Plan, model: SourceModel, backend: Backend) -> Separated:
    """Separate `x` (batch, sensors, whole segments). Silence around a row does not change its result.

    `references` (batch, sources) holds the microphone at which each output gives its talker.
    """
    inside, hop, length = extent(x), plan.hop, x.shape[-1]
    x, scales = even_out(x, inside)
    u = backend.to_spectra(x, hop)
    del x  # each `del` lowers the peak of memory
    levels = WindowLevels(u, plan.sample_rate / (OVERLAP * hop), references.any(-1))
    y = first_estimates(u, references, inside, levels, plan, backend)
    y, power = backend.to_signal(y, hop, length) * inside, total_power(y)
    z, tail = dereverberate(u, power, levels, backend), at(u, references)
    del u, power
    tail = power_of(tail - at(z, references))
    clues, inputs = Clues(tail, z[..., : levels.bins_under(OFFLINE.refit_band)].clone(), levels), low_bins(z, levels)
    z = backend.to_signal(z, hop, length) * inside
    y = demix(z, y, references, plan.long_hop, plan.segment, plan.sample_rate, backend)
    if references.shape[1] > 1:
        together = references[:, :, None] == references[:, None]
        outputs = low_bins(backend.to_spectra(y * inside, hop), levels)
        y, outputs = merge(y, outputs, together, levels, backend)
        y = undo_swap(y, outputs, inputs, together, plan.grid // hop, hop)
        del outputs
    del z, inputs
    y = backend.to_spectra(y * inside, hop)
    y = backend.to_signal(without_own_tails(y, power_of(y), levels, backend), hop, length)
    if plan.post_filter:
        y = post_filter(y, clues, inside, backend, model)
    return Separated(y, inside * scales.take_along_dim(references[..., None], 1), clues)
