"""The Triton kernels against the torch step. The interpreter is slow, so torch leads up to the frame that matters."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchbss
from torchbss.core.state import map_state, named_leaves
from torchbss.room import SourceModel, step, stft
from torchbss.room.fused import choice
from torchbss.room.own_microphones import COMMON
from torchbss.room.tiles import from_tiles

triton = pytest.importorskip("triton")


class Stream:
    """Rows of made-up spectra through a small `Separator`'s recursion."""

    def __init__(self, device, rows, sensors, sources, sample_rate=500, **options):
        options = {"source_model": "blind", "tail_ms": 16} | options
        layer = torchbss.Separator(sensors, sources, sample_rate, **options).to(device)
        self.arguments = layer._settings, layer.source_model
        self.state = layer._initial_state(torch.zeros(rows, sensors, 0, dtype=torch.float64, device=device))
        self.mixing = torch.eye(sensors) + torch.rand(sensors, sensors, dtype=torch.complex128)

    def noise(self, frames=1):
        rows, bins = self.state.average.shape
        sources = torch.randn(rows, len(self.mixing), frames, bins, dtype=torch.complex128)
        return torch.einsum("mk,bktf->bmtf", self.mixing, sources).to(self.state.age.device)

    def skip(self, spectra):
        self.state = step.over_frames(spectra, self.state, *self.arguments)[1]

    def compare(self, spectra):
        before = map_state(torch.clone, self.state)
        actual = choice.over_frames(spectra, self.state, *self.arguments)
        torch.testing.assert_close(self.state, before, rtol=0, atol=0)
        y, self.state = expected = step.over_frames(spectra, self.state, *self.arguments)
        for (name, got), (_, wanted) in zip(named_leaves(actual), named_leaves(expected), strict=True):
            assert got.shape == wanted.shape, name
            assert ((got - wanted).flatten(1).norm(dim=1) <= 1e-7 * wanted.flatten(1).norm(dim=1)).all(), name
        return y


def test_a_start_and_a_silence_with_the_learned_model(triton_device):
    stream = Stream(triton_device, 1, 2, 2, source_model="learned", tail_ms=32)
    spectra = stream.noise(4)
    spectra[:, :, 2] = 0
    y = stream.compare(spectra)
    assert y.any(-1).all(1).tolist() == [[True, True, False, True]]


def test_faulty_microphones_and_loud_frames(triton_device):
    stream = Stream(triton_device, 6, 3, 2)
    dead, copied, too_few, limited, restarted, unheard = range(6)
    earlier = stream.noise(6)
    earlier[unheard] = 0
    stream.skip(earlier)
    stream.state.lively[limited] = 1000
    spectra = stream.noise()
    spectra[dead, 0] = spectra[too_few, 1:] = spectra[restarted, 1] = spectra[unheard] = 0
    spectra[copied, 2] = -0.5 * spectra[copied, 1]
    spectra[[limited, restarted]] *= 100
    before = stream.state
    stream.compare(spectra)

    newest = from_tiles(stream.state.history)[:, :, :3].abs().sum(1)
    assert newest[copied, 2] == 0
    assert newest[limited].sum() < 0.5 * spectra[limited].abs().sum()
    torch.testing.assert_close(stream.state.covariances[too_few], before.covariances[too_few])
    assert stream.state.heard.flatten().tolist() == [7, 7, 7, 7, 1, 0]


def test_own_microphones_are_gained_kept_and_lost(triton_device):
    stream = Stream(triton_device, 4, 3, 2, 1000, window_ms=32, tail_ms=8)
    gained, lost, moved, dead = range(4)
    stream.mixing = torch.eye(3, dtype=torch.complex128)
    spectra = stream.noise(41)
    spectra[:, 0, 1::2] *= 0.1
    spectra[:, 1, :-1:2] *= 0.1
    spectra[:, 2] *= 0.1
    spectra[lost, 1:] += 3 * spectra[lost, 0]
    spectra[:, :, -1] *= 2
    spectra[moved, :, -1] *= 0.05
    spectra[dead, 1, -1] = 0
    stream.skip(spectra[:, :, :-1])
    stream.state.own[:] = torch.tensor([[COMMON, COMMON], [0, 1], [1, COMMON], [0, 1]])
    stream.compare(spectra[:, :, -1:])
    assert (stream.state.own[gained] != COMMON).any()
    assert (stream.state.own[lost] == COMMON).any()
    assert stream.state.own[moved].tolist() == [COMMON, 1]


