"""The stored form of a stream: a flat dict of tensors, with a format version."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchbss.core.state import S, map_named, named_leaves


def label(kind: str, version: int) -> dict[str, Tensor]:
    """The entries that say which recursion wrote a stored state, and in which format."""
    return {"version": torch.tensor(version), "kind": torch.tensor(list(kind.encode()), dtype=torch.uint8)}


def check_label(stored: Any, kind: str, version: int) -> None:
    if not isinstance(stored, Mapping) or not {"version", "kind"} <= stored.keys():
        raise ValueError("state has no format version; pass what get_state() returned (not state_dict())")
    stored_kind = bytes(stored["kind"].tolist()).decode(errors="replace")
    if stored_kind != kind:
        raise ValueError(f"state comes from a {stored_kind} layer, not a {kind}; set it on a layer of its own kind")
    if int(stored["version"]) != version:
        raise ValueError(
            f"state has format version {int(stored['version'])} and this torchbss reads version {version}; "
            "upgrade torchbss, or start the stream again"
        )


def entry(stored: Mapping[str, Tensor], name: str) -> Tensor:
    if name not in stored:
        raise ValueError(f"state lacks {name!r}; pass all of what get_state() returned, from a layer built alike")
    return stored[name]


def restore(stored: Mapping[str, Tensor], template: S, prefix: str) -> S:
    """The tensors of `stored` whose names start with `prefix`, in the structure and shapes of `template`."""
    way_out = "build the layer with the arguments of the one that made the state"
    unknown = {name for name in stored if name.startswith(prefix)} - dict(named_leaves(template, prefix)).keys()
    if unknown:
        raise ValueError(f"state holds {min(unknown)!r}, which this layer does not use; {way_out}")

    def take(name: str, expected: Tensor) -> Tensor:
        tensor = entry(stored, name)
        if tensor.shape != expected.shape:
            raise ValueError(
                f"state's {name!r} has shape {tuple(tensor.shape)}, not {tuple(expected.shape)}; {way_out}"
            )
        if tensor.isnan().any():
            raise ValueError(f"state's {name!r} holds NaN; use an earlier state, or start the stream again")
        return tensor.detach().to(expected)

    return map_named(take, template, prefix)
