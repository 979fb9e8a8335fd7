"""A pytest plugin that runs Triton's kernels on a card, or else in the interpreter, watched for what that hides."""

import dataclasses
import os

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it on import, and torch may import Triton at any time


class Launch:
    """The memory that one launch touches. The interpreter runs one thread in order, where a card runs many at once.

    So an address may be written only once, and read only by the program that wrote it, after a barrier.
    """

    def __init__(self, arguments):
        tensors = [each for each in tree_leaves(arguments) if isinstance(each, torch.Tensor) and each.numel()]
        assert all(tensor.is_contiguous() for tensor in tensors), "a kernel got a tensor that is not contiguous"
        extents = sorted({(tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes) for tensor in tensors})
        self.starts, self.ends = np.array([(0, 0), *extents], np.uint64).T
        self.reads, self.writes, self.barriers = [], [], 0

    def note(self, accesses, program, pointers, mask):
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)]
        inside = addresses < self.ends[np.searchsorted(self.starts, addresses, "right") - 1]
        assert inside.all(), "an access is out of bounds"
        accesses.append((addresses, hash(program), self.barriers))

    def check(self):
        written, writers, write_times = self._table(self.writes)
        read, readers, read_times = self._table(self.reads)
        order = written.argsort()
        assert np.diff(written[order]).all(), "an address is written twice"
        write = order[np.searchsorted(written[order], read).clip(max=len(order) - 1)]
        in_order = (writers[write] == readers) & (write_times[write] < read_times)
        assert (in_order | (written[write] != read)).all(), "a read races with a write"

    @staticmethod
    def _table(accesses):
        addresses, programs, times = zip(*accesses, strict=True)
        counts = list(map(len, addresses))
        return np.concatenate(addresses), np.repeat(programs, counts), np.repeat(times, counts)


@pytest.fixture
def triton_device(monkeypatch):
    triton = pytest.importorskip("triton")
    if not triton.knobs.runtime.interpret:
        yield torch.device("cuda")
        return
    from triton.runtime import interpreter

    builder, launches = interpreter.interpreter_builder, []
    run, load, store = interpreter.GridExecutor.__call__, builder.create_masked_load, builder.create_masked_store

    def watched_run(executor, *arguments, **options):
        launches[:] = [Launch(arguments)]
        run(executor, *arguments, **options)
        launches[0].check()

    def watched_load(pointers, mask, *rest):
        launches[0].note(launches[0].reads, builder.grid_idx, pointers, mask)
        return load(pointers, mask, *rest)

    def watched_store(pointers, values, mask, *rest):
        launches[0].note(launches[0].writes, builder.grid_idx, pointers, mask)
        return store(pointers, values, mask, *rest)

    def barrier():
        launches[0].barriers += 1

    monkeypatch.setattr(interpreter.GridExecutor, "__call__", watched_run)
    monkeypatch.setattr(builder, "create_masked_load", watched_load)
    monkeypatch.setattr(builder, "create_masked_store", watched_store)
    monkeypatch.setattr(builder, "create_barrier", barrier)
    # Half of the interpreter's time goes to setting itself up again in each call, and to checks that it never reports.
    set_up = interpreter._patch_lang(triton.language.zeros.fn)
    monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", lambda self, *a, **k: self.rewrite()(*a, **k))
    monkeypatch.setattr(builder, "options", dataclasses.replace(builder.options, sanitize_overflow=False))
    torch.use_deterministic_algorithms(True)  # fills empty tensors with NaN
    yield torch.device("cpu")
    if set_up:  # Triton 3.5 never restores
        set_up.restore()
