"""Whole-signal STFTs, laid out as (batch, frames, channels, bins), and statistics that ignore digital silence."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.room import settings as s
from torchbss.room.stft import OVERLAP, analyse, synthesise


def to_spectra(x: Tensor, hop: int) -> Tensor:
    lead = (OVERLAP - 1) * hop
    spectra, _ = analyse(pad(x, (0, lead + -x.shape[-1] % hop)), x.new_zeros(*x.shape[:-1], lead), hop)
    return spectra.transpose(1, 2)


def to_signal(spectra: Tensor, hop: int, length: int) -> Tensor:
    lead, spectra = (OVERLAP - 1) * hop, spectra.transpose(1, 2)
    y, _ = synthesise(spectra, spectra.real.new_zeros(*spectra.shape[:2], lead), hop)
    return y[..., lead : lead + length]


def power_of(spectra: Tensor) -> Tensor:
    return torch.addcmul(spectra.real.square(), spectra.imag, spectra.imag)


class Levels:
    """The mixture's power in the units of a `Frame`: relative to its mean over the frames that are not silent."""

    def __init__(self, spectra: Tensor, resolution: float) -> None:
        power, scale = power_of(spectra).mean(2, keepdim=True), resolution / s.LEVEL_BANDWIDTH
        self.sounding = power.mean(-1, keepdim=True) > s.SILENCE  # (batch, frames, 1, 1)
        self.frames = self.sounding.sum(1, keepdim=True).clamp(min=1).to(power.dtype)
        average = power.sum(1, keepdim=True) / self.frames
        level = average.sum(-1, keepdim=True) * scale
        self.level = torch.where(level > 0, level, 1)  # (batch, 1, 1, 1)
        self.average = average / self.level + s.EMPTY_BIN  # (batch, 1, 1, bins)
        self.mixture = power / self.level  # (batch, frames, 1, bins)
        self.loudness = self.mixture.sum(-1, keepdim=True) * scale + s.MIXTURE_FLOOR
        self.resolution = resolution
        self._rows = torch.arange(len(power), device=power.device)[:, None]
        self._sounding_first = (~self.sounding).flatten(1).int().argsort(dim=1, stable=True)

    def without_silence(self, values: Tensor) -> Tensor:
        """`values` (batch, frames, ...) with each row's silent frames moved to its end."""
        return values[self._rows, self._sounding_first]

    def with_silence(self, values: Tensor) -> Tensor:
        """The inverse of `without_silence`."""
        return values[self._rows, self._sounding_first.argsort(1)]
