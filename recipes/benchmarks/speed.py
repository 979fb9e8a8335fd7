"""Print the tables of docs/results/speed.md, or some of them.

    python recipes/benchmarks/speed.py [--seconds 20] [TABLE]...

Needs the `recipes` extra, and two idle cores for the tables `chunks`, `threads` and `start`.
"""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np
import peers
import speed_floor
import torch
from scipy.signal import resample_poly
from threadpoolctl import threadpool_limits

from torchbss import Separator
from torchbss.benchmark import table
from torchbss.benchmark.cases import LAYERS, RATE, TALKERS, Case
from torchbss.benchmark.signals import recording
from torchbss.benchmark.timing import Seconds, clocked, cpu_seconds, measure
from torchbss.core.jit.threads import torch_threads

SENSORS = 2, 4, 6
STREAMS, OFFLINE = ("separator-blind", "separator"), ("offline-blind", "offline")
Rows = Iterator[Sequence[Any]]


def cost(run: Callable[[Any], object], x: Any, repeats: int = 1, rate: int = RATE) -> float:
    """CPU seconds for a second of audio."""
    return float(np.median(cpu_seconds([partial(run, x)], repeats))) * rate / x.shape[-1]


def layer_cost(name: str, sensors: int, seconds: int) -> float:
    layer, x = Case(name, microphones=sensors).build(), torch.from_numpy(recording(sensors, seconds * RATE))
    layer(x[:, :RATE])  # compiling is not timed
    return cost(layer, x, 3)


def costs_in_turn(peer: Callable[..., object], length: int, names: Sequence[str], sensors: int, seconds: int) -> Any:
    """Of `peer` on `length` seconds, then of each layer on `seconds`. They take turns, and the least of 3 counts."""
    x = recording(sensors, seconds * RATE)
    works = [partial(peer, x[:, : length * RATE].astype(float), TALKERS)]
    for name in names:
        works.append(partial(Case(name, microphones=sensors).build(), torch.from_numpy(x)))
    return cpu_seconds(works, 3).min(0) / [length, *len(names) * [seconds]]


def beside_peers(seconds: int) -> Rows:
    yield "microphones", *SENSORS
    # The streaming peer's cost does not depend on the length, and is high.
    for peer, length, names in (peers.online_wpe_auxiva, 4, STREAMS), (peers.wpe_auxiva, seconds, OFFLINE):
        theirs, *layers = np.transpose([costs_in_turn(peer, length, names, sensors, seconds) for sensors in SENSORS])
        yield peer.__name__, *theirs
        for name, ours in zip(names, layers, strict=True):
            yield name, *(f"{table.cell(a)} ({table.cell(b / a)}×)" for a, b in zip(ours, theirs, strict=True))


def chunks(seconds: int) -> Rows:
    yield "layer", "microphones", "cost, relative to one call", "median, ms", "99th percentile, ms"
    for name, sensors in product(STREAMS, SENSORS):
        result = measure(Case(name, microphones=sensors), seconds, 2)
        yield name, sensors, result.chunked_cpu / result.cpu, result.chunk_median_ms, result.chunk_p99_ms


def gain_of_a_thread(work: Callable[[], object]) -> str:
    """The median over at least 5 pairs of runs and half a minute, since the speed of a shared machine drifts."""

    def timed(count: int) -> Seconds:
        with torch_threads(count):
            return clocked(work)

    pairs, end = [], time.perf_counter() + 30
    while len(pairs) < 5 or time.perf_counter() < end:
        pairs.append((timed(1), timed(2)))
    gain, busy = np.median([(one.wall / two.wall, two.cpu / two.wall) for one, two in pairs], 0)
    return f"{gain:.2f} ({busy:.2f})"


def threads(seconds: int) -> Rows:
    yield "microphones", *SENSORS
    for batch, name in *product([16, 4], STREAMS), *product([4], OFFLINE):
        gains = []
        for sensors in SENSORS:
            layer = Case(name, microphones=sensors).build()
            x = torch.from_numpy(recording(sensors, seconds * RATE)).repeat(batch, 1, 1)
            layer(x[..., :RATE])
            gains.append(gain_of_a_thread(partial(layer, x)))
        yield f"{name}, {batch} rows", *gains


