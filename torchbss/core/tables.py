"""Constant tensors, made once for each precision and device, so that no step copies from the host."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import torch

from torchbss.core.checks import has_values

T = TypeVar("T")


def constant(build: Callable[..., T]) -> Callable[..., T]:
    """Remember `build(like, *arguments)`, which may depend on the dtype and device of the tensor `like` only."""
    known: dict[Any, T] = {}

    @wraps(build)
    def look_up(like: torch.Tensor, *arguments: Any) -> T:
        key = (like.dtype, like.device, *arguments)
        if not has_values(like):
            return known[key] if torch.compiler.is_compiling() and key in known else build(like, *arguments)
        if key not in known:
            with torch.inference_mode(False):  # a graph may save them later
                known[key] = build(torch.empty(0, dtype=like.dtype, device=like.device), *arguments)
        return known[key]

    return look_up
