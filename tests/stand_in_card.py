"""A CUDA card for machines that have none."""

import weakref
from contextlib import contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
MAY_MIX = {"__set__", "__getitem__", "__setitem__", "copy_", "_has_compatible_shallow_copy_type"}


def is_on_card(tensor):
    with torch._C.DisableTorchFunction():
        return torch._C._has_storage(tensor) and hasattr(tensor.untyped_storage(), "is_on_card")


class Card(TorchFunctionMode):
    """Its tensors are CPU tensors with a marked storage, so they hold real values.

    Like a real card, it refuses NumPy, tensors from the CPU beside its own, and more than `capacity` bytes.
    """

    def __init__(self, capacity=2**34):
        super().__init__()
        self.capacity, self.used, self.peak, self.operators = capacity, 0, 0, 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, name = dict(keywords or {}), function.__name__
        tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if isinstance(leaf, Tensor)]
        is_here = any(map(is_on_card, tensors))
        if name == "__get__" and is_here:
            answers = {"device": CUDA, "is_cpu": False, "is_cuda": True}
            return answers[asked] if (asked := function.__self__.__name__) in answers else function(*arguments)
        if name == "_parse_to":
            return function(*arguments, **keywords)
        if name in ("to", "cpu", "cuda"):
            tensor, *rest = arguments
            device, dtype, *_ = torch._C._nn._parse_to(*(rest if name == "to" else [name]), **keywords)
            if rest and isinstance(rest[0], Tensor):
                device = CUDA if is_on_card(rest[0]) else CPU
            is_there = is_on_card(tensor) if device is None else device.type == "cuda"
            moved = tensor.to(dtype or tensor.dtype, copy=is_there != is_on_card(tensor))
            return self._take(moved) if is_there else moved
        if name in ("numpy", "__array__") and is_here:
            if not keywords.get("force"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy")
            return function(*arguments, **keywords).copy()
        if keywords.get("device") is not None:
            is_here, keywords["device"] = torch.device(keywords["device"]).type == "cuda", CPU
        elif is_here and name not in MAY_MIX and any(each.ndim and not is_on_card(each) for each in tensors):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
        result = function(*arguments, **keywords)
        if is_here:
            self.operators += 1
            for leaf in tree_leaves(result):
                if isinstance(leaf, Tensor) and not any(leaf is each for each in tensors):
                    self._take(leaf)
        return result

    def _take(self, tensor):
        storage = tensor.untyped_storage()
        if not hasattr(storage, "is_on_card"):
            if self.used + storage.nbytes() > self.capacity:
                raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {storage.nbytes()} bytes.")
            storage.is_on_card, self.used = True, self.used + storage.nbytes()
            self.peak = max(self.peak, self.used)
            weakref.finalize(storage, self._give_back, storage.nbytes())
        return tensor

    def _give_back(self, size):
        self.used -= size


@contextmanager
def plugged_in(card):
    """`torch.cuda` then answers for `card`."""
    answers = {
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "get_device_name": lambda *_: "Stand-in",
        "get_device_capability": lambda *_: (8, 0),
        "mem_get_info": lambda *_: (card.capacity - card.used, card.capacity),
        "memory_allocated": lambda *_: card.used,
        "memory_reserved": lambda *_: card.used,
        "max_memory_allocated": lambda *_: card.peak,
        "reset_peak_memory_stats": lambda *_: setattr(card, "peak", card.used),
        "synchronize": lambda *_: None,
    }
    with mock.patch.multiple(torch.cuda, **answers), card:
        yield card
