import json
import re
import subprocess
import sys
from unittest import mock

import pytest
import torch
from click.testing import CliRunner
from stand_in_card import Card, plugged_in

from torchbss import __version__
from torchbss.benchmark import card, timing
from torchbss.benchmark.cases import Case
from torchbss.cli import main


def run(arguments):
    return CliRunner().invoke(main, ["benchmark", *arguments.split()], catch_exceptions=False)


@pytest.mark.xdist_group("room")
def test_every_combination_gets_a_line():
    threads = torch.get_num_threads()
    result = run(
        "--layer separator-blind --device cpu --microphones 2 --batch 1 --batch 2 --threads 2 --seconds 0.05 --json"
    )
    rows = [json.loads(line) for line in result.output.splitlines()]
    assert [(row["backend"], row["batch"]) for row in rows] == [("numba", 1), ("numba", 2), ("torch", 1), ("torch", 2)]
    assert [row["operators"] is None for row in rows] == [True, True, False, False]
    assert all(row["real_time_factor"] > 0 and row["chunk_median_ms"] > 0 for row in rows)
    assert {row["chunk_p99_ms"] for row in rows} == {None}  # three chunks have no 99th percentile
    assert torch.get_num_threads() == threads


@pytest.fixture
def known_layer(monkeypatch):
    """By its own clock it takes 0.25 s for each second of a row, and a chunk in 25 takes 9 ms more."""

    class Known:
        now, chunks = 0.0, 0

        def __call__(self, x):
            self.now += 0.25 * len(x) * x.shape[-1] / 16000

        def stream(self, x):
            self.chunks += 1
            self.now += 0.009 * (self.chunks % 25 == 0)
            self(x)

    layer = Known()
    monkeypatch.setattr(Case, "build", lambda case: layer)
    monkeypatch.setattr(
        timing, "time", type("Clock", (), dict.fromkeys(["perf_counter", "process_time"], lambda: layer.now))
    )


@pytest.mark.usefixtures("known_layer")
def test_the_figures_are_those_of_a_known_layer():
    result = timing.measure(Case("npca", batch=2), seconds=2, budget=1.5)
    figures = result.seconds, result.real_time_factor, result.cpu, result.chunk_median_ms, result.chunk_p99_ms
    assert figures == pytest.approx((2, 0.25, 0.25, 8, 17))
    assert timing.measure(Case("npca"), seconds=60, budget=1).seconds == pytest.approx(4, abs=0.02)


def test_the_peak_memory_is_that_of_a_known_layer():
    """In a new process, since in this one the allocator holds what other tests left."""
    program = """
import torch
from torchbss.benchmark import cases, timing

class Known:
    def __call__(self, x):
        return torch.ones(10_000_000) if x.shape[-1] == 32_000 else None

    def stream(self, x):
        pass

cases.Case.build = lambda case: Known()
print(timing.measure(cases.Case("npca", batch=2), seconds=2, budget=3600).peak_mb)
"""
    peak_mb = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert peak_mb == "None\n" or 35 < float(peak_mb) < 50


@pytest.mark.usefixtures("known_layer")
def test_the_table_has_a_heading_for_each_cell():
    lines = run("--layer offline --backend numba --microphones 3 --seconds 1").output.splitlines()
    headings, _, cells = ([cell.strip() for cell in line.split("|")] for line in lines[-3:])
    expected = {"layer": "offline", "mics": "3", "real time": "0.25", "chunk, ms": "-"}
    assert expected.items() <= dict(zip(headings, cells, strict=True)).items()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--seconds nan", "number of seconds"),
        ("--microphones 1", "2<=x<=16"),
        ("--device cuda --backend numba", "--device"),
        ("--accelerator gpu --backend torch", "use --device cuda"),
        ("--accelerator gpu --device cpu", "leave out --device"),
    ],
)
def test_a_wrong_call_is_explained(arguments, words):
    result = run(arguments)
    assert result.exit_code == 2
    assert words in result.output


@pytest.mark.xdist_group("room")
def test_the_meeting_separator_is_timed_on_a_meeting():
    row = json.loads(run("--layer meeting --backend numba --microphones 2 --seconds 6 --budget 0.01 --json").output)
    assert (row["layer"], row["seconds"], row["chunked_cpu"]) == ("meeting", 6, None)
    assert row["cpu"] > 0


def test_without_a_card_it_says_so(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    result = run("--accelerator gpu")
    assert (result.exit_code, "finds no GPU" in result.output) == (2, True)


def report(arguments, capacity=2**34):
    """The exit status, the text, and the rows of its table."""
    card._on_cpu.cache_clear()
    with plugged_in(Card(capacity)), mock.patch("gc.collect"):
        result = run(f"--accelerator gpu --microphones 2 --budget 0.001 {arguments}")
    headings, _, *rows = (
        [cell.strip() for cell in line.split("|")] for line in re.findall(r"^\|.*", result.output, re.M)
    )
    return result.exit_code, result.output, [dict(zip(headings, row, strict=True)) for row in rows]


@pytest.mark.xdist_group("npca")
def test_a_cards_report_names_it_and_what_ran():
    status, text, rows = report("--layer npca --seconds 0.1")
    assert (status, "Parity holds" in text) == (0, True)
    assert "- Card: Stand-in, capability 8.0, 16.0 of 16.0 GiB free" in text
    assert f"torchbss {__version__}" in text
    assert [(row["batch"], row["auto chose"], row["parity"]) for row in rows] == [
        ("1", "numba, CPU", "ok"),
        ("32", "numba, CPU", "ok"),
    ]
    assert float(rows[1]["peak, MB"]) > 10 * float(rows[0]["peak, MB"]) > 0


def fail(_):
    raise RuntimeError("CUDA error: an illegal memory access\nwas encountered")


@pytest.mark.parametrize(
    ("on_card", "status", "difference", "parities"),
    [
        (lambda x: 1.01 * x, 0, "-40", ["ok", "ok"]),
        (lambda x: 1.1 * x, 1, "-20", ["FAILED", "FAILED"]),
        (lambda x: x[:1].expand_as(x), 1, "-200", ["ok", "FAILED"]),
        (lambda x: x * torch.nan, 1, "-", ["FAILED", "FAILED"]),
        (lambda x: x[:, :1], 1, "-", ["FAILED", "FAILED"]),
        (fail, 1, "-", ["FAILED", "FAILED"]),
        (lambda x: x + x.new_zeros(len(x), 10**5)[0, 0], 0, "-200", ["ok", "no memory"]),
        (lambda x: x.new_zeros(10**6), 1, "-", ["no memory", "no memory"]),
    ],
)
def test_parity_fails_if_the_card_gives_something_else(monkeypatch, on_card, status, difference, parities):
    monkeypatch.setattr(Case, "build", lambda case: torch.clone if case.device == "cpu" else on_card)
    found, text, rows = report("--layer offline --seconds 0.1", capacity=2 * 10**6)
    assert (found, rows[0]["difference, dB"], [row["parity"] for row in rows]) == (status, difference, parities)
    assert ("illegal memory access was encountered" in text) == (on_card is fail)
