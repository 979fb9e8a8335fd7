"""Drive the kernels over one row of samples."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from torchbss.core.jit.compiling import for_arguments
from torchbss.core.jit.lanes import LANES, aligned
from torchbss.core.precision import full_precision, in_precision
from torchbss.core.state import map_state, named_leaves
from torchbss.room.alignment import bands_for
from torchbss.room.demixer import initial_filters
from torchbss.room.kernel import stft
from torchbss.room.kernel.levels import SUMMARY_SIZE
from torchbss.room.kernel.step import Work, adapt, observe
from torchbss.room.models.protocol import Frame, SourceModel
from torchbss.room.rates import schedules_for
from torchbss.room.settings import CAUSAL, Settings
from torchbss.room.state import RoomState
from torchbss.room.step import call_source_model
from torchbss.room.stft import bins_for
from torchbss.room.tail import taps_by_tile
from torchbss.room.tiles import tiles_in

# By frame loop, precision and number of weights, which fix the types of its arguments. Finding one takes milliseconds.
_ENTRIES: dict[tuple[Any, ...], Callable[..., None]] = {}


def work_for(settings: Settings, hop: int, dtype: np.dtype) -> Work:
    sensors, sources, bins, zeros = settings.sensors, settings.sources, bins_for(hop), partial(aligned, dtype)
    bands = bands_for(bins, settings.resolution)
    count, schedules = bands.moved.shape[1], schedules_for(settings)
    return Work(
        taps=taps_by_tile(bins, settings),
        bands=bands,
        own_tiles=tiles_in(CAUSAL.own_band, bins, settings.resolution),
        place_tiles=tiles_in(CAUSAL.place_band, bins, settings.resolution),
        schedules=schedules,
        first_filters=initial_filters(sensors, sources, torch.from_numpy(zeros(1))).T.contiguous().numpy(),
        block=stft.block_for(sensors, sources, hop, dtype),
        powers=zeros(sources + 3, bins),
        results=zeros(2, sources, bins),
        residual=zeros(bins // LANES, sensors, 2, LANES),
        noise=zeros(bins),
        left=zeros(bins),
        balance=np.empty(sensors),
        left_out=np.empty(sensors, bool),
        references=np.empty(sources, np.int64),
        exchanges=np.empty((2, 3), np.int64),
        summary=np.empty(SUMMARY_SIZE),
        rates=np.empty(schedules.shape[1]),
        leaks=np.empty((sources, sources)),
        row=zeros(bins + 2),
        sums=zeros(count * max(count, sensors)),
    )


class Row:
    """One row's arrays, with the arguments of its frame loop: building those costs more than running a frame."""

    def __init__(self, state: RoomState, settings: Settings, hop: int) -> None:
        self._state, self._source, self._settings = state._replace(source=()), state.source, settings
        self.work = work_for(settings, hop, state.age.dtype)
        self._built_for: object = None

    def advance(self, x: np.ndarray, y: np.ndarray, source_model: SourceModel) -> None:
        twin = source_model.compiled_twin()
        if twin is None:
            self._advance_with_module(x, y, source_model)
            return
        key = source_model, [weight.data_ptr() for weight in twin.weights]
        if key != self._built_for:
            arrays = twin.arrays(self._source, self.work.results[0], self._settings.resolution)
            self._arguments = self._state, self._settings, self.work, arrays
            version = twin.loop, y.dtype, len(twin.weights)
            if version not in _ENTRIES:
                _ENTRIES[version] = for_arguments(twin.loop, x, y, *self._arguments)
            self._run = _ENTRIES[version]
            # Of weights in another form the loop has copies, which would miss an update.
            kind = torch.from_numpy(y).dtype
            viewed = all(weight.dtype is kind and weight.is_cpu and weight.is_contiguous() for weight in twin.weights)
            self._built_for = key if viewed else None
        self._run(x, y, *self._arguments)

    def _advance_with_module(self, x: np.ndarray, y: np.ndarray, source_model: SourceModel) -> None:
        state, work, start = self._state, self.work, 0
        while start < x.shape[1]:
            frames = stft.analyse(x, start, state.samples, work.block)
            for t in range(frames):
                if observe(t, state, self._settings, work):
                    self._call_module(source_model)
                    adapt(t, state, self._settings, work)
            start = stft.synthesise(work.block, frames, state.unfinished, y, start)

    def _call_module(self, source_model: SourceModel) -> None:
        """Let a torch module fill `work.results`, between the compiled halves of a frame."""
        settings, work = self._settings, self.work
        powers = torch.from_numpy(work.powers.copy())[None]
        talkers, tail, mixture, average = powers.split([settings.sources, 1, 1, 1], 1)
        elapsed = powers.new_full((1, 1, 1), self._state.age[0] * settings.period)
        before = map_state(lambda array: torch.from_numpy(np.array(array))[None], self._source)
        with torch.no_grad(), full_precision(powers.device):
            frame = Frame(talkers, tail, mixture, average, elapsed, settings.resolution)
            variance, mask, after = call_source_model(in_precision(source_model, powers.dtype), frame, before)
        work.results[0], work.results[1] = variance[0].numpy(force=True), mask[0].numpy(force=True)
        arrays = dict(named_leaves(self._source))
        for path, tensor in named_leaves(after):
            arrays[path][...] = tensor[0].numpy(force=True)
