"""The precision that recursions run in: never under float32, whatever autocast or the input say."""

from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn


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


def call_in_precision(module: nn.Module, dtype: torch.dtype, *arguments: Any) -> Any:
    """Call `module` with its weights cast to `dtype`, the precision of the recursion that it is part of."""
    weights = chain(module.named_parameters(), module.named_buffers())
    cast = {name: weight.to(dtype) for name, weight in weights if weight.is_floating_point() and weight.dtype != dtype}
    return torch.func.functional_call(module, cast, arguments) if cast else module(*arguments)