def rates() -> Rows:
    kilohertz = 8, 16, 48, 96
    yield "kHz", *kilohertz
    for name in STREAMS:
        costs = []
        for rate in kilohertz:
            layer = Separator(4, TALKERS, 1000 * rate, **LAYERS[name][2])
            x = resample_poly(recording(4, 4 * RATE), 1000 * rate, RATE, axis=1)
            costs.append(cost(layer, torch.from_numpy(x), 3, 1000 * rate))
        yield name, *costs


def gradients(seconds: int) -> Rows:
    """Forward and backward, for the input and the learned model's weights. The costs are for 2 s."""
    yield "microphones", "compiled", "torch", "ratio", f"peak on {seconds} s, MB", "of which the passes add"
    for sensors in 2, 4:
        x, costs = torch.from_numpy(recording(sensors, 2 * RATE)).requires_grad_(), []
        for backend in "auto", "torch":
            layer = Separator(sensors, TALKERS, backend=backend).requires_grad_()
            with torch.enable_grad():
                layer(x[:, :1000]).sum().backward()
                costs.append(cost(lambda x, layer=layer: layer(x).square().sum().backward(), x))
        command = [sys.executable, Path(__file__).with_name("speed_memory.py"), str(sensors), str(seconds)]
        yield sensors, *costs, costs[1] / costs[0], *map(float, subprocess.check_output(command).split())


def floor(seconds: int) -> Rows:
    peak = speed_floor.peak_multiply_adds()
    yield "microphones", *SENSORS
    layers = [Separator(sensors, TALKERS) for sensors in SENSORS]
    works = [speed_floor.work_of_a_frame(layer) for layer in layers]
    taken = [layer_cost("separator", layer.sensors, seconds) * layer._hop / RATE for layer in layers]
    yield "multiply-adds, millions", *(work.multiply_adds / 1e6 for work in works)
    least = [work.multiply_adds / peak for work in works]
    yield f"µs for them at the peak of {peak / 1e9:.1f} billion a second", *(1e6 * seconds for seconds in least)
    yield "state, MB", *(work.state_bytes / 1e6 for work in works)
    yield "µs to read and write it", *(1e6 * speed_floor.sweep_seconds(work.state_bytes) for work in works)
    yield "µs taken", *(1e6 * seconds for seconds in taken)
    yield "share of the peak", *(f"{share:.0%}" for share in np.divide(least, taken))


def assembly() -> Rows:
    yield "part", "vector", "scalar"
    yield from ((name, *counts) for name, counts in speed_floor.arithmetic_instructions().items())


def layers() -> Rows:
    keys = "seconds", "cpu", "chunk_median_ms", "peak_mb", "operators"
    yield "layer", "backend", *(table.HEADINGS[key] for key in keys)
    for name, backend in product(LAYERS, ("numba", "torch")):
        result = asdict(measure(Case(name, backend), 10, 0.5))
        yield name, backend, *(result[key] for key in keys)


def start() -> Rows:
    yield "a new process", "seconds"
    first_call = "import torch, torchbss; torchbss.Separator(2, 2)(torch.randn(2, 1000))"
    for name, arguments in {
        "`torchbss --help`": ["-m", "torchbss", "--help"],
        "`import torch`": ["-c", "import torch"],
        "that and a first call of `Separator`": ["-c", first_call],
    }.items():
        run = partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)
        yield name, clocked(run).wall


def papers() -> Rows:
    """Each paper's layer at its paper's size. These recipes print their own lines."""
    for recipe in "npca", "statespace", "nsica", "particle_paper":
        subprocess.run([sys.executable, Path(__file__).parents[1] / f"papers/{recipe}.py", "speed"], check=True)
    yield from ()


OF_ANY_LENGTH = beside_peers, chunks, threads, floor, gradients
TABLES = {f.__name__: f for f in (*OF_ANY_LENGTH, rates, assembly, layers, start, papers)}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(TABLES)), metavar=f"[{'|'.join(TABLES)}]...")
@click.option("--seconds", type=click.IntRange(4), default=20, help="Of audio, in the first five tables.")
def main(names: tuple[str, ...], seconds: int) -> None:
    torch.set_num_threads(1)
    for name in names or TABLES:
        print(f"\n{name}\n", flush=True)
        rows = TABLES[name](seconds) if TABLES[name] in OF_ANY_LENGTH else TABLES[name]()
        with threadpool_limits(1, "blas"), torch.no_grad():
            table.show(rows)


if __name__ == "__main__":
    main()
