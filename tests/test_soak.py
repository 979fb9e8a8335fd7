"""The soak recipe: short runs of it, and that each of its checks can fail."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch
from click.testing import CliRunner


@pytest.fixture
def soak(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "recipes")
    return importlib.import_module("soak")


def run(soak, *arguments):
    return CliRunner().invoke(soak.main, ["--rate", "2000", *arguments], catch_exceptions=False)


@pytest.mark.parametrize(
    "arguments",
    [
        pytest.param(arguments.split(), marks=pytest.mark.xdist_group(package), id=arguments.split()[0])
        for package, arguments in {
            "npca": "npca --minutes 3 --probe 30 --rate 8000",
            "nsica": "nsica --minutes 1.5 --probe 15 --rate 4000",
            "statespace": "statespace --minutes 4 --probe 20 --rate 8000",
            "room": "separator --minutes 6",
        }.items()
    ],
)
def test_a_layer_recovers_from_ill_treatment(soak, arguments):
    result = run(soak, *arguments)
    assert result.exit_code == 0, result.output


def test_the_programme_has_its_length_and_every_trouble(soak):
    passage = soak.make_passage("matrix", None, 3, 1, 2000, 0)
    pieces = list(soak.play(passage, 25, 0))
    assert sum(piece.shape[1] for _, piece in pieces) == 50_000
    assert {piece.dtype for _, piece in pieces} == {np.dtype("float32")}
    assert [name for name, _ in pieces[:2]] == [name for name, _ in pieces[-2:]] == ["lead-in", "probe"]
    assert {"digital silence", "tones", "clipping", "level jumps"} < {name for name, _ in pieces}


class Flawed:
    """Undoes the recipe's mixture exactly, 3 s late, until its flaw sets in."""

    def __init__(self, flaw, demixing):
        self.flaw, self.demixing, self.seen, self.held, self.hoard = flaw, demixing, 0, torch.zeros(2, 0), []

    def stream(self, x):
        self.seen += x.shape[1]
        y = x if self.flaw == "tires" and self.seen > 20_000 else self.demixing @ x
        if self.flaw == "leaks":
            self.hoard.append(torch.ones(400_000))
        joined = torch.cat([self.held, y], 1)
        self.held = joined[:, -6000:]
        return joined[:, :-6000]

    def flush(self):
        return self.held

    def get_state(self):
        return {"level": torch.tensor(torch.inf if self.flaw == "overflows" and self.seen > 20_000 else 1)}


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        (None, "ok     the last"),
        ("tires", "FAILED the last"),
        ("leaks", "FAILED memory"),
        ("overflows", "level is not"),
    ],
)
def test_each_check_finds_its_flaw(soak, monkeypatch, flaw, words):
    passage = soak.make_passage("matrix", None, 2, 2, 2000, 0)
    demixing = torch.from_numpy(passage.talkers @ np.linalg.pinv(passage.mixture))
    monkeypatch.setattr(soak, "build_layer", lambda *_: Flawed(flaw, demixing))
    result = run(soak, "npca", "--minutes", "0.5", "--probe", "2")
    assert words in result.output
    assert result.exit_code == (flaw is not None)
