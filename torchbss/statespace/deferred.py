"""A compiled forward pass whose graph is built only if `backward` is called.

C and D are parameters, so a call outside `torch.no_grad()` must be differentiable. Few such calls are differentiated,
and the graph of ten seconds of speech would take gigabytes.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchbss.statespace.state import State

Advance = Callable[[Tensor, State], tuple[Tensor, State]]
_BLOCK = 4096  # samples whose graph exists at a time


class _Deferred(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, compiled: Advance, plain: Advance, x: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        ctx.plain = plain
        ctx.save_for_backward(x.clone(), *state)  # a copy, as the caller may reuse its chunk
        y, following = compiled(x, State(*state))
        return y, *following

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        x, age, *rest = ctx.saved_tensors
        leaves = [tensor.detach().requires_grad_() for tensor in rest]
        with torch.enable_grad():
            y, following = ctx.plain(x, State(age, *leaves))
        pairs = [pair for pair in zip((y, *following), gradients, strict=True) if pair[0].requires_grad]
        outputs, weights = zip(*pairs, strict=True)
        return None, None, None, None, *torch.autograd.grad(outputs, leaves, weights, allow_unused=True)


def advance_deferred(x: Tensor, state: State, compiled: Advance, plain: Advance) -> tuple[Tensor, State]:
    """What `compiled` computes, with the gradients that `plain` has with respect to the state."""
    outputs = []
    for block in x.split(_BLOCK, -1):
        y, *following = _Deferred.apply(compiled, plain, block, *state)
        outputs.append(y)
        state = State(*following)
    return torch.cat(outputs, -1), state