def test_a_jump_sets_the_age_back_and_a_talker_keeps_their_track(triton_device):
    stream = Stream(triton_device, 3, 3, 3, 4000, window_ms=8, tail_ms=0, reference=0)
    jumped, exchanged, in_turns = range(3)
    stream.skip(stream.noise(20))
    state = stream.state
    state.age[:], state.overlap[:] = 10_000, 1
    state.anchor[:] = state.filters[:, : state.anchor.shape[1]]
    state.anchor[[exchanged, in_turns], :, 3:] = state.anchor[[exchanged, in_turns], :, 3:].roll(3, 2)
    state.usual_leak[[jumped, in_turns]], state.usual_leak[exchanged] = -10, 0
    state.overlap[in_turns] = state.agreement[:] = 0
    state.agreement[:, 0, :3] = torch.tensor([0.2, 0.3, 0.5])  # slow means of the shares, which tell who is who
    stream.compare(stream.noise())
    assert (stream.state.age < 10_000).flatten().tolist() == [True, False, False]
    assert stream.state.agreement[:, 0, :3].argsort().tolist() == [[0, 1, 2], [0, 2, 1], [0, 1, 2]]


def test_swapped_bands_are_mended(triton_device):
    stream = Stream(triton_device, 1, 3, 3, 4000, window_ms=12, tail_ms=0)
    stream.skip(stream.noise(6))
    stream.state.age[:] = 1000
    shares = torch.tensor([[0, 0.1, -0.1], [0, 0.1, -0.1], [0, -0.1, 0.1]]).flatten()
    stream.state.agreement[0, 1:] = shares.outer(shares)
    stream.compare(stream.noise())
    assert stream.state.agreement[0, 1 + 1, 7] > 0  # the second talker, in the first band and in the last


@pytest.mark.parametrize(
    ("sensors", "sources", "options"),
    [
        (2, 1, {"reference": 1, "post_filter": False}),
        # Its high bins have fewer taps, and lie over the learned model's bands.
        (2, 1, {"sample_rate": 48000, "window_ms": 1, "tail_ms": 0.75, "source_model": "learned"}),
        # Its 40 bins are no whole number of spans.
        (5, 1, {"sample_rate": 1250, "tail_ms": 0}),
    ],
)
def test_other_sizes_and_options(triton_device, sensors, sources, options):
    stream = Stream(triton_device, 1, sensors, sources, **options)
    stream.skip(stream.noise(5))
    assert stream.compare(stream.noise().mT.contiguous().mT).all()


def test_a_model_of_the_user_runs_between_the_kernels(triton_device):
    class Remembering(SourceModel):
        def initial_state(self, like, resolution):
            return {"last": like}

        def forward(self, frame, state):
            variance = frame.talkers + state["last"] + frame.tail + frame.elapsed + frame.resolution * frame.average
            return variance, frame.talkers / (frame.talkers + frame.mixture), {"last": frame.talkers}

    stream = Stream(triton_device, 1, 2, 2, source_model=Remembering())
    stream.skip(stream.noise(3))
    spectra = stream.noise(3)
    spectra[:, :, 1] = 0
    stream.compare(spectra)


@pytest.mark.parametrize(("model", "expected"), [("learned", 8), ("blind", 7)])
def test_launches_a_frame(triton_device, monkeypatch, model, expected):
    """Kernels and torch's operators together, in a whole call."""
    from torchbss.room.fused.levels import track_levels

    launches = []

    class Operators(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            launches.append(function)
            return function(*args, **kwargs or {})

    def count(frames):
        launches.clear()
        with Operators():
            layer(torch.zeros(1, 4, frames * stft.hop_for(16000, 64), device=triton_device))
        return len(launches)

    monkeypatch.setattr(
        type(track_levels), "__getitem__", lambda kernel, grid: lambda *_, **__: launches.append(kernel)
    )
    monkeypatch.setattr(stft, "_SAMPLES_IN_CACHE", 2**30)  # as on a GPU
    layer = torchbss.Separator(4, 2, source_model=model, backend="triton").to(triton_device)
    count(1)
    assert count(30) - count(20) == 10 * expected


@pytest.mark.parametrize(
    ("fault", "message"), [("race", "races with a write"), ("bounds", "out of bounds"), ("twice", "written twice")]
)
def test_the_watched_interpreter_sees_what_would_fail_on_a_card(triton_device, fault, message):
    if triton_device.type != "cpu":
        pytest.skip("it watches only the interpreter")
    with pytest.raises(Exception, match=message):
        faulty[(1,)](torch.zeros(4), fault)
    faulty[(1,)](torch.zeros(4), "none")


tl = triton.language


@triton.jit
def faulty(x, fault: tl.constexpr):
    i = tl.arange(0, 4)
    tl.store(x + (i // 2 if fault == "twice" else i), 1.0)
    if fault != "race":
        tl.debug_barrier()
    tl.load(x + (4 - i if fault == "bounds" else 3 - i))
