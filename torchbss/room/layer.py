"""The streaming separator."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbss.core.checks import positive, whole_number
from torchbss.core.layer import BACKENDS
from torchbss.core.precision import working
from torchbss.core.stepping import is_plain_autograd
from torchbss.room import step, stft
from torchbss.room.fused import choice as fused
from torchbss.room.kernel.backward import function
from torchbss.room.kernel.row import Row
from torchbss.room.lead_in import WithLeadIn
from torchbss.room.models.choice import source_model_for
from torchbss.room.models.learned import LearnedSourceModel
from torchbss.room.own_microphones import microphones_of
from torchbss.room.settings import DELAY, Settings
from torchbss.room.state import RoomState, fields_since_version_1, initial_state
from torchbss.room.tiles import from_tiles

MOST_SENSORS = 16
MOST_SAMPLE_RATE = 1_000_000
_TAIL_MS = 128.0
_MOST_REGRESSORS = 64  # the tail predictor costs their square, and more microphones need fewer taps


class Separator(WithLeadIn[RoomState]):
    """Separate and dereverberate talkers in a room, causally: (..., sensors, time) -> (..., sources, time).

    Args:
        sensors: Microphones, 2 to 16.
        sources: Talkers, from 1 (denoising and dereverberation) to `sensors`.
        sample_rate: In Hz.
        source_model: "learned", "blind", or a module with the interface of `torchbss.room.SourceModel`.
        reference: The microphone whose view of each talker comes out. Another stands in while it is dead.
            By default it is 0, but a talker whom one microphone clearly hears best comes out at that one.
        window_ms: The longest STFT window allowed, which bounds the latency.
        tail_ms: How much of the past predicts the reverberation. By default 128, and less over 8 microphones.
            0 turns dereverberation off.
        memory: Seconds over which the demixer forgets. Shorter follows faster talkers, longer separates better.
        tail_memory: The same for the tail predictor.
        post_filter: Whether to apply the source model's mask. Without it the output is a linear filter's.
        lead_in: Seconds that a stream holds back at its start, and learns from before it separates them.
        backend: "auto", "torch", "numba" or "triton".
    """

    state_version = 2
    _kind, _shown = "Separator", ("sample_rate",)
    _backends = (*BACKENDS, "triton")

    def __init__(
        self,
        sensors: int,
        sources: int,
        sample_rate: int = 16000,
        *,
        source_model: str | nn.Module = "learned",
        reference: int | None = None,
        window_ms: float = 64.0,
        tail_ms: float | None = None,
        memory: float = 3.5,
        tail_memory: float = 8.0,
        post_filter: bool = True,
        lead_in: float = 0.0,
        backend: str = "auto",
    ) -> None:
        sensors = whole_number("sensors (microphones)", sensors, 2, MOST_SENSORS)
        if whole_number("sources", sources, 1) > sensors:
            raise ValueError(f"{sources} sources need as many microphones, and there are {sensors}; ask for fewer")
        if positive("sample_rate", sample_rate) > MOST_SAMPLE_RATE:
            raise ValueError(f"sample_rate must be at most {MOST_SAMPLE_RATE} Hz, got {sample_rate}; resample first")
        hop = stft.hop_for(sample_rate, positive("window_ms", window_ms))
        super().__init__(sensors, sources, backend=backend, hop=hop, delay=(stft.OVERLAP - 1) * hop)
        self.sample_rate = sample_rate
        self.source_model = source_model_for(source_model)
        period = hop / sample_rate
        taps = round(positive("tail_ms", _TAIL_MS if tail_ms is None else tail_ms, or_zero=True) / 1000 / period)
        self._settings = Settings(
            sensors=sensors,
            sources=self.sources,
            reference=0 if reference is None else whole_number("reference", reference, 0, sensors - 1),
            taps=min(taps, _MOST_REGRESSORS // sensors) if tail_ms is None else taps,
            period=period,
            resolution=sample_rate / (stft.OVERLAP * hop),
            keep=math.exp(-period / positive("memory", memory)),
            growth=math.exp(min(1, period / positive("tail_memory", tail_memory))),
            post_filter=bool(post_filter),
            own_microphones=reference is None and self.sources > 1,
        )
        if positive("lead_in", lead_in, or_zero=True):
            self._lead_in = round(lead_in * sample_rate)
            self._reach = (2 * stft.OVERLAP + DELAY + self._settings.taps) * hop

    @property
    def demixing(self) -> Tensor:
        """D in y = D (u - C x), complex (..., bins, sources, sensors), projected to each talker's microphone."""
        filters = self._read(lambda state: from_tiles(state.filters)).unflatten(-1, (self.sources, -1))
        return filters.conj() * self._read(lambda state: from_tiles(state.projection))[..., None]

    @property
    def microphones(self) -> Tensor:
        """The microphone (..., sources) at which each track comes out, while that one is alive."""
        tracks, reference = torch.arange(self.sources), self._settings.reference  # not 0 only if nobody has their own
        return self._read(lambda state: reference + microphones_of(state.own, tracks.to(state.own)))

    def backend_for(self, x: Tensor) -> str:
        """Which of "torch", "numba" and "triton" a call with `x` takes here and now."""
        return "numba" if self._compiled(x) else "triton" if self._is_fused(working(x[..., :0])) else "torch"

    def set_state(self, state: Mapping[str, Tensor]) -> None:
        if isinstance(state, Mapping) and state.get("version") == 1:
            added = self._newer_fields(state["state/age"]) if "state/age" in state else {}
            if isinstance(self.source_model, LearnedSourceModel):
                # The network's memory of the last moments was made by earlier weights, and would mislead today's.
                names = "source/wide", "source/narrow"
                added |= {name: 0 * state[f"state/{name}"] for name in names if f"state/{name}" in state}
            state = {**state, "version": torch.tensor(2), **{f"state/{name}": each for name, each in added.items()}}
        super().set_state(state)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        if self._settings.reference or self.sources == 1:  # an older pickle does not say
            self._settings = self._settings._replace(own_microphones=False)
        names = self._buffer_names.get("state")
        if names is not None and names.own is None:
            added = self._newer_fields(self.get_buffer(names.age))
            self._buffer_names["state"] = names._replace(**dict.fromkeys(added, ()))
            self._keep("state", self._kept("state")._replace(**added))

    def _newer_fields(self, age: Tensor) -> dict[str, Tensor]:
        return fields_since_version_1(age, self._settings, stft.bins_for(self._hop))

    def _initial_state(self, like: Tensor) -> RoomState:
        talkers = like.new_zeros(len(like), self.sources, stft.bins_for(self._hop))
        source = self.source_model.initial_state(talkers, self._settings.resolution)
        return initial_state(like, self._settings, self._hop, source)

    def _compiled(self, x: Tensor) -> bool:
        if self.backend == "triton":  # refused here, before anything changes
            obstacle = "compile_step() was called" if self._step else fused.obstacle(x, self._settings, self._hop)
            if obstacle:
                raise ValueError(f"backend='triton' cannot run here: {obstacle}; use backend='auto' or 'torch'")
        return super()._compiled(x)

    def _is_fused(self, x: Tensor) -> bool:
        if self.backend != "auto" or not x.is_cuda or self._step or self._wants_gradient(x):
            return self.backend == "triton"
        return fused.is_trusted(x, self._settings, self._hop, self.source_model)

    def _wants_gradient(self, x: Tensor) -> bool:
        return torch.is_grad_enabled() and any(each.requires_grad for each in (x, *self.buffers(), *self.parameters()))

    def _advance(self, x: Tensor, state: RoomState) -> tuple[Tensor, RoomState]:
        if self._is_fused(x):
            kernels = partial(fused.over_frames, settings=self._settings, model=self.source_model)
            with torch.no_grad():
                return step.advance(x, state, self._hop, kernels)
        frames: step.Frames = partial(step.over_frames, settings=self._settings, source_model=self.source_model)
        if is_plain_autograd(x) and self._wants_gradient(x):
            twin = self.source_model.compiled_twin() if self.backend == "auto" and x.is_cpu else None
            if twin and twin.tape:
                frames = partial(function.over_frames, settings=self._settings, twin=twin, in_torch=frames)
            else:
                frames = partial(step.recomputed, frames)
        return step.advance(x, state, self._hop, frames)

    def _prepare_row(self, state: RoomState) -> Row:
        return Row(state, self._settings, self._hop)

    def _advance_row(self, x: np.ndarray, y: np.ndarray, state: Row) -> None:
        state.advance(x, y, self._modules["source_model"])  # type: ignore[arg-type]
