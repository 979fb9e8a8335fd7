"""The precision that recursions run in: never under float32, whatever autocast or the input say."""

import copy
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import TypeVar

import torch
from torch import Tensor, nn

M = TypeVar("M", bound=nn.Module)


def working(x: Tensor) -> Tensor:
    """`x` as float32 or complex64, unless it already has double precision."""
    dtype = x.dtype if x.dtype in (torch.float32, torch.float64) else torch.promote_types(x.dtype, torch.float32)
    return x if dtype == x.dtype else x.to(dtype)


def returned(y: Tensor, input_dtype: torch.dtype) -> Tensor:
    """`y` in the type that the next module expects: the input's, unless that was an integer."""
    return y.to(input_dtype) if y.dtype != input_dtype and input_dtype.is_floating_point else y


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def parameters_of(module: nn.Module) -> list[Tensor]:
    """Like `module.parameters()`, but in a tenth of the time, and with repeats. A stream asks for every chunk."""
    modules = [module]
    for parent in modules:
        if parent._modules:
            modules += [child for child in parent._modules.values() if child is not None]
    return [weight for owner in modules for weight in owner._parameters.values() if weight is not None]


def in_precision(module: M, dtype: torch.dtype) -> M:
    """`module`, or a view of it whose weights are cast to `dtype` and pass their gradients back."""
    weights = [weight for weight in chain(module.parameters(), module.buffers()) if weight.is_floating_point()]
    if all(weight.dtype == dtype for weight in weights):
        return module
    if torch.compiler.is_compiling():
        raise TypeError(f"a compiled step needs weights in the precision that it runs in; call layer.to({dtype})")
    # A copy, since functional_call would swap the weights under other threads.
    return copy.deepcopy(module, {id(weight): weight.to(dtype) for weight in weights})
