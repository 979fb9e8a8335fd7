"""The separation methods by name, for `torchbss.separate` and the command. Importing this does not load torch."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torchbss

DEFAULT_METHOD = "room"


@dataclass(frozen=True)
class Task:
    """What a layer is built for. `options` are further keywords for its constructor."""

    sensors: int
    sources: int
    sample_rate: int
    causal: bool = False
    options: dict[str, Any] = field(default_factory=dict)


METHODS: dict[str, Callable[[Task], Any]] = {
    "room": lambda task: torchbss.Separator(task.sensors, task.sources, task.sample_rate, **task.options),
}


def build_layer(method: str, task: Task) -> Any:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, got {method!r}")
    return METHODS[method](task)
