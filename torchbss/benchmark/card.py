"""Whether a GPU gives the CPU's results, and at what cost."""

import math
import os
import platform
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import lru_cache
from importlib import metadata
from typing import Any

import torch
from torch import Tensor

from torchbss import __version__
from torchbss.benchmark import table
from torchbss.benchmark.cases import LAYERS, RATE, Case
from torchbss.benchmark.signals import recording
from torchbss.benchmark.timing import measure
from torchbss.core.layer import RecursiveLayer
from torchbss.core.memory import is_out_of_memory, make_room

MOST_DIFFERENCE_DB = -30.0
_LEAST_DIFFERENCE_DB = -200.0  # stands for none at all
_SECONDS = {"room": 4, "meeting": 20}  # compared, by method
_PAPER_SECONDS = 0.25
_OK, _FAILED, _NO_MEMORY = "ok", "FAILED", "no memory"
HEADINGS = {
    **{key: table.HEADINGS[key] for key in ("layer", "microphones", "batch", "threads")},
    "ran": "auto chose",
    "difference_db": "difference, dB",
    "parity": "parity",
    **{key: table.HEADINGS[key] for key in ("seconds", "real_time_factor", "chunk_median_ms", "peak_mb")},
}


def machine() -> dict[str, str]:
    versions = {"torchbss": __version__, "Python": platform.python_version(), "torch": torch.__version__}
    versions |= {"ROCm": torch.version.hip} if torch.version.hip else {"CUDA": str(torch.version.cuda)}
    for package in "triton", "numba":
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    capability = ".".join(map(str, torch.cuda.get_device_capability()))
    free, total = (size / 2**30 for size in torch.cuda.mem_get_info())
    return {
        "Card": f"{torch.cuda.get_device_name()}, capability {capability}, {free:.1f} of {total:.1f} GiB free",
        "Host": f"{platform.system()}, {os.cpu_count()} {platform.machine()} CPUs",
        "Versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }


@torch.no_grad()
def examine(case: Case, seconds: float, budget: float) -> dict[str, Any]:
    """One row of the report. An error on the card is a finding, and does not end the report."""
    values = asdict(case)
    pair, expected = _on_cpu(replace(case, device="cpu", batch=2), seconds)
    try:
        layer, x = case.build(), pair[torch.arange(case.batch) % 2].to(case.device)
        values["ran"] = _backend_of(layer, x)
        differences = [_difference_db(y.cpu(), expected[row % 2]) for row, y in enumerate(layer(x))]
        values["difference_db"] = max(differences) if max(differences) < math.inf else None
        values["parity"] = _OK if max(differences) <= MOST_DIFFERENCE_DB else _FAILED
        del layer, x
        values |= asdict(measure(case, seconds, budget))
    except Exception as error:
        values["error"] = " ".join(f"{type(error).__name__}: {error}".replace("`", "'").split())[:300]
        values["parity"] = values.get("parity", _NO_MEMORY) if is_out_of_memory(error) else _FAILED
    with suppress(RuntimeError):  # after some faults, a card refuses every call
        make_room(torch.device(case.device))
    return values


def is_well(rows: Sequence[dict[str, Any]]) -> bool:
    """A batch may be too large for the card, but each layer must have been checked."""
    checked = {row["layer"] for row in rows if row["parity"] == _OK}
    return all(row["parity"] != _FAILED and row["layer"] in checked for row in rows)


def verdict(rows: Sequence[dict[str, Any]]) -> str:
    errors = [f"- {row['layer']}, batch {row['batch']}: `{row['error']}`\n" for row in rows if "error" in row]
    meaning = f"The difference is the worst track's, against the CPU's, and may be at most {MOST_DIFFERENCE_DB:g} dB."
    outcome = "Parity holds." if is_well(rows) else "Parity FAILED, or could not be checked."
    return "".join([*errors, "\n" if errors else "", f"{outcome} {meaning}"])


@lru_cache(maxsize=1)
def _on_cpu(case: Case, most_seconds: float) -> tuple[Tensor, list[Tensor]]:
    """Two recordings, so that rows which are mixed up show, and their tracks."""
    method = LAYERS[case.layer][0]
    samples = math.ceil(RATE * min(most_seconds, _SECONDS.get(method, _PAPER_SECONDS)))
    x = torch.stack(torch.from_numpy(recording(case.microphones, 2 * samples, method == "meeting")).chunk(2, -1))
    if method not in _SECONDS:
        x = x.double()  # or one rounding in the first state could make a filter draw other particles
    return x, list(case.build()(x))


def _backend_of(layer: Any, x: Tensor) -> str:
    if hasattr(layer, "backend_for"):
        return layer.backend_for(x)
    return "numba, CPU" if isinstance(layer, RecursiveLayer) and layer._compiled(x) else "torch"


def _difference_db(tracks: Tensor, expected: Tensor) -> float:
    """Of the worst track. Infinite if their number differs, or they are not finite."""
    if tracks.shape != expected.shape or not tracks.isfinite().all():
        return math.inf
    error, power = (each.double().square().sum(-1) for each in (tracks - expected, expected))
    return max([_LEAST_DIFFERENCE_DB, *(10 * (error / power.clamp_min(1e-30)).log10()).tolist()])
