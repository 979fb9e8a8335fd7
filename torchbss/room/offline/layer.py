"""The offline separator."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbss.core.checks import has_values, positive
from torchbss.core.layer import RecursiveLayer
from torchbss.core.precision import full_precision
from torchbss.core.state import map_state, named_leaves, where_rows
from torchbss.room import stft
from torchbss.room.layer import Separator
from torchbss.room.offline.backend import COMPILED, TORCH, Backend
from torchbss.room.offline.microphones import centred, reliable
from torchbss.room.offline.own_microphones import own_first
from torchbss.room.offline.settings import Plan, plan_for
from torchbss.room.offline.tracks import Tracks, follow
from torchbss.room.offline.window import separate_window


class OfflineState(NamedTuple):
    samples: Tensor  # (batch, sensors, overlap): the last sound of the last window
    tracks: Tracks


class OfflineSeparator(RecursiveLayer[OfflineState]):
    """Separate and dereverberate talkers with the future in view: (..., sensors, time) -> (..., sources, time).

    It works through a recording in overlapping windows, so its memory is bounded, and `stream` takes a file of any
    length with a `latency` of about one block.

    Args:
        sensors: Microphones, 2 to 16.
        sources: Talkers, from 1 (denoising and dereverberation) to `sensors`.
        sample_rate: In Hz.
        source_model: As for `Separator`. It gives the post-filter.
        reference: The microphone whose view of each talker comes out. Another stands in for a window where it is dead.
            By default a talker's own microphone if they have one, which then numbers the tracks, and otherwise 0.
        window_ms: The longest STFT window of the tail predictor. The demixer's is three times as long.
        block: Seconds of output from each window.
        post_filter: Whether to apply the source model's mask. Without it the output is a linear filter's.
        backend: "auto", "torch" or "numba".
    """

    _kind, _shown = "OfflineSeparator", ("sample_rate",)
    _rows_call_torch = True
    state_version = 2

    def __init__(
        self,
        sensors: int,
        sources: int,
        sample_rate: int = 16000,
        *,
        source_model: str | nn.Module | None = "learned",
        reference: int | None = None,
        window_ms: float = 64.0,
        block: float = 30.0,
        post_filter: bool = True,
        backend: str = "auto",
    ) -> None:
        source_model = "learned" if source_model is None else source_model
        # The two separators take the same arguments, with the same checks.
        causal = Separator(
            sensors, sources, sample_rate, reference=reference or 0, window_ms=window_ms, source_model=source_model
        )
        plan, past, hop, future = plan_for(sample_rate, causal._hop, positive("block", block), bool(post_filter))
        super().__init__(sensors, sources, backend=backend, hop=hop, delay=future)
        self.sample_rate, self.source_model, self._reference = sample_rate, causal.source_model, reference
        self._plan, self._past, self._grid = plan, past, plan.grid
        self._window_ms = window_ms  # the stamps on finished tracks hash it

    @property
    def directions(self) -> Tensor:
        """The phase with which each track reaches each sensor, complex (..., sources, sensors, bins).

        Its magnitude grows from 0 towards 1 as the track keeps coming from one place.
        """
        return self._read(lambda state: torch.view_as_complex(state.tracks.directions))

    def _initial_state(self, like: Tensor) -> OfflineState:
        batch, overlap = len(like), self._past + self._delay
        directions = like.new_zeros(batch, self.sources, self.sensors, stft.bins_for(self._plan.hop), 2)
        recent, own = (like.new_zeros(batch, self.sources, size) for size in (overlap, self.sensors))
        tracks = Tracks(recent, directions, like.new_zeros(batch, 1), own)
        return OfflineState(like.new_zeros(batch, self.sensors, overlap), tracks)

    def _advance(self, x: Tensor, state: OfflineState) -> tuple[Tensor, OfflineState]:
        return self._blocks(x, state, TORCH)

    def _advance_row(self, x: np.ndarray, y: np.ndarray, state: OfflineState) -> None:
        before = map_state(lambda array: torch.from_numpy(array)[None], state)
        with torch.no_grad(), full_precision(torch.device("cpu")):
            output, after = self._blocks(torch.from_numpy(x)[None], before, COMPILED)
        y[:] = output[0].numpy()
        for (_, array), (_, tensor) in zip(named_leaves(state), named_leaves(after), strict=True):
            array[:] = tensor[0].numpy()

    def _blocks(self, x: Tensor, state: OfflineState, backend: Backend) -> tuple[Tensor, OfflineState]:
        outputs, fade = [], torch.linspace(0, 1, self._delay, dtype=x.dtype, device=x.device)
        for block in x.split(self._hop, -1):
            held = state.tracks.recent[..., self._past :]
            y, state = self._window(torch.cat([state.samples, block], -1), state, backend)
            outputs += [held.lerp(y[..., self._past : -self._hop], fade), y[..., -self._hop : -self._delay]]
        return torch.cat(outputs, -1), state

    def _window(self, samples: Tensor, state: OfflineState, backend: Backend) -> tuple[Tensor, OfflineState]:
        """Separate the part of a window that has sound in it. Finding that part synchronises."""
        x, overlap = centred(samples, self._plan.hop), state.samples.shape[-1]
        sounding = x.unflatten(-1, (-1, self._grid)).any(-1).any(1)
        edges = self._grid * torch.arange(1, sounding.shape[1] + 1, device=x.device)
        ends = (edges * sounding).amax(-1)
        start, end = 0, x.shape[-1]
        if has_values(x):
            start, end = torch.stack([self._grid * sounding.any(0).byte().argmax(), ends.max()]).tolist()
            if end <= self._past:
                return 0 * x[:, : self.sources], state
        y, own = self._separate(x[..., start:end], state.tracks.own, backend)
        y = pad(y, (start, x.shape[-1] - end))
        y = (y.unflatten(-1, (-1, self._grid)) * sounding[:, None, :, None]).flatten(-2)
        y, tracks = follow(x, y, own, state.tracks, self._plan, slice(self._past, end))

        # Digital silence does not push the last sound out of the next window's past.
        rows, first = torch.arange(len(x), device=x.device), (ends - self._past).clamp(0, self._hop) // self._grid
        samples, recent = (signal.unfold(-1, overlap, self._grid)[rows, :, first] for signal in (samples, y))
        return y, where_rows(ends > self._past, OfflineState(samples, tracks._replace(recent=recent)), state)

    def _separate(self, x: Tensor, known: Tensor, backend: Backend) -> tuple[Tensor, Tensor]:
        """The outputs, and their own microphones in the form of `Tracks.own`, which `known` is."""
        y, own = x.new_zeros(len(x), self.sources, x.shape[-1]), torch.zeros_like(known)
        for rows, microphones in reliable(x, self._plan.hop, self._reference or 0, self.sources):
            outputs = torch.arange(self.sources, device=x.device).expand(len(rows), -1)
            count = torch.zeros_like(outputs[:, :1])
            if self._reference is None:
                kept = known[rows].any(1).take_along_dim(microphones, 1)
                order, count = own_first(x[rows[:, None], microphones], kept, self.sources, self._plan)
                microphones = microphones.take_along_dim(order, 1)
            references, model = outputs.minimum(count), self.source_model
            separated = separate_window(x[rows[:, None], microphones], references, self._plan, model, backend)
            y[rows] = separated.tracks * separated.gain
            own[rows[:, None], outputs, microphones[:, : self.sources]] = (outputs < count).to(own.dtype)
        return y, own

    def set_state(self, state: Mapping[str, Tensor]) -> None:
        if isinstance(state, Mapping) and state.get("version") == 1:  # it knew no own microphones
            state = {**state, "version": torch.tensor(self.state_version)}
            if (energy := state.get("state/tracks/energy")) is not None:
                state["state/tracks/own"] = energy.new_zeros(len(energy), self.sources, self.sensors)
        super().set_state(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not isinstance(state["_plan"], Plan):
            *sizes, _, reference, post_filter = state["_plan"]
            state = state | {"_plan": Plan(*sizes, post_filter), "_reference": reference}
        super().__setstate__(state)
        if (names := self._buffer_names.get("state")) and names.tracks.own is None:
            kept = OfflineState(*map_state(self._buffers.get, names))
            own = kept.samples.new_zeros(len(kept.samples), self.sources, self.sensors)
            self._keep("state", kept._replace(tracks=kept.tracks._replace(own=own)))
