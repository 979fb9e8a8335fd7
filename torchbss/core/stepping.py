"""The torch recursion under `torch.compile`, a fixed number of hops at a time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torchbss.core.state import map_state


def _advance(layer: Any, x: Tensor, state: Any) -> tuple[Tensor, Any]:
    return layer._advance(x, state)


def is_plain_autograd(x: Tensor) -> bool:
    return torch.is_grad_enabled() and is_unwatched(x)


def is_unwatched(x: Tensor) -> bool:
    """Whether nothing is at work that must see each operator on `x`, as `torch.func` and tracing must."""
    if torch.compiler.is_compiling():
        return False
    watched = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0 or torch.jit.is_tracing()
    return type(x) in (Tensor, nn.Parameter) and not watched


def own_copy(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _make_states_traceable() -> None:
    """torch 2.9 cannot trace a NamedTuple's own `_replace`. Ours get one in plain Python."""
    kinds: list[Any] = tuple.__subclasses__()
    for kind in kinds:
        if (
            kind.__module__.startswith("torchbss.")
            and hasattr(kind, "_replace")
            and kind._replace.__module__ != __name__
        ):
            kind._replace = _plain_replace(kind, kind._fields)


def _plain_replace(kind: Any, fields: tuple[str, ...]) -> Callable[..., Any]:
    def replace(self: Any, **changes: Any) -> Any:
        return kind(*[changes.pop(name, self[index]) for index, name in enumerate(fields)], **changes)

    return replace


class CompiledStep:
    def __init__(self, samples: int, options: dict[str, Any]) -> None:
        _make_states_traceable()
        self._samples = samples
        self._options: dict[str, Any] = {"fullgraph": True, "dynamic": False} | options
        self._step: Callable[..., tuple[Tensor, Any]] = torch.compile(_advance, **self._options)
        self._warm: set[tuple[torch.dtype, torch.device]] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledStep, (self._samples, self._options)

    def __call__(self, layer: Any, x: Tensor, state: Any) -> tuple[Tensor, Any]:
        outputs = []
        for block in x.split(self._samples, -1):
            # The first block runs eagerly, which builds the constant tables outside the graph.
            if block.shape[-1] == self._samples and (x.dtype, x.device) in self._warm:
                y, state = self._step(layer, own_copy(block), state)
            else:
                y, state = _advance(layer, block, state)
                self._warm.add((x.dtype, x.device))
            # A CUDA graph overwrites its outputs when it runs again, and other strides would compile the step anew.
            y, state = map_state(own_copy, (y, state))
            outputs.append(y)
        return torch.cat(outputs, -1), state
