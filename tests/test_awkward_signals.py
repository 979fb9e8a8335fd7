"""The papers' layers, as the command builds them, on recordings as people have them. Their pages state the limits."""

from functools import cache

import pytest
import soundfile
import torch
from scipy.signal import resample_poly

from torchbss.cli.demo import DRY_TALKERS
from torchbss.evaluate import best_order, sdr
from torchbss.methods import Task, build_layer

RATE = 4000
METHODS = "npca", "nsica", "statespace", "particle"
MIXING = torch.tensor([[1.0, 0.4], [-0.3, 1.0], [0.8, 0.7]])
WEAK = 10 ** (-30 / 20)


def rows(*values):
    return torch.tensor(values)[:, None]


def gap(x):
    silence = x.new_zeros(len(x), 120 * RATE)
    return torch.cat([silence, x[:, :RATE], silence, x[:, RATE:]], 1)


def dying(x, sensor):
    return x * ((torch.arange(len(x)) != sensor)[:, None] | (torch.arange(x.shape[1]) < RATE // 2))


# Each case, from three good microphones, and the methods for which it must give the result of the first two.
SAME = {
    "silence": (lambda x: gap(x[:2]), METHODS),
    "quiet": (lambda x: 1e-5 * x[:2], METHODS),
    "int16": (lambda x: 8000 * x[:2], METHODS),
    "last dead": (lambda x: x * rows(1, 1, 0), METHODS),
    "last dies": (lambda x: dying(x, 2), ("nsica", "statespace")),
    "last copies": (lambda x: x[[0, 1, 0]], ("npca", "nsica", "statespace")),
    "first dead": (lambda x: x[[2, 0, 1]] * rows(0, 1, 1), ("npca", "nsica")),
    "second copies": (lambda x: x[[0, 0, 1]], ("npca", "nsica")),
    "one of two weak": (lambda x: x[:2] * rows(WEAK, 1), ("npca", "statespace")),
    "one of three weak": (lambda x: x * rows(1, 1, WEAK), ("npca", "nsica", "statespace")),
    "offsets": (lambda x: x[:2] + rows(2, -1), ()),
    "one signal": (lambda x: x[[0, 0]], ()),
    "one alive": (lambda x: x[:2] * rows(0, 1), ()),
}


@cache
def scene():
    talkers, rate = soundfile.read(DRY_TALKERS, start=16_000, frames=96_000, dtype="float32")
    talkers = torch.from_numpy(resample_poly(talkers.T, RATE, rate, axis=1))
    talkers = talkers / talkers.std(-1, keepdim=True)
    noise = torch.randn(3, talkers.shape[1], generator=torch.Generator().manual_seed(0))
    return MIXING @ talkers + 0.05 * noise, talkers


@torch.no_grad()
def separated(method, x, rate=RATE):
    layer = build_layer(method, Task(len(x), 2, rate, options={"particles": 8} if method == "particle" else {}))
    y = layer(x)
    assert y.shape == (2, x.shape[1])
    assert all(tensor.isfinite().all() for tensor in (y, *layer.get_state().values()))
    return y


def late_sdr(y, talkers=None, rate=RATE):
    talkers = scene()[1] if talkers is None else talkers
    return best_order(y[:, -2 * rate :], talkers[:, -2 * rate :], lambda *pair: sdr(*pair, taps=16)).scores.mean()


@cache
def clean(method):
    return late_sdr(separated(method, scene()[0][:2]))


def raised(x):
    return torch.from_numpy(resample_poly(x, 3, 1, axis=1))


def each(*methods):
    return pytest.mark.parametrize("method", [pytest.param(m, marks=pytest.mark.xdist_group(m)) for m in methods])


@each(*METHODS)
@pytest.mark.parametrize("case", SAME)
def test_a_fault_changes_nothing_or_at_least_breaks_nothing(method, case):
    spoil, unmoved = SAME[case]
    x = spoil(scene()[0])
    if method in unmoved:
        assert clean(method) > late_sdr(scene()[0][:2]) + 3
        assert late_sdr(separated(method, x)) > clean(method) - 1
    else:
        assert 0 < separated(method, x[:, : 2 * RATE]).abs().max() < 20 * x.abs().max()


@each("npca", "nsica", "statespace")
def test_speech_in_the_low_part_of_the_band_separates_as_at_16_khz(method):
    talkers = torch.from_numpy(soundfile.read(DRY_TALKERS, start=16_000, frames=64_000, dtype="float32")[0].T)
    x = MIXING[:2] @ talkers + 0.03 * talkers.std() * torch.randn(2, 64_000, generator=torch.Generator().manual_seed(0))
    usual, high = raised(separated(method, x, 16_000)), separated(method, raised(x), 48_000)
    usual, high = (late_sdr(y[:, ::3], raised(talkers)[:, ::3], 16_000) for y in (usual, high))
    assert high > max(usual - 1, 15)


@each(*METHODS)
@pytest.mark.parametrize("rate", [8000, 96_000])
def test_0_and_100_samples_go_through(method, rate):
    x = scene()[0][:, :100]
    assert separated(method, x[:, :0], rate).shape == (2, 0)
    assert 0.2 < separated(method, x, rate).std() / x.std() < 5
