"""Separation in one call."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor

import torchbss
from torchbss.core.checks import check_signal, has_values
from torchbss.core.memory import is_out_of_memory, make_room
from torchbss.core.precision import usable, working
from torchbss.corpus.audio.reading import BLOCK_FRAMES
from torchbss.corpus.limits import PastLimits, check_limits
from torchbss.corpus.microphones import MeetingCheck, MicrophoneCheck
from torchbss.methods import DEFAULT_METHOD, Task, build_layer, finest_difference
from torchbss.turns import check_within, checked_turns

if TYPE_CHECKING:
    from torchbss.meeting import Meeting

Audio = TypeVar("Audio", Tensor, np.ndarray)
T = TypeVar("T")
_FEW_MICROPHONES = 16  # up to so many, an input with fewer samples than that is short, not transposed


def separate(
    x: Audio, sample_rate: int, sources: int = 2, *, method: str = DEFAULT_METHOD, causal: bool = False, **options: Any
) -> Audio:
    """Separate a recording: (..., microphones, time) -> (..., sources, time).

    A tensor gives a tensor on the same device, and a NumPy array an array. Integer samples give float32 on the same
    scale. The result is differentiable if `x` requires a gradient. Raises ValueError if fewer microphones than
    `sources` are left without those that are dead or copy another. A batch that does not fit in the memory is
    separated in parts.

    Args:
        x: The recording, or a batch of them.
        sample_rate: Its rate in Hz.
        sources: The number of talkers, from 1 to the number of microphones.
        method: A name in `torchbss.methods.METHODS`.
        causal: Use only the past and the layer's latency, as a live stream would.
        **options: Keywords for the method's layer, such as `backend`.
    """
    signal = _as_float_tensor(x)
    # The papers' layers can also filter one channel into one track.
    _check_form(tuple(signal.shape), sample_rate, fewest=2 if method == "room" or sources != 1 else 1)
    layer = build_layer(method, Task(signal.shape[-2], sources, sample_rate, causal, options))
    _check_microphones(signal, lambda: MicrophoneCheck(sources, finest_difference(method)))
    # Nobody else holds the layer's parameters, so a graph for their sake would only rule out the compiled kernel.
    with torch.set_grad_enabled(torch.is_grad_enabled() and signal.requires_grad):
        separated = _within_memory(partial(_in_batches, layer, signal), layer, signal)
    return _like(x, separated)


def separate_meeting(
    x: Tensor | np.ndarray,
    sample_rate: int,
    talkers: int | tuple[int, int] | None = None,
    turns: Iterable[tuple[Any, float, float]] | None = None,
) -> "Meeting":
    """Count the talkers in a recording (microphones, time), find who spoke when, and give each a track.

    Returns `tracks` (talkers, time), of the kind that `separate` returns for `x`, their `names`, and the `turns`.
    Without speech there is no track. With `turns`, the tracks are differentiable if `x` requires a gradient. Raises
    ValueError if only one microphone is left without those that are dead or copy another.

    Args:
        x: One recording, from 2 to 16 microphones.
        sample_rate: Its rate in Hz.
        talkers: Their number, or (MIN, MAX). By default any.
        turns: Who spoke when, as (speaker, start, end) in seconds. The tracks then carry these speakers' names.
    """
    signal = _as_float_tensor(x)
    if signal.ndim > 2:
        way_out = "each meeting has its own number of talkers, so give one at a time"
        raise ValueError(f"x is {tuple(signal.shape)}, and must be (microphones, time); {way_out}")
    _check_form(tuple(signal.shape), sample_rate, fewest=2, axes="(microphones, time)")
    check_signal(signal, len(signal))
    if talkers is not None and turns is not None:
        raise ValueError("turns already tell who talks; leave out talkers")
    given = None if turns is None else checked_turns(turns)
    separator = torchbss.MeetingSeparator(len(signal), sample_rate, talkers=talkers)
    check_within(given or [], signal.shape[1] / sample_rate)
    _check_microphones(signal, lambda: MeetingCheck(finest_difference("room")))
    with torch.set_grad_enabled(torch.is_grad_enabled() and signal.requires_grad):
        meeting = _within_memory(lambda _: separator(working(signal), given), separator, signal)
        return meeting._replace(tracks=_like(x, meeting.tracks.to(signal.dtype)))


def _in_batches(layer: Any, signal: Tensor, rows: int) -> Tensor:
    if rows >= math.prod(signal.shape[:-2]):
        return layer(signal)
    return torch.cat([layer(batch) for batch in signal.flatten(0, -3).split(rows)]).unflatten(0, signal.shape[:-2])


def _within_memory(work: Callable[[int], T], layer: Any, signal: Tensor) -> T:
    """`work(rows)` with all rows of `signal` at once, or half as many each time that memory runs out.

    A single row gets a second attempt, since emptying the caches may be enough.
    """
    rows, is_final = math.prod(signal.shape[:-2]), False
    while True:
        try:
            layer.to(signal.device)
            return work(rows)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if is_final:
                way_out = "use fewer microphones or a lower rate, or give it to the layer's `stream` in chunks"
                error.add_note(f"x does not fit on {signal.device}, even one recording at a time; {way_out}")
                raise
        layer.reset()
        make_room(signal.device)
        rows, is_final = (rows + 1) // 2, rows <= 1


def _like(x: Tensor | np.ndarray, separated: Tensor) -> Any:
    if separated.dtype == torch.float16 and has_values(separated) and separated.isinf().any():
        raise ValueError("the tracks pass 65504, the most that float16 holds; scale x down, or convert it to float32")
    return separated.to(x.device) if isinstance(x, Tensor) else separated.numpy()


def _as_float_tensor(x: Tensor | np.ndarray) -> Tensor:
    if isinstance(x, np.ndarray):
        if x.dtype.kind not in "biufc":
            raise TypeError(f"x must hold numbers, got an array of {x.dtype}; convert it with x.astype('float32')")
        # torch takes no negative strides, foreign byte order or long doubles, and warns about read-only memory.
        dtype = {"g": np.float64, "G": np.complex128}.get(x.dtype.char, x.dtype.newbyteorder("="))
        x = torch.from_numpy(np.require(x, dtype, ["C", "W", "E"]))
    if not isinstance(x, Tensor):
        way_out = "read a file with torchbss.corpus.read_audio, and convert a list with numpy.array"
        raise TypeError(f"x must be a tensor or a NumPy array, got {type(x).__name__}; {way_out}")
    x = x.to(usable(x.device))
    if x.dtype == torch.uint8:
        return x.float() - 128  # 8-bit audio has its zero there
    return x if x.is_floating_point() or x.is_complex() else x.float()


def _check_form(shape: tuple[int, ...], sample_rate: int, fewest: int, axes: str = "(..., microphones, time)") -> None:
    if len(shape) < 2 or shape[-2] < fewest or (shape[-1] == 1 and shape[-2] > _FEW_MICROPHONES):
        wanted = f"give {axes}, with 2 or more microphones"
        raise ValueError(f"x is {shape}, which is mono and cannot be separated; {wanted}")
    sensors, length = shape[-2:]
    if sensors > max(length, _FEW_MICROPHONES) and length:
        raise ValueError(f"x is {shape}, which looks like (time, channels); transpose it, so that time comes last")
    if sample_rate is None:
        raise TypeError("sample_rate must be the recording's rate in Hz, such as 16000, got None")
    try:
        check_limits(sensors, sample_rate)
    except PastLimits as error:
        raise ValueError(f"x {error}") from None


def _check_microphones(signal: Tensor, new_check: Callable[[], MicrophoneCheck]) -> None:
    """Silence passes, and gives silence. NaN is left to the layer, which names its place."""
    if not has_values(signal):
        return
    exact = torch.complex128 if signal.is_complex() else torch.float64
    for row in np.ndindex(*signal.shape[:-2]):
        check = new_check()
        for block in signal.detach()[row].split(BLOCK_FRAMES, -1):
            try:
                check.add(block.cpu().to(exact).numpy(force=True))
            except RuntimeError:  # under torch.func, a tensor has no memory to look at
                return
        if cause := check.shortage("`sources`"):
            raise ValueError(f"x{list(row) or ''} {cause}")
