"""The offline network's batches, loss and training, on records."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.room.models.offline_features import RESOLUTION, Context, View, context_of, view_of
from torchbss.room.models.offline_network import Layer, OfflineNetwork
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.stft import OVERLAP, bins_for, power_of, synthesise, to_spectra
from torchbss.training.fitting import fit
from torchbss.training.optimizer import Soap
from torchbss.training.scenes import HOP, RATE

ROWS, FRAMES = 8, 102
LEAD = (OVERLAP - 1) * HOP  # samples at either end of a stretch that lack some of their frames
SCORED = FRAMES * HOP - LEAD  # has only small factors, for a fast FFT
BAND_EDGES = np.array([0, *(125 * 2 ** (np.arange(12) / 2)), RATE / 2])  # Hz
ERROR_FLOOR = 1e-4  # of the tracks' mean energy: a silent talker need be no quieter
USUAL_ERROR = 0.15  # of a track's mean error, added to a stretch's: in an SDR, pauses count little
BAND_FLOOR = 0.1  # of a track's mean energy in a band
ERROR_SCALES = (0.6, 1.25)  # a stretch's error is scaled by a factor between these, so that no stretch comes twice
SHARES = torch.tensor([1.0, 0.2, 0.02])  # of the three losses
WEIGHT_DECAY, LARGEST_NORM, STEPS_A_BASIS, VALIDATION_BATCHES = 0.03, 10.0, 80, 24


class Record(NamedTuple):
    """Signals are float16 (sources, time), after `LEAD` zeros."""

    tracks: Tensor
    wanted: Tensor
    unit: float  # turns the tracks' spectra into the network's units
    bins: int  # that are not empty
    context: Context
    bands: Tensor  # (sources, bands): the mean energy of `wanted` in a stretch,
    errors: Tensor  # and of the rest of `tracks`


class Batch(NamedTuple):
    spectra: Tensor
    view: View
    wanted: Tensor
    bands: Tensor  # (rows, bands): this track's mean energy in a stretch
    least: Tensor  # (rows, bands): an error that is small for this track
    unfiltered: Tensor  # (rows, bands): the error before the network


def spectra_of(signal: Tensor) -> Tensor:
    """The frames (1, frames, sources, bins) that lie wholly within `signal` (sources, time)."""
    return to_spectra(signal[None], HOP)[:, OVERLAP - 1 : 1 - OVERLAP]


def by_band(signal: Tensor) -> Tensor:
    """(..., time) to the energy in half octaves (..., bands)."""
    power = torch.view_as_real(torch.fft.rfft(signal, norm="ortho")).square().flatten(-2)
    edges = (2 * (BAND_EDGES * signal.shape[-1] / RATE).astype(int)).clip(max=power.shape[-1])
    return torch.stack([band.sum(-1) for band in power.tensor_split(edges[1:-1].tolist(), -1)], -1)


def read(path: Path) -> Record:
    with np.load(path) as file:
        tracks, wanted, tail, mixture = (
            torch.from_numpy(file[name]).float() for name in ("tracks", "wanted", "tail", "mixture")
        )
    if tail.shape[-1] < bins_for(HOP):  # a narrowband scene joins the others' batches with an empty upper half
        tracks, wanted = (torch.fft.irfft(torch.fft.rfft(each), 2 * each.shape[-1]) for each in (tracks, wanted))
    frames, tracks, wanted = tracks.shape[-1] // HOP, pad(tracks, (LEAD, 0)), pad(wanted, (LEAD, 0))
    levels = WindowLevels(mixture[None, :frames].to(torch.complex64), RESOLUTION)
    unit = float(levels.level.rsqrt())
    power = power_of(spectra_of(tracks)[..., : tail.shape[-1]] * unit)
    tail = (tail[None, :frames] * unit).square().expand_as(power)
    context = context_of(power, tail, levels.mixture, levels.sounding)
    context = context._replace(tail=context.tail.clamp(max=6e4).half(), mixture=context.mixture.half())
    whole = torch.stack([wanted, tracks - wanted])[..., LEAD:]
    bands, errors = by_band(whole * unit) * SCORED / (frames * HOP)
    return Record(tracks.half(), wanted.half(), unit, tail.shape[-1], context, bands, errors)


@torch.no_grad()
def draw(records: list[Record], random: np.random.Generator, dtype: torch.dtype = torch.float32) -> Batch:
    """Random stretches of random tracks, on which the network's layers will work in `dtype`."""
    sizes, rows = np.array([record.tracks.numel() for record in records]), []
    for index in random.choice(len(records), ROWS, p=sizes / sizes.sum()):
        record = records[index]
        context, track = record.context, int(random.integers(len(record.tracks)))
        first, scale = random.integers(context.tail.shape[1] - FRAMES + 1), random.uniform(*ERROR_SCALES)
        frames, samples = slice(first, first + FRAMES), slice(first * HOP, LEAD + (first + FRAMES) * HOP)
        tracks, wanted = (each[:, samples].float() * record.unit for each in (record.tracks, record.wanted))
        tracks = wanted.lerp(tracks, scale)
        spectra = spectra_of(tracks)
        spectra[..., record.bins :] = 0
        context = context._replace(tail=context.tail[:, frames].float(), mixture=context.mixture[:, frames].float())
        levels, phases, *rest = view_of(spectra, context, track)
        least = ERROR_FLOOR * record.bands.sum(0) + USUAL_ERROR * scale**2 * record.errors[track]
        signals = (each[None, track, LEAD:-LEAD] for each in (wanted, tracks))
        energies = record.bands[None, track], least[None] + 1e-7 * record.bands.sum()
        rows.append((spectra[:, :, track], levels.to(dtype), phases.to(dtype), *rest, *signals, *energies))
    spectra, *fields, wanted, tracks, bands, least = (torch.cat(column) for column in zip(*rows, strict=True))
    return Batch(spectra, View(*fields), wanted, bands, least, by_band(tracks - wanted))


