"""The layers that can be timed, and what they are timed on. Importing this does not load torch."""

from dataclasses import dataclass
from typing import Any

import torchbss
from torchbss.methods import METHODS, Task, build_layer

RATE = 16000
TALKERS = 2
LAYERS: dict[str, tuple[str, bool, dict[str, Any]]] = {  # the method, whether it is causal, and its options
    "separator-blind": ("room", True, {"source_model": "blind"}),
    "separator": ("room", True, {}),
    "offline-blind": ("room", False, {"source_model": "blind"}),
    "offline": ("room", False, {}),
    **{method: (method, True, {}) for method in METHODS if method != "room"},
    "meeting": ("meeting", False, {}),
}


@dataclass(frozen=True)
class Case:
    layer: str
    backend: str = "numba"
    device: str = "cpu"
    microphones: int = 2
    batch: int = 1
    threads: int = 1

    @property
    def causal(self) -> bool:
        return LAYERS[self.layer][1]

    def build(self) -> Any:
        method, causal, options = LAYERS[self.layer]
        if method == "meeting":
            separator = torchbss.MeetingSeparator(self.microphones, RATE, backend=self.backend).to(self.device)
            return lambda rows: [separator(row).tracks for row in rows]
        task = Task(self.microphones, TALKERS, RATE, causal, options | {"backend": self.backend})
        return build_layer(method, task).to(self.device)
