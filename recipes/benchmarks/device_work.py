"""Count what the torch backend asks of a device: the table in docs/results/speed.md. The counts need no GPU.

    python recipes/benchmarks/device_work.py [--microphones 4]... [--rate 16000]... [LAYER]...

A block is a second for separator, and a whole window's output for the others: 30 s for offline and 90 s for meeting.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import click
import torch
from scipy.signal import resample_poly
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchbss import MeetingSeparator, OfflineSeparator, Separator
from torchbss.benchmark import table
from torchbss.benchmark.cases import RATE, TALKERS
from torchbss.benchmark.signals import recording
from torchbss.core.algebra import WIDEST_SOLVE

# The host needs a value or a size from these, or hands over values of its own.
WAITING = {"_local_scalar_dense", "_linalg_check_errors", "_linalg_svd", "_linalg_eigh", "linalg_pinv", "equal"}
WAITING |= {"nonzero", "masked_select", "_unique2", "lift_fresh"}
INDEXING = {"index", "index_put", "index_put_"}  # wait if an index is a mask
SECONDS = {"separator": 1, "offline": 30, "meeting": 90}


class Work(TorchDispatchMode):
    """Views are no operators. Memory is that of the tensors made meanwhile, without a library's own workspace."""

    def __init__(self) -> None:
        super().__init__()
        self.operators = self.waits = self.most_matrices = self.peak_bytes = self._bytes = 0
        self._held: set[int] = set()

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = operator.overloadpacket.__name__, operator(*args, **kwargs or {})
        self.operators += not operator.is_view and name != "_unsafe_view"
        masked = name in INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
        self.waits += name in WAITING or masked
        if ("linalg" in name or "cholesky" in name) and not name.endswith(("norm", "errors")):
            self.most_matrices = max(self.most_matrices, tree_leaves(result)[0].shape[:-2].numel())
            self.waits += args[0].shape[-1] > WIDEST_SOLVE and name not in WAITING
        for leaf in tree_leaves(result):
            if isinstance(leaf, Tensor) and not operator.is_view:
                self._hold(leaf.untyped_storage())
        return result

    def _hold(self, storage: torch.UntypedStorage) -> None:
        if id(storage) not in self._held:
            self._held.add(id(storage))
            self._bytes += storage.nbytes()
            self.peak_bytes = max(self.peak_bytes, self._bytes)
            weakref.finalize(storage, self._release, id(storage), storage.nbytes())

    def _release(self, key: int, size: int) -> None:
        self._held.remove(key)
        self._bytes -= size


class AsDevice(TorchFunctionMode):
    """Tensors deny being on a CPU, so that the code takes a GPU's way. Copies to the host are counted."""

    reads = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.reads += function in (Tensor.tolist, Tensor.cpu)
        return False if function == Tensor.is_cpu.__get__ else function(*args, **kwargs or {})


@torch.no_grad()
def counted(run: Callable[[Tensor], object], x: Tensor) -> tuple[int, float, int, int]:
    """The operators, the peak in MiB with the input, the waits, and the most matrices in a solve."""
    with AsDevice() as device, Work() as work:
        run(x.clone())
    return work.operators, work.peak_bytes / 2**20, work.waits + device.reads, work.most_matrices


def block_of(name: str, microphones: int, rate: int) -> tuple[Callable[[Tensor], object], Tensor]:
    """What takes a block in the midst of a recording, and that block."""
    sound = recording(microphones, 2 * SECONDS[name] * RATE, name == "meeting")
    x = torch.from_numpy(resample_poly(sound, rate, RATE, axis=1))
    if name == "meeting":
        return MeetingSeparator(microphones, rate, backend="torch"), x[:, : SECONDS[name] * rate]
    layer = (Separator if name == "separator" else OfflineSeparator)(microphones, TALKERS, rate)
    size = round(SECONDS[name] * rate / layer._hop) * layer._hop
    with torch.no_grad():
        layer.stream(x[:, :size])
    layer.backend = "torch"
    return layer.stream, x[:, -size:]


def rows(names: Sequence[str], microphones: Sequence[int], rates: Sequence[int]) -> Iterator[Sequence[Any]]:
    yield "layer", "microphones", "Hz", "operators a second", "MiB a row", "waits a block", "most matrices a solve"
    for name, count, rate in product(names, microphones, rates):
        run, x = block_of(name, count, rate)
        operators, peak, *rest = counted(run, x)
        yield name, count, rate, round(operators * rate / x.shape[-1]), round(peak), *rest


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(SECONDS)), metavar=f"[{'|'.join(SECONDS)}]...")
@click.option("--microphones", type=click.IntRange(2, 16), multiple=True, default=[4])
@click.option("--rate", "rates", type=click.IntRange(8000, 96_000), multiple=True, default=[RATE])
def main(names: tuple[str, ...], microphones: tuple[int, ...], rates: tuple[int, ...]) -> None:
    table.show(rows(names or list(SECONDS), microphones, rates))


if __name__ == "__main__":
    main()