def losses(network: OfflineNetwork, batch: Batch) -> Tensor:
    """The error and the mean of the bands' errors, in dB over the unfiltered track's. Then the colouring in dB².

    The squared error alone is content to remove a band in which the talker is weak. The colouring forbids that.
    """
    output = synthesise(network(batch.spectra, batch.view), torch.zeros(ROWS, LEAD), HOP)[:, LEAD:-LEAD]
    errors = torch.stack([by_band(output - batch.wanted), batch.unfiltered]) + batch.least
    floor = BAND_FLOOR * batch.bands + batch.least
    colouring = 10 * ((by_band(output) + floor) / (by_band(batch.wanted) + floor)).log10()
    whole, banded = 10 * (errors[0].sum(-1) / errors[1].sum(-1)).log10(), 10 * (errors[0] / errors[1]).log10()
    return torch.stack([whole.mean(), banded.mean(), colouring.clamp(max=0).square().mean()])


def initialise(network: OfflineNetwork) -> None:
    """Random weights under which the network starts as a mild ratio mask."""
    for layer in network.modules():
        if isinstance(layer, Layer):
            layer.weight.normal_(0, 0.8 * layer.weight.shape[1] ** -0.5)
    network.gains.weight *= 0.1
    network.factors.weight *= 0.01
    network.gains.bias.fill_(0.8)


def train(
    start: Path | None,
    training: Sequence[Path],
    held_out: Sequence[Path],
    steps: int,
    rate: float,
    out: Path,
    seed: int = 0,
    checkpoint: Path | None = None,
    dtype: torch.dtype = torch.float32,
) -> None:
    """Fit the weights in `start`, or random ones, to the files of records. The layers work in `dtype`."""
    records, others, fixed = list(map(read, training)), list(map(read, held_out)), np.random.default_rng(0)
    validation = [draw(others, fixed, dtype) for _ in range(VALIDATION_BATCHES)]
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    network = OfflineNetwork(start)
    if start is None:
        initialise(network)

    def drawn_losses(random: np.random.Generator) -> Tensor:
        return losses(network, draw(records, random, dtype))

    def validate() -> Tensor:
        return torch.stack([losses(network, batch) for batch in validation]).mean(0)

    optimizer = Soap([weight.requires_grad_() for weight in network.buffers()], rate, WEIGHT_DECAY, STEPS_A_BASIS)
    fit(optimizer, steps, drawn_losses, SHARES, LARGEST_NORM, validate, partial(network.save, out), seed, checkpoint)
