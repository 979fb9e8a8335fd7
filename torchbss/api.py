"""Separation in one call."""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbss.methods import DEFAULT_METHOD, Task, build_layer

Audio = TypeVar("Audio", Tensor, np.ndarray)


def separate(
    x: Audio, sample_rate: int, sources: int = 2, *, method: str = DEFAULT_METHOD, causal: bool = False, **options: Any
) -> Audio:
    """Separate a recording: (..., microphones, time) -> (..., sources, time).

    A tensor gives a tensor on the same device, and a NumPy array an array. Integer samples give float32 on the same
    scale. The result is differentiable if `x` requires a gradient.

    Args:
        x: The recording, or a batch of them.
        sample_rate: Its rate in Hz.
        sources: The number of talkers, from 1 to the number of microphones.
        method: A name in `torchbss.methods.METHODS`.
        causal: Use only the past and the layer's latency, as a live stream would.
        **options: Keywords for the method's layer, such as `backend`.
    """
    signal = _as_float_tensor(x)
    if signal.ndim < 2:
        raise ValueError(f"x must be (..., microphones, time), with 2 or more microphones, got {tuple(signal.shape)}")
    sensors, length = signal.shape[-2:]
    try:
        layer = build_layer(method, Task(sensors, sources, sample_rate, causal, options))
    except ValueError as error:
        if sensors > length > 0:
            raise ValueError(f"{error}. x is {tuple(signal.shape)}: if time comes first, transpose it") from error
        raise
    # Nobody else holds the layer's parameters, so a graph for their sake would only rule out the compiled kernel.
    with torch.set_grad_enabled(torch.is_grad_enabled() and signal.requires_grad):
        separated = layer.to(signal.device)(signal)
    return separated if isinstance(x, Tensor) else separated.numpy()


def _as_float_tensor(x: Tensor | np.ndarray) -> Tensor:
    if isinstance(x, np.ndarray):
        # torch takes no negative strides or foreign byte order, and warns about read-only memory.
        x = torch.from_numpy(np.require(x, x.dtype.newbyteorder("="), ["C", "W"]))
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a tensor or a NumPy array, got {type(x).__name__}")
    return x if x.is_floating_point() or x.is_complex() else x.float()
