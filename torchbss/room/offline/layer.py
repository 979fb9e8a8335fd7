"""The offline separator."""

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbss.core.checks import has_values, positive
from torchbss.core.layer import RecursiveLayer
from torchbss.core.state import map_state, named_leaves, where_rows
from torchbss.room import stft
from torchbss.room.layer import Separator
from torchbss.room.offline import compiled, microphones, plain
from torchbss.room.offline.intake import centred
from torchbss.room.offline.smoother import Plan, smooth
from torchbss.room.offline.tracks import Tracks, follow

_LONG_HOPS = 3  # the demixer's STFT is this many times as long as the tail predictor's
_SEGMENT, _LEAST_SEGMENTS = 10, 4  # long hops that share a demixer, and the fewest of those in a block
_PAST, _FUTURE = 0.35, 0.07  # of a block: what its window holds before and after it
_HOPS_TO_SETTLE = 16  # of silence, after which the first pass has no sound left in its frames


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
        source_model: As for `Separator`. It shapes the first estimates and the post-filter.
        reference: The microphone whose view of each talker comes out. Another stands in for a window where it is dead.
        window_ms: The longest STFT window of the tail predictor. The demixer's is three times as long.
        block: Seconds of output from each window.
        post_filter: Whether to apply the source model's mask. Without it the output is a linear filter's.
        backend: "auto", "torch" or "numba".
    """

    _kind = "OfflineSeparator"
    _rows_call_torch = True

    def __init__(
        self,
        sensors: int,
        sources: int,
        sample_rate: int = 16000,
        *,
        source_model: str | nn.Module | None = "learned",
        reference: int = 0,
        window_ms: float = 64.0,
        block: float = 30.0,
        post_filter: bool = True,
        backend: str = "auto",
    ) -> None:
        source_model = "learned" if source_model is None else source_model
        # Every window starts with a pass of this layer, so its checks are the ones that count.
        first_pass = Separator(
            sensors, sources, sample_rate, reference=reference, window_ms=window_ms, source_model=source_model
        )
        hop = first_pass._hop
        long_hops = round(positive("block", block) * sample_rate / (_LONG_HOPS * hop))
        segment = min(_SEGMENT, max(1, long_hops // _LEAST_SEGMENTS))
        segments = max(_LEAST_SEGMENTS, round(long_hops / segment))
        self._grid = segment * _LONG_HOPS * hop  # every size is a multiple, so a cut moves no frame or segment
        past, future = (max(1, round(share * segments)) * self._grid for share in (_PAST, _FUTURE))
        super().__init__(sensors, sources, backend=backend, hop=segments * self._grid, delay=future)
        self.sample_rate, self.source_model, self._past = sample_rate, first_pass.source_model, past
        self._window_ms, self._reference = window_ms, reference
        self._plan = Plan(sample_rate, hop, _LONG_HOPS * hop, segment, bool(post_filter))

    @property
    def directions(self) -> Tensor:
        """The phase with which each track reaches each sensor, complex (..., sources, sensors, bins).

        Its magnitude grows from 0 towards 1 as the track is heard from one place.
        """
        return self._read(lambda state: torch.view_as_complex(state.tracks.directions))

    def _initial_state(self, like: Tensor) -> OfflineState:
        batch, overlap = len(like), self._past + self._delay
        directions = like.new_zeros(batch, self.sources, self.sensors, stft.bins_for(self._plan.hop), 2)
        tracks = Tracks(like.new_zeros(batch, self.sources, overlap), directions, like.new_zeros(batch, 1))
        return OfflineState(like.new_zeros(batch, self.sensors, overlap), tracks)

    def _advance(self, x: Tensor, state: OfflineState) -> tuple[Tensor, OfflineState]:
        return self._blocks(x, state, plain)

    def _advance_row(self, x: np.ndarray, y: np.ndarray, state: OfflineState) -> None:
        before = map_state(lambda array: torch.from_numpy(array)[None], state)
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            output, after = self._blocks(torch.from_numpy(x)[None], before, compiled)
        y[:] = output[0].numpy()
        for (_, array), (_, tensor) in zip(named_leaves(state), named_leaves(after), strict=True):
            array[:] = tensor[0].numpy()

    def _blocks(self, x: Tensor, state: OfflineState, loops: ModuleType) -> tuple[Tensor, OfflineState]:
        outputs, fade = [], torch.linspace(0, 1, self._delay, dtype=x.dtype, device=x.device)
        for block in x.split(self._hop, -1):
            held = state.tracks.recent[..., self._past :]
            y, state = self._window(torch.cat([state.samples, block], -1), state, loops)
            outputs += [held.lerp(y[..., self._past : -self._hop], fade), y[..., -self._hop : -self._delay]]
        return torch.cat(outputs, -1), state

    def _window(self, samples: Tensor, state: OfflineState, loops: ModuleType) -> tuple[Tensor, OfflineState]:
        """Separate the part of a window that has sound in it. Finding that part synchronises."""
        x, overlap = centred(samples, self._plan.hop), state.samples.shape[-1]
        sounding = x.unflatten(-1, (-1, self._grid)).any(-1).any(1)
        edges = self._grid * torch.arange(1, sounding.shape[1] + 1, device=x.device)
        ends = (edges * sounding).amax(-1)
        start, end = 0, x.shape[-1]
        if has_values(x):
            start, end = self._grid * int(sounding.any(0).byte().argmax()), int(ends.max())
            if end <= self._past:
                return 0 * x[:, : self.sources], state
        y = pad(self._separate(x[..., start:end], loops), (start, x.shape[-1] - end))
        y = (y.unflatten(-1, (-1, self._grid)) * sounding[:, None, :, None]).flatten(-2)
        y, tracks = follow(x, y, state.tracks, self._plan, slice(self._past, end))

        # Digital silence does not push the last sound out of the next window's past.
        rows, first = torch.arange(len(x), device=x.device), (ends - self._past).clamp(0, self._hop) // self._grid
        samples, recent = (signal.unfold(-1, overlap, self._grid)[rows, :, first] for signal in (samples, y))
        return y, where_rows(ends > self._past, OfflineState(samples, tracks._replace(recent=recent)), state)

    def _separate(self, x: Tensor, loops: ModuleType) -> Tensor:
        """Separate together the rows that can rely on equally many microphones."""
        order, counts = microphones.ranked(x, self._plan.hop, self._reference, self.sources)
        first_pass = partial(self._first_pass, backend="torch" if loops is plain else "numba")
        usable = counts.tolist() if has_values(x) else [self.sensors] * len(x)
        y = x.new_zeros(len(x), self.sources, x.shape[-1])
        for count in set(usable):
            rows = torch.tensor([row for row, own in enumerate(usable) if own == count], device=x.device)
            y[rows] = smooth(x[rows[:, None], order[rows, :count]], self._plan, loops, first_pass, self.source_model)
        return y

    def _first_pass(self, x: Tensor, backend: str) -> Tensor:
        """The causal separator's outputs, after it has heard the opening once already."""
        hop, time = self._plan.hop, torch.arange(x.shape[-1], device=x.device)
        onset = x.any(1, keepdim=True).int().argmax(-1, keepdim=True) // hop * hop
        x = x.take_along_dim((time + onset) % len(time), -1)
        opening = pad(x[..., : self._past], (0, _HOPS_TO_SETTLE * hop))[..., : self._past]
        causal = Separator(
            x.shape[1],
            self.sources,
            self.sample_rate,
            source_model=self.source_model,
            window_ms=self._window_ms,
            backend=backend,
        )
        y = causal(torch.cat([opening, x], -1))[..., -len(time) :]
        return y.take_along_dim((time - onset) % len(time), -1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not isinstance(state["_plan"], Plan):
            *sizes, _, reference, post_filter = state["_plan"]
            state = state | {"_plan": Plan(*sizes, post_filter), "_reference": reference}
        super().__setstate__(state)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, sample_rate={self.sample_rate}"
