from functools import partial

import pytest
import torch
from stand_in_card import Card, plugged_in
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad
from torch.nn import Parameter

import torchbss
from torchbss.statespace import GammaFilter


def test_a_recording_on_mps_is_separated_on_the_cpu_and_comes_back():
    """A fake tensor can claim a device that this machine lacks."""
    devices = []

    def noting_device(y):
        devices.append(y.device.type)
        return y.tanh()

    with FakeTensorMode(allow_non_fake_inputs=True):
        y = torchbss.separate(torch.empty(2, 3, device="mps"), 8000, method="npca", nonlinearity=noting_device)
    assert (y.device.type, set(devices)) == ("mps", {"cpu"})


def learning(build, *arguments, **options):
    """With weights that the kernel must fetch from the card."""
    return lambda backend: build(*arguments, **{name: make() for name, make in options.items()}, backend=backend)


PAPERS = {
    "npca": partial(torchbss.KalmanNPCA, 3, 2),
    "nsica": learning(
        partial(torchbss.NonStationaryICA, warmup=8, draws=24), 3, 2, drift=lambda: Parameter(1e-4 * torch.eye(6))
    ),
    "particle": partial(torchbss.MarginalizedParticleFilter, 2, 1, particles=8, learn=["ar_drift"]),
    "statespace": learning(torchbss.StateSpaceDeconvolution, 2, 2, state_equation=lambda: GammaFilter(2)),
}


@pytest.fixture(params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in PAPERS])
def build(request):
    return PAPERS[request.param]


@pytest.fixture
def card():
    with plugged_in(Card()) as card:
        yield card


def signal(layer, samples=60):
    return torch.randn(2, layer.sensors, samples, dtype=torch.float64)


def steps_on(card, work, x):
    """How many more operators the card runs if the input is twice as long."""
    counts = []
    for each in x, x, x.repeat(1, 1, 2):
        before = card.operators
        work(each)
        counts.append(card.operators - before)
    return counts[2] - counts[1]


@torch.no_grad()
@pytest.mark.parametrize("backend", ["auto", "numba"])
def test_a_papers_layer_on_a_card_gives_the_cpus_result_with_no_operator_for_each_sample(build, backend, card):
    on_cpu, layer = build(backend=backend), build(backend=backend).cuda()
    x = signal(layer)
    assert steps_on(card, layer, x.cuda()) == 0
    pieces = []
    for each, place in (on_cpu, "cpu"), (layer, "cuda"):
        head = each.stream(x[..., :40].to(place))
        each.reset([1])
        pieces.append(torch.cat([head, each.stream(x[..., 40:].to(place))], -1))
    assert all(tensor.is_cuda for tensor in (pieces[1], *layer.buffers()))
    assert torch.equal(pieces[1].cpu(), pieces[0])
    expected = on_cpu.get_state()
    assert all(torch.equal(tensor.cpu(), expected[name]) for name, tensor in layer.get_state().items())


@torch.no_grad()
def test_a_stream_on_a_card_may_change_its_backend(build, card):
    layer = build(backend="auto").cuda()
    x = signal(layer, 12).cuda()
    pieces = []
    for layer.backend, chunk in zip(["auto", "torch", "auto"], x.split([8, 2, 2], -1), strict=True):
        pieces.append(layer.stream(chunk))
    torch.testing.assert_close(torch.cat([*pieces, layer.flush()], -1).cpu(), layer(x).cpu())


def test_what_must_see_each_step_stays_on_the_card(card):
    layer = torchbss.KalmanNPCA(2, 2)
    x = signal(layer, 3).cuda()
    assert steps_on(card, torchbss.KalmanNPCA(2, 2, backend="torch"), x) > 0
    assert steps_on(card, torchbss.KalmanNPCA(2, 2).compile_step(hops=99), x) > 0
    assert steps_on(card, layer, x.clone().requires_grad_()) > 0
    with forward_ad.dual_level():
        assert steps_on(card, layer, x) > 0
    with pytest.raises(ValueError, match="plain CPU tensors"):
        torchbss.Separator(2, 2, backend="numba").cuda()(x)


@torch.no_grad()
@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(*pair, marks=pytest.mark.xdist_group(pair[0]))
        for pair in [("nsica", "track"), ("particle", "infer")]
    ],
)
def test_whole_paths_are_found_on_the_cpu_too(name, method, card):
    on_cpu, layer = PAPERS[name](backend="auto"), PAPERS[name](backend="auto").cuda()
    x = signal(layer)
    assert steps_on(card, getattr(layer, method), x.cuda()) == 0
    for found, expected in zip(getattr(layer, method)(x.cuda()), getattr(on_cpu, method)(x), strict=True):
        assert found.is_cuda
        assert torch.equal(found.cpu(), expected)


@pytest.mark.xdist_group("statespace")
def test_the_demixers_own_parameters_do_not_keep_it_from_the_kernel(card):
    layer = torchbss.StateSpaceDeconvolution(2, 2).cuda()
    x = signal(layer).cuda()
    assert steps_on(card, layer, x) == 0
    assert layer(x).requires_grad
