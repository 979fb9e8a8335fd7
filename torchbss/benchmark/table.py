"""Results as the rows of a Markdown table."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

HEADINGS = {
    "layer": "layer",
    "backend": "backend",
    "device": "device",
    "microphones": "mics",
    "batch": "batch",
    "threads": "threads",
    "seconds": "audio, s",
    "real_time_factor": "real time",
    "cpu": "CPU",
    "chunked_cpu": "CPU, chunks",
    "chunk_median_ms": "chunk, ms",
    "chunk_p99_ms": "99 %, ms",
    "peak_mb": "peak, MB",
    "operators": "operators",
}
_FIRST_WIDTH, _LEAST_WIDTH = 15, 7


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return "-" if value is None else str(value)


def line(values: Iterable[Any]) -> str:
    return "| " + " | ".join(map(cell, values)) + " |"


def show(rows: Iterable[Sequence[Any]]) -> None:
    """Print each row as it comes. The first holds the headings."""
    for index, values in enumerate(rows):
        print(line(values), flush=True)
        if index == 0:
            print(line(["---"] * len(values)))


def row(values: Mapping[str, Any], headings: Mapping[str, str] = HEADINGS) -> str:
    """Padded, so that rows line up as they come."""
    widths = {key: max(len(heading), _LEAST_WIDTH) for key, heading in headings.items()} | {"layer": _FIRST_WIDTH}
    return line(cell(values.get(key)).ljust(width) for key, width in widths.items())


def head(headings: Mapping[str, str] = HEADINGS) -> str:
    return f"{row(headings, headings)}\n{row(dict.fromkeys(headings, '---'), headings)}"
