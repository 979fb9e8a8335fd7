"""The learned source model's loss on records, with its gradient through the separator's recursion.

A scene is played from its start. The gradient reaches back to the start of each segment.
"""

from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchbss.core.jit.rows import row_views
from torchbss.core.state import map_state
from torchbss.room import Separator, stft
from torchbss.room.kernel.backward.tape import Tape, copy_state
from torchbss.room.models.learned import LearnedSourceModel
from torchbss.room.models.network import NARROW, TERMS, WIDE, Dense, Network
from torchbss.room.models.offline_features import RESOLUTION
from torchbss.room.state import RoomState
from torchbss.training.fitting import fit
from torchbss.training.optimizer import Soap
from torchbss.training.records import open_record, signals_of
from torchbss.training.scenes import HOP, RATE, SEGMENT_FRAMES, Explanation

SEGMENTS = 8  # in a step, at the least
ERROR_FLOOR = 3e-3  # of the outputs' usual energy: a silent talker need be no quieter
WHITENING = 0.3  # magnitudes count with this power of the average spectrum taken out
MAGNITUDE_FLOOR = 0.02  # of the talkers' mean: a segment that is nearly free of error gains little
BAND_EDGES = 125 * 2 ** (np.arange(12) / 2)  # Hz: the half octaves in which a voice's colour is judged
BAND_FLOOR = 0.02  # of a talker's usual energy in a band
LEVEL_SHARE = 0.2  # how much a change of all bands counts, beside one of colour
# While the outputs are about to choose their talkers, the gradient is huge and says little. So it is bounded:
MOST_IN_A_FRAME = 0.01  # by the log variances,
MOST_OVER_MEDIAN = 1.5  # and by the weights, over the median of the step's segments
LARGEST_NORM = 10.0
SHARES = torch.tensor([1.0, 1.0, 0.011])  # of the three losses


def model_to_train(start: Path | None) -> LearnedSourceModel:
    """With the weights in the file `start`, or random ones."""
    model = LearnedSourceModel(start)
    if start is None:
        _initialise(model.network)
    return model


def _initialise(network: Network) -> None:
    """Random weights, memories from one frame to a second, and at first a ratio mask and the band's own power."""
    for layer in network.children():
        assert isinstance(layer, Dense)
        layer.weight.data.normal_(0, len(layer.weight) ** -0.5)
    network.wide_input.bias.data[:WIDE] = torch.linspace(-3, 2, WIDE)
    network.narrow_input.bias.data[:NARROW] = torch.linspace(-4, 1, NARROW)
    network.wide_feedback.weight.data *= 0.5
    network.coefficients.weight.data *= 0.1
    terms = network.coefficients.bias.data.view(TERMS, -1)
    terms[:, 0] = torch.tensor([1.0, 2.0, -1.0, -4.0])
    terms[0, 2], terms[1, 3], terms[2, 1] = 2.0, 1.0, 2.0


