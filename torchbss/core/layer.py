"""The base class of recursive layers. docs/layers/contract.md states the contract that it keeps."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Generic, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbss.core import stored
from torchbss.core.checks import as_signal, check_finite, check_signal, inside_lengths, one_of, whole_number
from torchbss.core.framing import Backlog, Framing
from torchbss.core.jit.rows import Rows, row_views
from torchbss.core.precision import Unrounded, full_precision, parameters_of, returned, weight_dtype, working
from torchbss.core.state import S, map_named, map_state, named_leaves, where_rows
from torchbss.core.stepping import CompiledStep, is_unwatched, own_copy

BACKENDS = ("auto", "torch", "numba")
Lengths = Tensor | Sequence[int] | None


class RecursiveLayer(Unrounded, Generic[S]):
    """A recursion over time as a module, with its state `S` in non-persistent buffers.

    A subclass supplies `_initial_state`, the pure torch recursion `_advance` and its compiled twin
    `_advance_row`. Both take whole hops, and return as many samples, `delay` samples late. Digital silence
    must teach them nothing: it is what `flush` and `lengths` feed.
    """

    state_version: ClassVar[int] = 1
    _kind: ClassVar[str]  # names the recursion in stored state
    _backends: ClassVar[tuple[str, ...]] = BACKENDS  # with one that a subclass adds, `_advance` gets all input
    _takes_complex: ClassVar[bool] = False
    _rows_call_torch: ClassVar[bool] = False  # whether `_advance_row` runs large operators
    _visits_cpu: ClassVar[bool] = False  # whether input on a GPU is copied to the kernel, as steps of one sample need
    _shown: ClassVar[tuple[str, ...]] = ()  # further attributes for its repr
    _rows: Rows | None = None  # the state buffers as the compiled path sees them
    _step: CompiledStep | None = None

    def __init__(self, sensors: int, sources: int, *, backend: str = "auto", hop: int = 1, delay: int = 0) -> None:
        super().__init__()
        self.sensors = whole_number("sensors", sensors, 1)
        self.sources = whole_number("sources", sources, 1)
        self.backend = one_of("backend", backend, self._backends)
        self._hop, self._delay = hop, delay
        self._like: Tensor | None = None  # the last input with no samples: its batch shape, dtype and device
        self._framing: Framing | None = None  # None between streams
        self._buffer_names: dict[str, Any] = {}  # per group: its structure, with a buffer's name for each tensor

    # What a subclass supplies.

    def _initial_state(self, like: Tensor) -> S:
        """A fresh state of real tensors, for input like `like` (batch, sensors, 0)."""
        raise NotImplementedError

    def _advance(self, x: Tensor, state: S) -> tuple[Tensor, S]:
        """(batch, sensors, time) to (batch, sources, time), with `state` left untouched."""
        raise NotImplementedError

    def _advance_row(self, x: np.ndarray, y: np.ndarray, state: Any) -> None:
        """Fill `y` (sources, time) from `x` (sensors, time), and update one row's arrays in place."""
        raise NotImplementedError

    def _prepare_row(self, state: S) -> Any:
        """What `_advance_row` gets as its `state`, for as long as the row keeps these arrays."""
        return state

    def _kernel_obstacle(self) -> str | None:
        """Why this layer's arguments rule out the compiled path, if they do."""
        return None

    # What every layer then offers.

    @property
    def latency(self) -> int:
        """The most samples that `stream` holds back."""
        return self._delay + self._hop - 1

    def forward(self, x: Tensor | np.ndarray, lengths: Lengths = None) -> Tensor:
        """Separate whole signals (..., sensors, time) into (..., sources, time), from a fresh state.

        With `lengths` (...), each row is treated as if alone, and is zero past its length.
        """
        x, inside = self._checked(as_signal(x), lengths)
        self._start(x)
        y = self._finish(x)
        return y if inside is None else y.masked_fill(~inside, 0)

    def stream(self, chunk: Tensor | np.ndarray) -> Tensor:
        """Go on with `chunk` (..., sensors, time), and return the output that is complete.

        A chunk that is refused changes nothing, so the stream can go on with the next.
        """
        chunk = as_signal(chunk)
        rows, framing = self._rows, self._framing
        if rows and framing and type(chunk) is Tensor and chunk.is_cpu and self._compiled(chunk):
            y = rows.stream(self._advance_row, chunk, framing)
            if y is not None:
                return y
        self._checked(chunk)
        like = self._like
        if like is None or self._framing is None:
            self._start(chunk)
        elif chunk.shape[:-2] != like.shape[:-2] or chunk.is_complex() != like.is_complex():
            raise ValueError(
                f"this stream carries {like.dtype} with batch shape {tuple(like.shape[:-2])}, and the chunk is "
                f"{chunk.dtype} with {tuple(chunk.shape[:-2])}; call flush() or reset() to start another stream"
            )
        elif chunk.dtype != like.dtype or chunk.device != like.device:
            self._move(chunk.dtype, chunk.device)
        return self._push(chunk)

    def flush(self) -> Tensor:
        """End the stream, and return the samples that were held back."""
        if self._like is None:
            return torch.zeros(self.sources, 0, dtype=weight_dtype())
        if self._framing is None:
            return returned(working(self._like), self._like.dtype).new_zeros(*self._like.shape[:-2], self.sources, 0)
        return self._finish(self._like)

    def reset(self, rows: Tensor | Sequence[int] | int | None = None) -> None:
        """Forget everything, or restart `rows` (indices or a mask of the batch) while the others run on.

        What was held back is dropped. A restarted row gives zeros in its place, to stay aligned with the rest.
        """
        if rows is None:
            for _, name in named_leaves(self._buffer_names):
                delattr(self, name)
            self._like, self._framing, self._buffer_names, self._rows = None, None, {}, None
        elif self._like is not None:
            mask = self._row_mask(rows, self._like.shape[:-2])
            for group, fresh in self._fresh(self._like).items():
                self._keep(group, where_rows(mask.to(self._like.device), fresh, self._kept(group)))
            if self._framing is not None:
                self._framing.clocks = (torch.tensor(self._framing.clocks) * ~mask).tolist()

    def detach_(self) -> Self:
        """Cut the graph at the present state, for truncated back-propagation."""
        for _, name in named_leaves(self._buffer_names):
            self._buffers[name] = self.get_buffer(name).detach()
        return self

    def compile_step(self, hops: int = 1, **options: Any) -> Self:
        """Run the torch backend through `torch.compile(fullgraph=True, dynamic=False, **options)`.

        One graph holds `hops` steps of the recursion, and serves input of any length. What is left over runs eagerly.
        """
        self._step = CompiledStep(whole_number("hops", hops, 1) * self._hop, options)
        return self

    def get_state(self) -> dict[str, Tensor]:
        """A copy of all that `set_state` needs to resume the stream, fit for `torch.save`."""
        state = stored.label(self._kind, self.state_version)
        if self._like is not None:
            state["empty_input"] = self._like.clone()
            state |= {path: self.get_buffer(name).detach().clone() for path, name in named_leaves(self._buffer_names)}
        if self._framing is not None:
            state["clocks"] = torch.tensor(self._framing.clocks, dtype=torch.int64)
            state["width"], state["skipped"] = torch.tensor(self._framing.width), torch.tensor(self._framing.skipped)
        return state

    def set_state(self, state: Mapping[str, Tensor]) -> None:
        """Resume from `get_state()` of a layer built alike. A state that is refused changes nothing."""
        stored.check_label(state, self._kind, self.state_version)
        if len(state) == len(stored.label(self._kind, self.state_version)):
            self.reset()
            return
        like = stored.entry(state, "empty_input")
        if like.shape[-2] != self.sensors:
            raise ValueError(f"state is for {like.shape[-2]} sensors, not {self.sensors}; build the layer to match")
        groups = {group: stored.restore(state, fresh, f"{group}/") for group, fresh in self._fresh(like).items()}
        framing = None
        if state.keys() & {"clocks", "width", "skipped"}:
            clocks, width, skipped = (stored.entry(state, name) for name in ("clocks", "width", "skipped"))
            framing = Framing(self._hop, self._delay, clocks.tolist(), int(width), int(skipped))
        self._like, self._framing = like.clone(), framing
        for group, tensors in groups.items():
            self._keep(group, tensors)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={vars(self)[name]!r}" for name in ("sensors", "sources", "backend", *self._shown))

    # What a subclass may call.

    def _checked(self, x: Tensor, lengths: Lengths = None) -> tuple[Tensor, Tensor | None]:
        """Whole signals, checked and zero past their `lengths`, and the mask of the samples within those."""
        check_signal(x, self.sensors, complex_allowed=self._takes_complex)
        inside = None if lengths is None else inside_lengths(lengths, x)
        if inside is not None:
            x = x.masked_fill(~inside, 0)
        check_finite(x)
        return x, inside

    def _read(self, quantity: Callable[[S], Tensor]) -> Tensor:
        """A copy of `quantity(state)`, with the input's batch shape in place of the flat batch axis."""
        like = torch.zeros(self.sensors, 0, dtype=weight_dtype()) if self._like is None else self._like
        value = quantity(self._fresh(like)["state"] if self._like is None else self._kept("state"))
        return value.reshape((*like.shape[:-2], *value.shape[1:])).clone()

    def _compiled(self, x: Tensor) -> bool:
        """Whether the compiled kernel takes this input."""
        if one_of("backend", self.backend, self._backends) not in ("auto", "numba"):
            return False
        tracking = torch.is_grad_enabled()
        obstacle = self._kernel_obstacle()
        if not self._reaches_kernel(x):
            obstacle = f"it runs on plain CPU tensors, and the input is a {type(x).__name__} on {x.device}"
        elif tracking and x.requires_grad:
            obstacle = "it passes no gradients, and the input requires them"
        if self.backend == "numba":
            if obstacle:
                raise ValueError(f"backend='numba' cannot run here: {obstacle}; use backend='auto' or 'torch'")
            return True
        if obstacle or not tracking:
            return not obstacle
        carried = self._buffers.values() if self._framing is not None and self._rows is None else ()
        return True not in [tensor.requires_grad for tensor in (*carried, *parameters_of(self)) if tensor is not None]

    def _reaches_kernel(self, x: Tensor) -> bool:
        """Whether the kernel can read `x`, or a copy of it. Whoever compiled the torch step means a GPU to run that."""
        if x.is_cpu:
            return type(x) in (Tensor, nn.Parameter)
        is_wanted = self._visits_cpu and (self._step is None or self.backend == "numba")
        return is_wanted and is_unwatched(x) and not x.is_meta

    def _advance_copy(self, x: Tensor, state: S, counts: list[int] | None = None) -> tuple[Tensor, S]:
        """`_advance` on any device, by the kernel and a copy on the CPU. Each row takes its count of samples."""
        signal, state = x.cpu(), map_state(lambda tensor: own_copy(tensor.detach().cpu()), state)
        rows = self._rows_of(state, signal, torch.empty(len(x), 0, device="cpu"))
        y = rows.advance(self._advance_row, signal.numpy(force=True), counts or [x.shape[-1]] * len(x))
        return map_state(lambda tensor: tensor.to(x.device), (torch.from_numpy(y), state))

    # How a stream runs: `_push` cuts it into hops, and hands those to one of the two backends.

    def _start(self, x: Tensor) -> None:
        self._compiled(x)  # refuse a backend before anything changes
        for group, fresh in self._fresh(x).items():
            self._keep(group, fresh)
        self._like = x.new_zeros(*x.shape[:-1], 0)
        self._framing = Framing(self._hop, self._delay, [0] * math.prod(x.shape[:-2]))
        if x.is_cpu and self._compiled(x):  # no graph knows this state yet, so the kernel needs no copy of it
            self._rows = self.detach_()._view_rows()

    def _finish(self, x: Tensor) -> Tensor:
        assert self._framing is not None
        count = self._framing.held + x.shape[-1]
        try:
            return self._push(pad(x, (0, self.latency)) if self.latency else x)[..., :count]
        finally:
            self._framing = None
            self.detach_()

    def _push(self, chunk: Tensor) -> Tensor:
        assert self._framing is not None
        batch = chunk.shape[:-2]
        x = working(chunk if len(batch) == 1 else chunk.reshape(math.prod(batch), *chunk.shape[-2:]))
        if not len(x):
            return returned(x.new_zeros(*batch, self.sources, x.shape[-1]), chunk.dtype)
        advance = self._run_compiled
        if not self._compiled(x):
            advance, self._rows = self._run_torch, None
        before = Backlog(self._buffers["backlog_pending"], self._buffers["backlog_ready"])  # type: ignore[arg-type]
        y, after = self._framing.push(x, before, advance)
        if after is not before:
            self._keep("backlog", after)
        return returned(y if len(batch) == 1 else y.reshape(*batch, *y.shape[1:]), chunk.dtype)

    def _run_torch(self, x: Tensor, hops: list[int]) -> Tensor:
        state, shared = self._kept("state"), min(hops) * self._hop
        advance, outputs = self._advance if self._step is None else partial(self._step, self), []
        with full_precision(x.device):
            if shared:
                y, state = advance(x[..., :shared], state)
                outputs.append(y)
            if shared < x.shape[-1]:
                y, ahead = advance(x[..., shared:], state)
                outputs.append(y)
                state = where_rows(torch.tensor(hops, device=x.device) > min(hops), ahead, state)
        self._keep("state", state)
        return torch.cat(outputs, -1)

    def _run_compiled(self, x: Tensor, hops: list[int]) -> Tensor:
        counts = [count * self._hop for count in hops]
        if not x.is_cpu:
            y, state = self._advance_copy(x, self._kept("state"), counts)
            self._keep("state", state)
            return y
        if self._rows is None:
            self.detach_()
            # A copy: the kernel writes in place, and an earlier graph may still need the present tensors.
            self._keep("state", self._kept("state"))
            self._keep("backlog", self._kept("backlog"))
            self._rows = self._view_rows()
        return torch.from_numpy(self._rows.advance(self._advance_row, x.numpy(force=True), counts))

    def _view_rows(self) -> Rows:
        assert self._like is not None
        return self._rows_of(self._kept("state"), self._like, self._kept("backlog").pending)

    def _rows_of(self, state: S, like: Tensor, pending: Tensor) -> Rows:
        states = [self._prepare_row(views) for views in row_views(state, len(pending))]
        return Rows(states, like, pending, sources=self.sources, hop=self._hop, call_torch=self._rows_call_torch)

    # How its two groups of tensors, "state" and "backlog", are kept as buffers.

    def _fresh(self, x: Tensor) -> dict[str, Any]:
        like = working(x.new_zeros(math.prod(x.shape[:-2]), self.sensors, 0))
        backlog = Backlog(*(like.real.new_zeros(len(like), n, self._hop - 1) for n in (self.sensors, self.sources)))
        with full_precision(x.device):
            return {"state": self._initial_state(like), "backlog": backlog}

    def _kept(self, group: str) -> Any:
        return map_state(self._buffers.__getitem__, self._buffer_names[group])

    def _keep(self, group: str, tensors: Any) -> None:
        """Bind copies of `tensors` as buffers: they alias nothing, and outlive `inference_mode`."""

        def bind(path: str, tensor: Tensor) -> str:
            name = path.replace("/", "_").replace(".", "_")
            self._buffers[name] = own_copy(tensor if tracking else tensor.detach())
            self._non_persistent_buffers_set.add(name)
            return name

        tracking = torch.is_grad_enabled()
        with torch.inference_mode(False):
            self._buffer_names[group] = map_named(bind, tensors, f"{group}/")
        if group == "state":
            self._rows = None
        elif self._rows is not None:
            self._rows.pending = self._kept(group).pending.numpy(force=True)

    def _move(self, dtype: torch.dtype, device: torch.device) -> None:
        """Prepare the state for input of `dtype` on `device`."""
        assert self._like is not None
        self._like = torch.empty_like(self._like, dtype=dtype, device=device)
        real = working(self._like).real.dtype
        for group in self._buffer_names:
            moved = map_state(lambda t: t.to(device, real if t.is_floating_point() else t.dtype), self._kept(group))
            self._keep(group, moved)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`.to()` and its kin move the state, but its precision follows the input: `.half()` would ruin it."""
        aside = {name: self._buffers.pop(name) for _, name in named_leaves(self._buffer_names)}
        try:
            super()._apply(fn, recurse)
        finally:
            self._buffers.update(aside)
        if self._like is not None:
            device = fn(torch.zeros(0, device=self._like.device)).device
            if self._like.is_meta and device.type != "meta":
                self.reset()
            else:
                self._move(self._like.dtype, device)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles take neither the graph nor views of the original's memory."""
        detached = {name: self.get_buffer(name).detach() for _, name in named_leaves(self._buffer_names)}
        return super().__getstate__() | {"_buffers": self._buffers | detached, "_rows": None}

    @staticmethod
    def _row_mask(rows: Tensor | Sequence[int] | int, batch: torch.Size) -> Tensor:
        mask = torch.zeros(batch or (1,), dtype=torch.bool, device="cpu")
        index = torch.as_tensor(rows, device="cpu")
        try:
            mask[index if index.numel() else index.long()] = True
        except IndexError:
            raise ValueError(f"rows must index the batch of shape {tuple(batch)}, got {index.tolist()}") from None
        return mask.flatten()
