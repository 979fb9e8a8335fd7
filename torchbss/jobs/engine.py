"""The processor of `torchbss separate`: a layer that streams."""

import dataclasses
import inspect
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbss.core.checks import one_of, whole_number
from torchbss.corpus.microphones import MicrophoneCheck
from torchbss.jobs.batching import Block, Item
from torchbss.jobs.fingerprint import former_digest, is_plain, module_digest
from torchbss.jobs.loop import Separated  # noqa: F401 (pickled predictions name it in this module)
from torchbss.jobs.protocol import Processor
from torchbss.methods import DEFAULT_METHOD, METHODS, Task, build_layer, finest_difference, source_models

_MOST_ROWS = 256  # each holds its files open, and one thread reads and writes them all
_BYTES_A_SAMPLE = 256  # the most that a layer needs for each sample that it has in hand


class _Description(NamedTuple):
    settings: dict[str, Any]
    former_digest: str
    latency: int


def _describe(layer: Any) -> _Description:
    settings = {"layer": type(layer).__name__, "layer_digest": module_digest(layer), **source_models(layer)}
    return _Description(settings, former_digest(layer), getattr(layer, "latency", 0))


class Engine(Processor):
    """Runs `layer` or, without one, a layer of `method` built for each batch's channels and rate."""

    def __init__(
        self,
        method: str = DEFAULT_METHOD,
        sources: int = 2,
        causal: bool = False,
        options: dict[str, Any] | None = None,
        layer: Any = None,
    ) -> None:
        self._given = layer
        self.method, self.causal, self.options = one_of("method", method, METHODS), causal, dict(options or {})
        self.sources: int = whole_number("sources", sources, 1)
        if layer is not None:
            if not all(hasattr(layer, name) for name in ("stream", "flush", "reset", "sensors", "sources")):
                raise TypeError(f"layer must be one of torchbss's layers, got {type(layer).__name__}")
            if (method, causal, self.options) != (DEFAULT_METHOD, False, {}):
                raise ValueError("method, causal and options build a layer; leave them out when you give one")
            self.sources = layer.sources
        self.restart()
        if self.options:
            self._check_options()

    def restart(self) -> None:
        """Forget what is known of the layers, whose weights may have changed since."""
        self._known: dict[tuple[int, int], _Description] = {}
        self._form: tuple[int, int] | None = None
        self._layer: Any = None
        if self._given is not None:
            self._given.reset()
            self._of_given = _describe(self._given)  # now, while no stream is in it

    def requested(self) -> dict[str, Any]:
        if self._given is not None:
            return {"sources": self.sources}
        options = {name: value if is_plain(value) else repr(value) for name, value in self.options.items()}
        # A source model counts as the layer has it, whether or not it was asked for.
        options.pop("source_model", None)
        return {"sources": self.sources, "method": self.method, "causal": self.causal, "options": options}

    def settings(self, channels: int, sample_rate: int) -> dict[str, Any]:
        return self.requested() | self._description(channels, sample_rate).settings

    def former_settings(self, channels: int, sample_rate: int) -> dict[str, Any]:
        return {"layer_digest": self._description(channels, sample_rate).former_digest}

    def release_keys(self) -> list[str]:
        is_users = self._given is not None or not all(map(is_plain, self.options.values()))
        return [] if is_users else ["layer_digest"]

    def new_check(self) -> MicrophoneCheck:
        return MicrophoneCheck(self.sources, finest_difference(self.method if self._given is None else None))

    def batch_size(self, item: Item, device: torch.device, seconds: float, budget: float | None) -> int:
        """On the CPU, at most a row for each of the threads that the compiled kernels spread rows over."""
        most = torch.get_num_threads() if device.type == "cpu" else _MOST_ROWS
        in_hand = self._description(item.channels, item.sample_rate).latency + seconds * item.sample_rate
        return most if budget is None else max(1, min(most, int(budget / (_BYTES_A_SAMPLE * item.channels * in_hand))))

    def abandon(self) -> None:
        if self._layer is not None:
            self._layer.reset()

    def step(self, block: Block, device: torch.device) -> np.ndarray:
        if block.is_first:
            form = block.items[0].channels, block.items[0].sample_rate
            if form != self._form:
                self._layer, self._form = self._build(*form).to(device).eval(), form
            self._layer.reset()
        outputs = [self._layer.stream(torch.from_numpy(block.audio).to(device))] if block.audio.size else []
        if block.is_last:
            outputs = [torch.cat([*outputs, self._layer.flush()], -1)]
            self._layer.reset()
        return outputs[0].cpu().numpy()

    def _description(self, channels: int, sample_rate: int) -> _Description:
        if (channels, sample_rate) not in self._known:
            layer = self._build(channels, sample_rate)
            self._known[channels, sample_rate] = self._of_given if layer is self._given else _describe(layer)
        return self._known[channels, sample_rate]

    def _check_options(self) -> None:
        """A wrong keyword is a wrong call. A wrong value may be wrong only for some recordings."""
        task = Task(max(2, self.sources), self.sources, 16000, self.causal)
        try:
            with suppress(ValueError):
                build_layer(self.method, dataclasses.replace(task, options=self.options))
        except TypeError as error:
            layer = type(build_layer(self.method, Task(2, 1, 16000, self.causal)))
            names = [name for name in inspect.signature(layer).parameters if not hasattr(task, name)]
            cause = f"the options {self.options} do not suit {layer.__name__} ({error})"
            raise ValueError(f"{cause}; it takes {', '.join(names)}") from error

    def _build(self, channels: int, sample_rate: int) -> Any:
        layer, fewest = self._given, max(2, self.sources)
        if layer is None:
            task = Task(channels, self.sources, sample_rate, self.causal, self.options)
            try:
                return build_layer(self.method, task)
            except ValueError as error:
                try:  # each method has its own limit, so only a trial tells whether fewer channels would do
                    build_layer(self.method, dataclasses.replace(task, sensors=fewest))
                except ValueError:
                    raise error from None
                raise ValueError(f"{error}; pick some with --channels") from error
        if channels != layer.sensors:
            raise ValueError(f"it has {channels} channels, and the layer takes {layer.sensors}; pick with `channels`")
        if sample_rate != getattr(layer, "sample_rate", sample_rate):
            raise ValueError(f"its rate is {sample_rate} Hz, and the layer's is {layer.sample_rate}; resample it")
        return layer