@lru_cache(32)
def _tape_for(model: LearnedSourceModel, sensors: int, sources: int, hop: int) -> tuple[Tape, RoomState]:
    """With a fresh state. To touch a tape's memory for the first time takes longer than to fill it."""
    layer = Separator(sensors, sources, RATE * hop // HOP, source_model=model)
    (fresh,) = row_views(layer._initial_state(torch.zeros(1, sensors, 0)), 1)
    return Tape(fresh, layer._settings, model.compiled_twin(), SEGMENT_FRAMES, exact=False), fresh


def _temper(bar: np.ndarray) -> None:
    norm = np.linalg.norm(bar)
    if norm > MOST_IN_A_FRAME:
        bar *= MOST_IN_A_FRAME / norm


class _Judge:
    """The losses of a scene's segments, one after the other."""

    def __init__(self, dry: np.ndarray, early: np.ndarray, hop: int) -> None:
        self._hop, lead = hop, (stft.OVERLAP - 1) * hop
        self._dry = np.pad(dry, ((0, len(early) - len(dry)), (lead, 0)))  # as late as the outputs
        self._floor = ERROR_FLOOR * SEGMENT_FRAMES * hop * float(early.var(1).sum()) / len(dry)
        power = stft.power_of(stft.to_spectra(torch.from_numpy(early)[None], hop)[0, : 1 - stft.OVERLAP])
        self._weight = (power.mean((0, 1)) + 1e-5 * power.mean()) ** -WHITENING
        self._roots = (power * self._weight).sqrt().sqrt()
        self._root_energy = SEGMENT_FRAMES * self._roots.square().sum((1, 2)).mean() / len(dry)
        edges, bins = torch.from_numpy(BAND_EDGES / RESOLUTION), torch.arange(power.shape[-1])[:, None]
        self._bands = ((edges[:-1] <= bins) & (bins < edges[1:]))[:, edges[1:] <= len(bins)].float()
        self._by_band = power @ self._bands
        usual = SEGMENT_FRAMES * self._by_band.mean(0)
        self._band_floor = BAND_FLOOR * usual + 1e-4 * usual.sum(0) + 1e-9
        self._unfinished, self._scores = torch.zeros(len(early), lead), np.zeros((len(early), len(early)))

    def losses(self, spectra: Tensor, first: int) -> Tensor:
        """The log of the error over what the dry talker explains, that of the magnitudes' error, and the colouring.

        The first alone is content to remove a band in which the talker is weak. The last, in dB², forbids that.
        """
        signal = stft.synthesise(spectra.transpose(0, 1), self._unfinished, self._hop)
        y, self._unfinished = signal[:, : len(spectra) * self._hop], signal[:, len(spectra) * self._hop :].detach()
        outputs = y.detach().numpy()
        explanation = Explanation(outputs, self._dry, first * self._hop, RATE * self._hop // HOP)
        rest = (np.square(outputs).sum(1) - explanation.energies).clip(0)
        # The earlier segments have a say, so that outputs which trade talkers are at fault.
        self._scores = self._scores / 2 + np.log((explanation.energies + self._floor) / (rest + self._floor))
        talkers = linear_sum_assignment(self._scores.T, maximize=True)[1]
        wanted = torch.from_numpy(np.stack([explanation.part(talker, k) for k, talker in enumerate(talkers)]))
        # `wanted` is a projection of y, so these are its energy and the error's with their gradients.
        kept, error = ((2 * y - wanted) * wanted).sum(1).clamp(min=0), (y - wanted).square().sum(1)
        power, frames = stft.power_of(spectra), slice(first, first + len(spectra))
        roots = (power * self._weight + 1e-9).sqrt().sqrt()
        apart = (roots - self._roots[frames, talkers]).square().sum((0, 2)) / self._root_energy
        true, floor = self._by_band[frames, talkers].sum(0), self._band_floor[talkers]
        changes = 10 * ((power.sum(0) @ self._bands + floor) / (true + floor)).log10()
        colouring = changes.var(1, correction=0) + LEVEL_SHARE * changes.mean(1).square()
        speaking = true.sum(1) / (true + 5 * floor).sum(1)
        ratio = (error + self._floor) / (kept + self._floor)
        return torch.stack([ratio.log(), (apart + MAGNITUDE_FLOOR).log(), speaking * colouring]).mean(1)


def play(model: LearnedSourceModel, file: Path, shares: Tensor = SHARES) -> Iterator[tuple[Tensor, Tensor]]:
    """Each segment's losses, with the flat gradient of their weighted sum if gradients are enabled."""
    hops = open_record(file)
    (mixture, dry, early), hop = signals_of(hops), hops.dtype["dry"].shape[-1]
    (tape, fresh), judge = _tape_for(model, len(mixture), len(early), hop), _Judge(dry, early, hop)
    spectra = stft.to_spectra(torch.from_numpy(mixture)[None], hop)[0].numpy()
    spectra[..., 0] = 0
    weights = [weight.detach().numpy() for weight in model.compiled_twin().weights]
    copy_state(fresh, tape.state)
    for first in range(0, len(hops), SEGMENT_FRAMES):
        outputs = torch.from_numpy(tape.forward(spectra[first : first + SEGMENT_FRAMES], weights))
        each, gradient = judge.losses(outputs.requires_grad_(), first), torch.zeros(0)
        if torch.is_grad_enabled():
            (outputs_bar,) = torch.autograd.grad(each @ shares, outputs)
            map_state(lambda bar: bar.fill(0), tape.bar)
            _, bars = tape.backward(outputs_bar.numpy(force=True), _temper)
            gradient = torch.from_numpy(np.concatenate([bar.ravel() for bar in bars]))
        yield each.detach(), gradient


def losses(model: LearnedSourceModel, files: list[Path], shares: Tensor, random: np.random.Generator) -> Tensor:
    """The mean losses of some scenes. Their product with `shares` has the bounded gradient."""
    results: list[tuple[Tensor, Tensor]] = []
    while len(results) < SEGMENTS:
        results += play(model, files[random.integers(len(files))], shares)
    each, gradients = map(torch.stack, zip(*results, strict=True))
    gradients[~gradients.norm(dim=1).isfinite()] = 0  # on rare occasions a segment overflows
    norms = gradients.norm(dim=1)
    gradient = (MOST_OVER_MEDIAN * norms.median() / (norms + 1e-20)).clamp(max=1) @ gradients / len(gradients)
    along = torch.cat([weight.flatten() for weight in model.compiled_twin().weights]) @ gradient
    return each.mean(0) + (along - along.detach()) / shares.sum()


def validate(model: LearnedSourceModel, files: list[Path]) -> Tensor:
    return torch.stack([each for file in files for each, _ in play(model, file)]).mean(0)


def train(
    model: LearnedSourceModel,
    files: list[Path],
    held_out: list[Path],
    steps: int,
    rate: float,
    out: Path,
    seed: int = 0,
    checkpoint: Path | None = None,
    shares: Tensor = SHARES,
) -> None:
    for file in *files, *held_out:  # a bad one should not end the run halfway
        open_record(file)
    draw, check = partial(losses, model, files, shares), partial(validate, model, held_out)
    optimizer = Soap(model.parameters(), rate, 0.0)
    fit(optimizer, steps, draw, shares, LARGEST_NORM, check, partial(model.save, out), seed, checkpoint)
