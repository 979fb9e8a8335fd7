"""The compiled recursion as an operation of autograd. It stores a state now and then, and recomputes the rest."""

import math
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbss.core.jit.rows import row_views
from torchbss.core.jit.threads import take_turns, threads_for
from torchbss.core.memory import release_free_memory
from torchbss.core.state import map_state, named_leaves
from torchbss.core.stepping import own_copy
from torchbss.room.kernel.backward.tape import Tape, copy_state
from torchbss.room.models.protocol import CompiledTwin
from torchbss.room.settings import Settings
from torchbss.room.state import RoomState
from torchbss.room.step import Frames

_LONGEST_BLOCK = 12  # frames. The tape keeps most of a state for each.
_LONG_CLIP = 1000  # frames, whose transforms leave much freed memory behind


def over_frames(
    spectra: Tensor, state: RoomState, settings: Settings, twin: CompiledTwin, in_torch: Frames
) -> tuple[Tensor, RoomState]:
    """As `in_torch`, which stands in for a gradient that must itself be differentiable."""
    form = _Form(map_state(lambda _: None, state), settings, twin, in_torch)
    outputs, *leaves = _Frames.apply(form, spectra.transpose(1, 2), *_leaves(state), *twin.weights)
    return outputs.transpose(1, 2), _like(state, leaves)


def _leaves(state: Any) -> list[Any]:
    return [leaf for _, leaf in named_leaves(state)]


def _like(state: RoomState, leaves: Sequence[Tensor]) -> RoomState:
    remaining = iter(leaves)
    return map_state(lambda _: next(remaining), state)


class _Form(NamedTuple):
    state: RoomState  # its structure alone
    settings: Settings
    twin: CompiledTwin
    in_torch: Frames

    def split(self, tensors: Sequence[Tensor]) -> tuple[RoomState, Sequence[Tensor]]:
        """A state from the first of `tensors`, and the rest."""
        return _like(self.state, tensors), tensors[len(_leaves(self.state)) :]


def _lengths(frames: int) -> tuple[int, int]:
    """Of a block, which the tape holds, and of a span, at whose start the forward pass stores the state.

    The backward pass stores it for each block of one span. These lengths make about equally many of both.
    """
    block = min(math.isqrt(frames), _LONGEST_BLOCK)
    return block, block * math.isqrt(frames // block)


def _cut(frames: int, length: int) -> list[tuple[int, slice]]:
    return [(start // length, slice(start, start + length)) for start in range(0, frames, length)]


def _at(states: Any, index: int) -> Any:
    return map_state(itemgetter(index), states)


def _forward_row(form: _Form, weights: list[np.ndarray], views: Any) -> Iterator[None]:
    spectra, outputs, state, stored = views
    block, span = _lengths(len(spectra))
    tape = Tape(state, form.settings, form.twin, block, exact=False)
    copy_state(state, tape.state)
    for _, frames in _cut(len(spectra), block):
        if frames.start % span == 0:
            copy_state(tape.state, _at(stored, frames.start // span))
        outputs[frames] = tape.forward(spectra[frames], weights)
    copy_state(tape.state, state)
    yield


def _backward_row(form: _Form, weights: list[np.ndarray], views: Any) -> Iterator[None]:
    spectra, stored, outputs_bar, state_bar, spectra_bar, weights_bar = views
    block, span = _lengths(len(spectra))
    tape, quick = (Tape(state_bar, form.settings, form.twin, block, exact) for exact in (True, False))
    starts = map_state(lambda each: np.empty((span // block, *each.shape), each.dtype), state_bar)
    copy_state(state_bar, tape.bar)
    for number, part in reversed(_cut(len(spectra), span)):
        blocks = _cut(len(spectra[part]), block)
        copy_state(_at(stored, number), quick.state)
        for index, frames in blocks:
            copy_state(quick.state, _at(starts, index))
            if index < len(blocks) - 1:
                quick.forward(spectra[part][frames], weights)
        for index, frames in reversed(blocks):
            copy_state(_at(starts, index), tape.state)
            tape.forward(spectra[part][frames], weights)
            spectra_bar[part][frames], shares = tape.backward(outputs_bar[part][frames])
            for total, share in zip(weights_bar, shares, strict=True):
                total += share
    copy_state(tape.bar, state_bar)
    yield


def _each_row(work: Callable[..., Iterator[None]], form: _Form, weights: Sequence[Tensor], *tensors: Any) -> None:
    (batch, frames), values = tensors[0].shape[:2], [weight.numpy(force=True) for weight in weights]
    if frames >= _LONG_CLIP:
        release_free_memory()
    take_turns((work(form, values, views) for views in row_views(tensors, batch)), threads_for(batch))


class _Frames(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, form: _Form, spectra: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        (batch, frames, _, bins), (state, weights) = spectra.shape, form.split(tensors)
        outputs, state = spectra.new_empty(batch, frames, form.settings.sources, bins), map_state(own_copy, state)
        spans = len(_cut(frames, _lengths(frames)[1]))
        stored = map_state(lambda each: each.new_empty(batch, spans, *each.shape[1:]), state)
        _each_row(_forward_row, form, weights, spectra, outputs, state, stored)
        context.form = form
        context.save_for_backward(spectra, *_leaves(stored), *tensors)
        return outputs, *_leaves(state)

    @staticmethod
    def backward(context: Any, outputs_bar: Tensor, *leaves_bar: Tensor) -> tuple[Tensor | None, ...]:
        form, (spectra, *saved) = context.form, context.saved_tensors
        stored, tensors = form.split(saved)
        state, weights = form.split(tensors)
        if torch.is_grad_enabled():
            outputs, after = form.in_torch(spectra.transpose(1, 2), state)
            results = outputs.transpose(1, 2), *_leaves(after)
            return None, *_gradients(results, (outputs_bar, *leaves_bar), (spectra, *tensors))
        bar, spectra_bar = map_state(own_copy, _like(state, leaves_bar)), spectra.new_empty(spectra.shape)
        weights_bar = tuple(bar.age.new_zeros(len(spectra), *weight.shape) for weight in weights)
        _each_row(_backward_row, form, weights, spectra, stored, outputs_bar, bar, spectra_bar, weights_bar)
        return None, spectra_bar, *_leaves(bar), *(each.sum(0) for each in weights_bar)


def _gradients(results: Sequence[Tensor], bars: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor | None]:
    wanted = [each for each in inputs if each.requires_grad]
    results, bars = zip(*(pair for pair in zip(results, bars, strict=True) if pair[0].requires_grad), strict=True)
    found = iter(torch.autograd.grad(results, wanted, bars, create_graph=True, allow_unused=True))
    return [next(found) if each.requires_grad else None for each in inputs]
