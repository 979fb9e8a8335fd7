"""The counts of recipes/benchmarks/device_work.py, and the bounds that the offline separator keeps by them."""

import runpy
from pathlib import Path

import pytest
import torch

from torchbss import OfflineSeparator
from torchbss.core import algebra


@pytest.fixture(scope="module")
def counted():
    return runpy.run_path(str(Path(__file__).parents[2] / "recipes/benchmarks/device_work.py"))["counted"]


def test_the_counts_of_a_known_program(counted):
    def program(x):
        (x + 1).sum().item()
        x[0, 0].tolist()
        torch.linalg.cholesky_ex(x.view(-1, 32, 32))

    operators, peak, waits, matrices = counted(program, torch.zeros(256, 1024))
    assert (operators, round(peak), waits, matrices) == (5, 2, 3, 256)


def test_the_offline_separator_seldom_waits_and_bounds_every_solve(counted, monkeypatch):
    monkeypatch.setattr(algebra, "MOST_MATRICES", 100)
    layer = OfflineSeparator(4, 2, 2000, block=3, backend="torch")
    x = torch.randn(2, 4, layer._hop, generator=torch.Generator().manual_seed(0))
    *_, waits, matrices = counted(layer.stream, x)
    assert waits <= 10
    assert matrices == 100
