"""Time a piece of work, or one case."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchbss.benchmark.cases import RATE, Case
from torchbss.benchmark.memory import Peak
from torchbss.benchmark.signals import recording
from torchbss.core.jit.threads import torch_threads

CHUNK = 16 * RATE // 1000
_CHUNKS_FOR_A_PERCENTILE = 100
_OFFLINE_TRIAL = RATE // 2
_OPERATOR_STEPS = 4


class Seconds(NamedTuple):
    wall: float
    cpu: float


@dataclass
class Result:
    """Costs are seconds for each second of audio in one row. None stands for what does not apply or was not reached."""

    seconds: float  # of audio in each row
    real_time_factor: float
    cpu: float
    peak_mb: float | None
    chunked_cpu: float | None = None
    chunk_median_ms: float | None = None
    chunk_p99_ms: float | None = None
    operators: float | None = None  # of the torch backend, for each hop of `Separator` or sample of the others


def clocked(work: Callable[[], object], device: str = "cpu") -> Seconds:
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    if device != "cpu":
        torch.cuda.synchronize(device)
    return Seconds(time.perf_counter() - wall, time.process_time() - cpu)


def cpu_seconds(works: Sequence[Callable[[], object]], rounds: int) -> np.ndarray:
    """(rounds, works). The works take turns, so that a change of load falls on all alike."""
    return np.array([[clocked(work).cpu for work in works] for _ in range(rounds)])


@torch.no_grad()
def measure(case: Case, seconds: float, budget: float) -> Result:
    """Time `case` on up to `seconds` of audio, and on less if a pass would take over `budget` seconds."""
    with torch_threads(case.threads):
        x = torch.from_numpy(recording(case.microphones, max(CHUNK, round(seconds * RATE)), case.layer == "meeting"))
        x = x.to(case.device).expand(case.batch, -1, -1)
        x = x[..., : _affordable(case, x, budget)].contiguous()
        result = _whole(case, x, budget)
        if case.causal:
            _in_chunks(case, x, result)
        return result


def _affordable(case: Case, x: Tensor, budget: float) -> int:
    """How many samples fit the budget. The first call, which compiles, does not count."""
    layer = case.build()
    length = min(x.shape[-1], CHUNK if case.causal else _OFFLINE_TRIAL)
    layer(x[..., :length])
    if not case.causal and case.backend != "torch":  # on a short signal, the fixed cost of a block would dominate
        return x.shape[-1]
    while (cost := clocked(partial(layer, x[..., :length]), case.device).wall) < budget / 8 and length < x.shape[-1]:
        length *= 4
    return min(x.shape[-1], max(CHUNK, int(length * max(1, budget / cost)) // CHUNK * CHUNK))


def _whole(case: Case, x: Tensor, budget: float) -> Result:
    peak, layer = Peak(case.device), case.build()
    runs = [clocked(partial(layer, x), case.device)]
    added = peak.added_bytes()
    while len(runs) < 5 and (len(runs) + 1) * runs[0].wall < budget:
        runs.append(clocked(partial(layer, x), case.device))
    seconds = x.shape[-1] / RATE
    wall, cpu = np.median(runs, 0).tolist()
    return Result(seconds, wall / seconds / len(x), cpu / seconds / len(x), None if added is None else added / 1e6)


def _in_chunks(case: Case, x: Tensor, result: Result) -> None:
    layer: Any = case.build()
    runs = [clocked(partial(layer.stream, chunk), case.device) for chunk in x.split(CHUNK, -1)]
    waits = [1000 * run.wall for run in runs]
    result.chunked_cpu = sum(run.cpu for run in runs) / result.seconds / len(x)
    result.chunk_median_ms = float(np.median(waits))
    if len(waits) >= _CHUNKS_FOR_A_PERCENTILE:
        result.chunk_p99_ms = float(np.percentile(waits, 99))
    if case.backend == "torch":
        more = torch.from_numpy(recording(case.microphones, 3 * _OPERATOR_STEPS * layer._hop)).to(x.device)
        result.operators = operators_a_step(layer, more.expand(len(x), -1, -1), layer._hop)


class _Counter(TorchDispatchMode):
    """Counts what the torch backend dispatches. On a GPU each operator is at least one launch."""

    count = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not operator.is_view and operator is not torch.ops.aten._unsafe_view.default
        return operator(*args, **kwargs or {})


@torch.no_grad()
def operators_a_step(layer: Any, x: Tensor, hop: int, steps: int = _OPERATOR_STEPS) -> float:
    """What one more hop adds to a call of the running stream `layer`, without views. `x` has 3 · `steps` hops."""
    counts = []
    for chunk in x[..., : 3 * steps * hop].split([steps * hop, 2 * steps * hop], -1):
        with _Counter() as counter:
            layer.stream(chunk)
        counts.append(counter.count)
    return (counts[1] - counts[0]) / steps
