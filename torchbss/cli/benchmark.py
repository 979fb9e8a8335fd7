"""`torchbss benchmark`"""

import json
import math
import os
import platform
import sys
from dataclasses import asdict
from itertools import product

import click

from torchbss.benchmark import table
from torchbss.benchmark.cases import LAYERS, Case


def _finite(context: click.Context, parameter: click.Parameter, value: float) -> float:
    if math.isnan(value):
        raise click.BadParameter("it must be a number of seconds")
    return value


_SECONDS = {"type": click.FloatRange(0, 3600, min_open=True), "callback": _finite}


@click.command("benchmark")
@click.option(
    "--accelerator",
    type=click.Choice(["cpu", "gpu", "cuda"]),
    help="gpu also checks the results against the CPU's, and prints a report to paste.",
)
@click.option("--layer", "layers", type=click.Choice(list(LAYERS)), multiple=True, help="By default all.")
@click.option("--backend", "backends", type=click.Choice(["numba", "torch"]), multiple=True, help="By default both.")
@click.option("--device", "devices", type=click.Choice(["cpu", "cuda"]), multiple=True, help="By default all present.")
@click.option("--microphones", type=click.IntRange(2, 16), multiple=True, help="[default: 2, 4, 6; 4 for a GPU]")
@click.option("--batch", "batches", type=click.IntRange(1, 4096), multiple=True, help="[default: 1; 1, 32 for a GPU]")
@click.option("--threads", type=click.IntRange(1, 1024), multiple=True, default=[1], help="Threads of the CPU.")
@click.option("--seconds", default=10.0, help="Of audio in each row.", **_SECONDS)  # type: ignore[arg-type]
@click.option("--budget", default=1.0, help="Seconds for a pass. A slower case gets less audio.", **_SECONDS)  # type: ignore[arg-type]
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line instead of a table.")
def command(
    accelerator: str | None,
    layers: tuple[str, ...],
    backends: tuple[str, ...],
    devices: tuple[str, ...],
    microphones: tuple[int, ...],
    batches: tuple[int, ...],
    threads: tuple[int, ...],
    seconds: float,
    budget: float,
    as_json: bool,
) -> None:
    """Time the layers on this machine, at 16 kHz: on two talkers, or for `meeting` on four who take turns.

    Repeat an option to time every combination. "real time" and "CPU" are seconds by the clock and of all threads for
    each second of audio. The chunks are 16 ms long. Compiling is not timed, and takes minutes in the first run.

    With --accelerator gpu, the exit status is 1 if a layer fails on the card or gives another result than on the CPU.
    """
    import torch

    from torchbss.benchmark.timing import measure

    if accelerator and devices:
        raise click.UsageError("--accelerator already chooses the device; leave out --device")
    if accelerator in ("gpu", "cuda"):
        if backends:
            raise click.UsageError("--accelerator gpu reports on backend auto; for another, use --device cuda")
        if not torch.cuda.is_available():
            is_built = torch.version.cuda or torch.version.hip
            way_out = "check the driver and CUDA_VISIBLE_DEVICES" if is_built else "install a build for CUDA or ROCm"
            raise click.UsageError(f"torch {torch.__version__} finds no GPU; {way_out}, or use --accelerator cpu")
        on_card = product(layers or LAYERS, ["auto"], ["cuda"], microphones or [4], batches or [1, 32], threads)
        # A meeting's rows run one after another, so a batch would only repeat it.
        cases = [case for case in (Case(*c) for c in on_card) if batches or case.layer != "meeting" or case.batch == 1]
        sys.exit(0 if _report(cases, seconds, budget, as_json) else 1)

    microphones, batches, devices = microphones or (2, 4, 6), batches or (1,), ("cpu",) if accelerator else devices
    present = ("cpu", "cuda") if torch.cuda.is_available() else ("cpu",)
    if set(devices) - set(present):
        raise click.UsageError("torch finds no CUDA device here; leave out --device cuda")
    choices = layers or LAYERS, backends or ("numba", "torch"), devices or present, microphones, batches, threads
    cases = [case for case in (Case(*c) for c in product(*choices)) if case.backend == "torch" or case.device == "cpu"]
    if not cases:
        raise click.UsageError("the numba backend runs on the CPU only; add --backend torch or --device cpu")
    if not as_json:
        gpu = f", {torch.cuda.get_device_name()}" if "cuda" in present else ""
        click.echo(f"torch {torch.__version__}, {os.cpu_count()} {platform.machine()} CPUs{gpu}\n\n{table.head()}")
    for case in cases:
        values = asdict(case) | asdict(measure(case, seconds, budget))
        click.echo(json.dumps(values) if as_json else table.row(values))


def _report(cases: list[Case], seconds: float, budget: float, as_json: bool) -> bool:
    """Print how the cases do on the card, and return whether all is well."""
    from torchbss.benchmark import card

    machine, rows = card.machine(), []
    if not as_json:
        click.echo("".join(f"- {name}: {value}\n" for name, value in machine.items()))
        click.echo(table.head(card.HEADINGS))
    for case in cases:
        rows.append(card.examine(case, seconds, budget))
        click.echo(json.dumps(rows[-1] | {"machine": machine}) if as_json else table.row(rows[-1], card.HEADINGS))
    if not as_json:
        click.echo(f"\n{card.verdict(rows)}")
    return card.is_well(rows)
