"""States: NamedTuples or dicts of tensors, nested at will, each tensor with the batch as its first axis."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

S = TypeVar("S")


def _children(state: Any) -> Mapping[str, Any] | None:
    if isinstance(state, tuple):
        return state._asdict() if hasattr(state, "_asdict") else {str(i): item for i, item in enumerate(state)}
    return state if isinstance(state, Mapping) else None


def named_leaves(state: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each tensor of `state` with its path, as in `source/loudness`."""
    children = _children(state)
    if children is None:
        yield prefix.rstrip("/"), state
        return
    for name, child in children.items():
        yield from named_leaves(child, f"{prefix}{name}/")


def map_named(function: Callable[[str, Any], Any], state: Any, prefix: str = "") -> Any:
    """A state of the same structure, with `function(path, tensor)` in place of each tensor."""
    children = _children(state)
    if children is None:
        return function(prefix.rstrip("/"), state)
    mapped = {name: map_named(function, child, f"{prefix}{name}/") for name, child in children.items()}
    if isinstance(state, Mapping):
        return mapped
    return type(state)(**mapped) if hasattr(state, "_asdict") else tuple(mapped.values())


def map_state(function: Callable[[Any], Any], state: S) -> S:
    return map_named(lambda _, tensor: function(tensor), state)


def where_rows(rows: Tensor, chosen: S, other: S) -> S:
    """`chosen` in the rows where the boolean `rows` (batch,) holds, `other` elsewhere."""
    others = dict(named_leaves(other))

    def pick(path: str, tensor: Tensor) -> Tensor:
        if tensor is others[path]:
            return tensor
        return torch.where(rows.view(-1, *[1] * (tensor.ndim - 1)), tensor, others[path])

    return map_named(pick, chosen)
