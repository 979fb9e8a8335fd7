"""Drive the kernels over one row of samples."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch

from torchbss.core.lanes import LANES
from torchbss.core.precision import without_autocast
from torchbss.core.state import map_state, named_leaves
from torchbss.room import stft
from torchbss.room.alignment import Bands, bands_for
from torchbss.room.kernel.learned import as_arrays, run_learned
from torchbss.room.kernel.step import Work, adapt, observe, run_blind
from torchbss.room.learned import LearnedSourceModel
from torchbss.room.settings import Settings
from torchbss.room.source_model import BlindSourceModel, Frame, SourceModel, reach, speech_weights
from torchbss.room.state import RoomState
from torchbss.room.step import call_source_model

_FRAMES_A_BLOCK = 16  # their spectra stay in the cache


@cache
def _speech_weights(bins: int, resolution: float, dtype: np.dtype) -> np.ndarray:
    return speech_weights(bins, resolution, torch.from_numpy(np.empty(0, dtype))).numpy()


def _work(settings: Settings, bins: int, bands: Bands, dtype: np.dtype) -> Work:
    sensors, sources, count = settings.sensors, settings.sources, bands.moved.shape[1]
    return Work(
        powers=np.empty((sources + 3, bins), dtype),
        results=np.empty((2, sources, bins), dtype),
        residual=np.empty((bins // LANES, sensors, 2, LANES), dtype),
        noise=np.empty(bins, dtype),
        balance=np.empty(sensors),
        summary=np.empty(3),
        whitened=np.zeros((sources + 3, bins + 2 * reach(settings.resolution)), dtype),
        sums=np.zeros((count + 2, count * sources + 1)),
    )


def frame_loop(
    state: RoomState, settings: Settings, source_model: SourceModel, bins: int
) -> tuple[Callable[..., None], tuple[Any, ...]]:
    """A function from spectra to outputs for this source model, and its further arguments, which end in the `Work`."""
    bands, dtype = bands_for(bins, settings.resolution), state.age.dtype
    work, weights = _work(settings, bins, bands, dtype), _speech_weights(bins, settings.resolution, dtype)
    numbers = state._replace(source=())
    if type(source_model) is BlindSourceModel:
        return run_blind, (numbers, settings, bands, weights, work)
    if type(source_model) is LearnedSourceModel:
        model = as_arrays(source_model, settings, bins, dtype)
        return run_learned, (numbers, settings, bands, weights, model, state.source, work)
    return _run_module, (numbers, settings, bands, source_model, state, work)


def advance_row(
    x: np.ndarray, y: np.ndarray, state: RoomState, settings: Settings, source_model: SourceModel, hop: int
) -> None:
    bins = stft.bins_for(hop)
    run, arguments = frame_loop(state, settings, source_model, bins)
    for start in range(0, x.shape[-1], _FRAMES_A_BLOCK * hop):
        spectra = stft.analyse_row(x, start, _FRAMES_A_BLOCK, state.samples, hop)
        outputs = np.zeros((len(spectra), settings.sources, bins + 1), spectra.dtype)
        run(spectra, outputs, *arguments)
        stft.synthesise_row(outputs, state.unfinished, y, start)


def _run_module(
    u: np.ndarray,
    y: np.ndarray,
    numbers: RoomState,
    settings: Settings,
    bands: Bands,
    source_model: SourceModel,
    state: RoomState,
    work: Work,
) -> None:
    for spectrum, output in zip(u, y, strict=True):
        if observe(spectrum, numbers, settings, work):
            _consult(source_model, state, settings, work)
            adapt(spectrum, output, numbers, settings, bands, work)


def _consult(source_model: SourceModel, state: RoomState, settings: Settings, work: Work) -> None:
    """Let a torch module fill `work.results`, between the compiled halves of a frame."""
    powers = torch.from_numpy(work.powers.copy())[None]
    talkers, tail, mixture, average = powers.split([settings.sources, 1, 1, 1], 1)
    elapsed = powers.new_full((1, 1, 1), state.age[0] * settings.period)
    before = map_state(lambda array: torch.from_numpy(np.array(array))[None], state.source)
    with torch.no_grad(), without_autocast(powers.device):
        frame = Frame(talkers, tail, mixture, average, elapsed, settings.resolution)
        variance, mask, after = call_source_model(source_model, frame, before)
    work.results[0], work.results[1] = variance[0].numpy(force=True), mask[0].numpy(force=True)
    arrays = dict(named_leaves(state.source))
    for path, tensor in named_leaves(after):
        arrays[path][...] = tensor[0].numpy(force=True)
