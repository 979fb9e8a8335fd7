"""Checks of arguments and signals, with errors that say what to do."""

import math
import operator
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbss.core.precision import working

# The recursions square their input and sum the squares.
LARGEST_SAMPLE = {torch.float32: 1e14, torch.float64: 1e140}


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return `value` as an int, or explain why it is out of range."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}") from None
    if number < least or (most is not None and number > most):
        bounds = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {bounds}, got {number}")
    return number


def positive(name: str, value: float, *, or_zero: bool = False) -> float:
    """Return `value` as a float, or explain why it is not a finite number above (or at) zero."""
    if not math.isfinite(value) or value < 0 or (value == 0 and not or_zero):
        raise ValueError(f"{name} must be a finite number {'of at least' if or_zero else 'above'} 0, got {value!r}")
    return float(value)


def check_enough_sensors(sensors: int, sources: int) -> None:
    if sources > sensors:
        raise ValueError(f"{sources} sources need as many sensors, and there are {sensors}; ask for fewer")


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def has_values(x: Tensor) -> bool:
    """False for meta and fake tensors, and while `torch.compile` traces."""
    if torch.compiler.is_compiling() or x.is_meta:
        return False
    return type(x) is Tensor or x.untyped_storage().device.type != "meta"


def as_signal(x: Any) -> Any:
    """A NumPy array of numbers as a tensor, whatever its strides and byte order. Anything else as it is."""
    if not isinstance(x, np.ndarray) or x.dtype.kind not in "iufc":
        return x
    return torch.from_numpy(np.array(x, x.dtype.newbyteorder("="), order="C"))


def check_signal(x: Any, sensors: int, *, complex_allowed: bool = False) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(
            f"the input must be a tensor or an array of numbers, got {type(x).__name__}; use torch.as_tensor"
        )
    if x.ndim < 2 or x.shape[-2] != sensors:
        transposed = x.ndim >= 2 and x.shape[-1] == sensors
        way_out = "transpose it, so that time comes last" if transposed else "build the layer with one sensor a channel"
        raise ValueError(f"the input must have shape (..., {sensors} sensors, time), got {tuple(x.shape)}; {way_out}")
    if x.is_complex() and not complex_allowed:
        raise TypeError(f"the input must be a real waveform, got {x.dtype}; pass samples, not a spectrogram")


def check_finite(x: Tensor) -> None:
    """Refuse NaN, infinity, and what would overflow to them. On a GPU this is the one synchronisation of a call."""
    if not has_values(x):
        return
    x = working(x.detach())
    largest = LARGEST_SAMPLE[x.dtype.to_real()]
    if torch.linalg.vector_norm(x).item() <= largest:
        return
    bad = (~(x.abs() <= largest)).nonzero()
    if len(bad):
        *row, sensor, sample = bad[0].tolist()
        place = f"{f'row {row}, ' if row else ''}sensor {sensor}, sample {sample}"
        if (value := x[tuple(bad[0])]).isfinite():
            raise ValueError(
                f"the input holds {value.item():.3g} at {place}, and {x.dtype} has room for samples up to "
                f"{largest:g}; replace such samples, or scale the input down"
            )
        raise ValueError(f"the input holds NaN or infinity, first at {place}; replace them, e.g. by torch.nan_to_num")


def inside_lengths(lengths: Any, x: Tensor) -> Tensor:
    """The mask (..., 1, time) of the samples of `x` that lie within `lengths`."""
    lengths = torch.as_tensor(lengths)
    if lengths.shape != x.shape[:-2] or lengths.is_floating_point():
        raise ValueError(
            f"lengths must be whole numbers of samples, one a row, of shape {tuple(x.shape[:-2])}; "
            f"got {lengths.dtype} of shape {tuple(lengths.shape)}"
        )
    if has_values(lengths) and ((lengths < 0) | (lengths > x.shape[-1])).any():
        raise ValueError(f"lengths must lie between 0 and the input's {x.shape[-1]} samples, got {lengths.tolist()}")
    return torch.arange(x.shape[-1], device=x.device) < lengths.to(x.device)[..., None, None]
