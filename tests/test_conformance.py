"""The contract of docs/layers/contract.md, for every recursive layer and both backends."""

import copy
import io
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.nn.functional import pad

import torchbss
from torchbss import npca
from torchbss.core.jit.threads import torch_threads


@dataclass(frozen=True)
class Case:
    name: str
    build: Callable  # takes `backend`
    samples: int = 60  # few, but enough for the layer to adapt
    learned: str = "demixing"  # a property that shows what the layer has learned
    scale_free: bool = True  # false for a layer that is told an absolute noise variance
    is_complex: bool = False


CASES = [
    Case("Separator", partial(torchbss.Separator, 3, 2, 500), samples=130),
    Case("Separator-blind", partial(torchbss.Separator, 2, 2, 500, source_model="blind"), samples=70),
    Case(
        "OfflineSeparator",
        partial(torchbss.OfflineSeparator, 2, 2, 500, window_ms=32, block=0.1, source_model="blind"),
        samples=56,
        learned="directions",
    ),
    Case("KalmanNPCA", partial(torchbss.KalmanNPCA, 2, 2), samples=40),
    Case("KalmanNPCA-moving", partial(torchbss.KalmanNPCA, 3, 2, 1e-4, emphasis=0.9), samples=40),
    *(
        Case(rival.__name__, partial(rival, 2, 2), samples=24)
        for rival in (npca.LMSNPCA, npca.RLSNPCA, npca.NaturalGradientRLS, npca.NaturalGradientICA, npca.EASI)
    ),
    Case("StateSpace-speech", partial(torchbss.StateSpaceDeconvolution, 3, 2, 2), samples=40),
    Case("StateSpace-qam", partial(torchbss.StateSpaceDeconvolution, 2, 2, 2, "qam", kalman=True), 30, is_complex=True),
    Case("NonStationaryICA", partial(torchbss.NonStationaryICA, 2, 2, warmup=8, draws=24, window=2), samples=20),
    Case(
        "NonStationaryICA-particles",
        partial(torchbss.NonStationaryICA, 3, 2, warmup=8, draws=24, posterior="particles", level_memory=20),
        samples=20,
    ),
    Case("Particle", partial(torchbss.MarginalizedParticleFilter, 3, 2, 2, 2, 10, lag=1, move=1), 20, "channel"),
]


@pytest.fixture(params=CASES, ids=lambda case: case.name)
def case(request):
    return request.param


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    return request.param


@pytest.fixture
def build(case):
    def build(backend):
        torch.manual_seed(0)
        return case.build(backend=backend)

    return build


@pytest.fixture
def layer(build, backend):
    return build(backend)


@pytest.fixture
def x(case, build):
    """Three rows of mixed heavy-tailed sources, in double precision so that tolerances can be tight."""
    sensors, dtype = build("torch").sensors, torch.complex128 if case.is_complex else torch.float64
    generator = torch.Generator().manual_seed(1)
    first, second = torch.randn(2, 3, sensors, case.samples, dtype=dtype, generator=generator)
    mixing = torch.eye(sensors) + 0.3 * torch.randn(3, sensors, sensors, dtype=dtype, generator=generator)
    return mixing @ (first * second.abs())


def single(x):
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def assert_close(actual, expected, tolerance=1e-7):
    assert actual.shape == expected.shape
    assert expected.abs().max() > 0
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()


def streamed(layer, x, cuts=()):
    pieces = [layer.stream(x[..., start:stop]) for start, stop in pairwise([0, *cuts, x.shape[-1]])]
    return torch.cat([*pieces, layer.flush()], -1)


def test_any_batch_shape_goes_through(layer, x):
    y = layer(x)
    assert y.shape == (3, layer.sources, x.shape[-1])
    assert y.dtype == x.dtype
    assert_close(layer(x[1]), y[1])
    assert_close(layer(x[:, None]), y[:, None])
    assert layer(x[:0]).shape == (0, *y.shape[1:])
    assert layer(x[..., :0]).shape == (3, layer.sources, 0)
    assert layer(x[..., :1]).shape == (3, layer.sources, 1)


def test_backends_agree_on_output_and_state(build, x):
    plain, compiled = build("torch"), build("numba")
    assert_close(compiled(single(x)), plain(single(x)), 1e-2)
    assert_close(compiled.stream(x), plain.stream(x))
    torch.testing.assert_close(compiled.get_state(), plain.get_state(), rtol=1e-6, atol=1e-7)


def test_chunks_equal_the_whole(layer, x):
    whole = layer(x)

    @settings(max_examples=4, derandomize=True, deadline=None, database=None)
    @given(st.lists(st.integers(0, x.shape[-1]), min_size=1, max_size=6).map(sorted))
    def check(cuts):
        assert_close(streamed(layer, x, cuts), whole)

    check()
    assert_close(streamed(layer, x, [0, 0, *range(x.shape[-1])]), whole)


def test_no_more_than_the_latency_is_held_back(layer, x):
    given_out = 0
    for start in range(0, x.shape[-1] - 7, 7):
        given_out += layer.stream(x[..., start : start + 7]).shape[-1]
        assert 0 <= start + 7 - given_out <= layer.latency
    assert layer.flush().shape[-1] == start + 7 - given_out
    assert layer.flush().shape == (3, layer.sources, 0)


def test_a_stream_may_switch_backends(build, x):
    layer, pieces = build("auto"), []
    for index, chunk in enumerate(x.tensor_split(5, -1)):
        layer.backend = ("numba", "torch")[index % 2]
        pieces.append(layer.stream(chunk))
    assert_close(torch.cat([*pieces, layer.flush()], -1), layer(x))


@pytest.mark.parametrize("case", CASES[:2], ids=lambda case: case.name)
def test_triton_agrees_on_output_and_state(build, x, triton_device):
    """For one hop, since the interpreter is slow. tests/room/fused/ covers the rare branches."""
    plain, fused = build("torch").to(triton_device), build("torch").to(triton_device)
    head, hop = x[:1, :, :53].to(triton_device).split([45, 8], -1)
    plain.stream(head), fused.stream(head)
    fused.backend = "triton"
    assert_close(fused.stream(hop), plain.stream(hop))
    torch.testing.assert_close(fused.get_state(), plain.get_state(), rtol=1e-6, atol=1e-7)
    with pytest.raises(ValueError, match="passes no gradients"):
        fused.stream(hop.clone().requires_grad_())
    fused.backend = "torch"
    assert_close(fused.flush(), plain.flush())


def test_forward_and_flush_start_afresh_and_end_a_stream(layer, x):
    expected = layer(x)
    assert_close(streamed(layer, x), expected)
    assert_close(streamed(layer, x), expected)
    layer.stream(x[:2].flip(-1))
    assert_close(nn.Sequential(layer, nn.Identity())(x), expected)
    layer.stream(x.flip(-1))
    layer.reset()
    assert_close(streamed(layer, x), expected)


def test_padded_rows_behave_as_if_alone(case, layer, x):
    length = x.shape[-1] * 2 // 3 + 1
    padded = x.clone()
    padded[1, :, length:] = torch.nan
    y = layer(padded, torch.tensor([x.shape[-1], length, 0]))
    learned = getattr(layer, case.learned)
    assert_close(y[0], layer(x[0]))
    assert_close(y[1, :, :length], layer(x[1, :, :length]))
    assert_close(learned[1], getattr(layer, case.learned))
    assert not y[1, :, length:].any()
    assert not y[2].any()


def test_rows_restart_at_any_sample_while_the_others_run_on(layer, x):
    first, second = x.shape[-1] // 3, x.shape[-1] // 2 + 2
    pieces = [layer.stream(x[..., :first])]
    layer.reset([0])
    pieces += [layer.stream(chunk) for chunk in x[..., first:second].split(3, -1)]
    layer.reset(torch.tensor([False, False, True]))
    y = torch.cat([*pieces, layer.stream(x[..., second:]), layer.flush()], -1)
    assert_close(y[0, :, first:], layer(x[0, :, first:]))
    assert_close(y[1], layer(x[1]))
    assert_close(y[2, :, second:], layer(x[2, :, second:]))
    assert not y[0, :, pieces[0].shape[-1] : first].any()


def test_stored_state_resumes_in_another_layer(build, layer, x):
    cut, whole = x.shape[-1] // 2 + 1, layer(x)
    head = layer.stream(x[..., :cut])
    state = layer.get_state()
    layer.stream(x)
    torch.save(state, file := io.BytesIO())
    file.seek(0)
    for backend, stored in (("numba", state), ("torch", state), ("auto", torch.load(file, weights_only=True))):
        other = build(backend)
        other.set_state(stored)
        assert_close(torch.cat([head, streamed(other, x[..., cut:])], -1), whole)
    layer.set_state(build("auto").get_state())
    assert_close(streamed(layer, x), whole)


def test_foreign_state_is_refused_and_changes_nothing(layer, x):
    whole, head = layer(x), layer.stream(x[..., :9])
    state = layer.get_state()
    name = next(name for name in state if name.startswith("state/"))
    for broken, message in [
        (state | {"version": state["version"] + 1}, "upgrade torchbss"),
        (state | {"kind": state["kind"][1:]}, "its own kind"),
        (state | {name: state[name][None]}, "has shape"),
        ({key: value for key, value in state.items() if key != name}, "lacks"),
        (layer.state_dict(), "get_state"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer.set_state(broken)
    assert_close(torch.cat([head, streamed(layer, x[..., 9:])], -1), whole)


def test_a_bad_chunk_is_refused_and_the_stream_goes_on(layer, x):
    whole, head = layer(x), layer.stream(x[..., :9])
    for chunk, message in (x.mT, "transpose"), (x[:2], "batch shape"):
        with pytest.raises(ValueError, match=message):
            layer.stream(chunk)
    with pytest.raises(ValueError, match="rows must index"):
        layer.reset([3])
    with pytest.raises(ValueError, match="lengths must lie"):
        layer(x, [1, 2, x.shape[-1] + 1])
    assert_close(torch.cat([head, streamed(layer, x[..., 9:])], -1), whole)


def test_a_bad_sample_in_a_running_stream_harms_no_row(layer, x):
    x, cut = single(x), x.shape[-1] * 3 // 4
    whole, head = layer(x), layer.stream(x[..., :cut])
    for value in torch.nan, -torch.inf, 1e38:
        poisoned = x[..., cut:].clone()
        poisoned[2, 0, 1] = value
        with pytest.raises(ValueError, match=r"row \[2\], sensor 0, sample 1"):
            layer.stream(poisoned)
    assert_close(torch.cat([head, streamed(layer, x[..., cut:])], -1), whole, 1e-3)


def test_arrays_and_views_go_straight_in(case, build, x):
    layer = build("auto").requires_grad_(False)
    expected, array = layer(x), x.numpy()
    assert_close(streamed(layer, x.mT.contiguous().mT, range(0, x.shape[-1], 9)), expected)
    assert_close(streamed(layer, array[..., ::-1].copy()[..., ::-1], range(0, x.shape[-1], 9)), expected)
    assert_close(layer(array.astype(array.dtype.newbyteorder())), expected)
    if not case.is_complex:
        assert_close(layer((100 * array).astype("int16")), layer((100 * x).trunc().float()))
        assert_close(streamed(layer, x.half(), range(0, x.shape[-1], 9)), layer(x.half().float()).half(), 1e-2)


def test_a_chunk_may_be_overwritten_after_the_call(layer, x):
    pieces, reused = [], torch.empty_like(x[..., :10])
    for chunk in x.split(10, -1):
        pieces.append(layer.stream(reused[..., : chunk.shape[-1]].copy_(chunk)))
    assert_close(torch.cat([*pieces, layer.flush()], -1), layer(x))


def test_the_level_of_the_input_does_not_matter(case, layer, x):
    if not case.scale_free:
        pytest.skip("this layer is told an absolute noise variance")
    y = layer(x)
    for scale in (1e-5, 32768):
        assert_close(layer(scale * x) / scale, y)
        assert_close(layer(single(scale * x)) / scale, y, 1e-2)
    assert layer(single(x * (0.99e14 / x.abs().max()))).isfinite().all()


def test_silence_teaches_nothing_and_breaks_nothing(case, layer, x):
    x = single(x)
    assert not layer(torch.zeros_like(x)).any()
    y, learned = layer(x), getattr(layer, case.learned)
    gap = 4 * (layer.latency + 1)
    padded = layer(pad(x, (gap, gap)))
    assert padded.isfinite().all()
    assert_close(padded[..., gap:-gap], y, 1e-3)
    assert_close(getattr(layer, case.learned), learned, 1e-3)
    assert layer(torch.cat([x, 0 * x, x], -1)).isfinite().all()


def test_gradients_equal_finite_differences(build, x):
    layer = build("auto")
    assert torch.autograd.gradcheck(layer, x[0].clone().requires_grad_(), fast_mode=True, eps=1e-7, atol=1e-4)


def test_gradients_stay_finite_through_silence_and_padding(build, x):
    layer = build("auto")
    x = pad(single(x), (2 * layer.latency + 2, 0)).requires_grad_()
    layer(x, [x.shape[-1], x.shape[-1] - 20, 0]).abs().square().sum().backward()
    assert x.grad[0].any()
    for tensor in (x, *layer.parameters()):
        assert not tensor.requires_grad or tensor.grad.isfinite().all()


def test_detach_cuts_the_graph_of_a_stream(build, x):
    layer = build("auto")
    head, tail = (part.clone().requires_grad_() for part in (x, x.flip(-1)))
    layer.stream(head)
    assert torch.autograd.grad(layer.stream(tail.detach()).abs().square().sum(), head)[0].any()
    layer.detach_()
    assert torch.autograd.grad(layer.stream(tail).abs().square().sum(), [head, tail], allow_unused=True)[0] is None


def test_the_compiled_backend_refuses_to_drop_gradients(build, x):
    with pytest.raises(ValueError, match="passes no gradients"):
        build("numba")(x.requires_grad_())


def test_state_is_in_buffers_that_checkpoints_leave_out(build, layer, x):
    keys = set(layer.state_dict())
    layer(x)
    assert any(name not in keys and buffer.any() for name, buffer in layer.named_buffers())
    assert set(layer.state_dict()) == keys
    other = build("auto")
    other(x[:2])
    other.load_state_dict(layer.state_dict())


def test_forward_survives_buffers_overwritten_by_a_broadcast(layer, x):
    """DDP writes rank 0's buffers in place before each forward, also after a validation run."""
    constants = set(dict(layer.named_buffers()))
    with torch.inference_mode():
        expected = layer(x)
    for name, buffer in layer.named_buffers():
        if name not in constants:
            buffer.fill_(7)
    assert_close(layer(x), expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16], ids=str)
def test_casting_the_module_keeps_the_state_whole(layer, x, dtype):
    layer.stream(single(x))
    before = layer.get_state()
    assert not any(buffer.is_complex() for buffer in layer.buffers())
    torch.testing.assert_close(layer.to(dtype).get_state(), before, rtol=0, atol=0)
    assert layer.stream(single(x)).isfinite().all()


def test_low_precision_stays_outside(case, layer, x):
    expected = layer(single(x))
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(layer(single(x)), expected)
    if not case.is_complex:
        assert_close(layer(x.bfloat16()), layer(x.bfloat16().float()).bfloat16())
        assert_close(layer(x.short()), layer(x.short().float()))


def test_training_may_follow_inference_mode(build, x):
    layer = build("auto")
    with torch.inference_mode():
        layer.stream(x.clone())
    x.requires_grad_()
    layer.stream(x).abs().square().sum().backward()
    assert x.grad.any()


def test_no_graph_is_left_for_a_copy_or_a_second_backward(build, x):
    layer = build("auto")
    for _ in range(2):
        layer(x.clone().requires_grad_()).abs().square().sum().backward()
        assert not any(buffer.requires_grad for buffer in layer.buffers())
    layer.stream(x.clone().requires_grad_())
    assert not any(buffer.requires_grad for buffer in copy.deepcopy(layer).buffers())


def test_copies_go_their_own_way(layer, x):
    layer.stream(x)
    copies = [copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))]
    expected = layer.stream(x)
    for other in copies:
        assert_close(other.stream(x), expected)


def test_threads_that_take_turns_do_not_change_the_result(build, x, monkeypatch):
    x = torch.stack([*x, *x[:2].flip(-1)])
    expected = build("numba")(x)
    monkeypatch.setattr("torchbss.core.jit.rows._SAMPLES_WORTH_A_THREAD", 1)
    monkeypatch.setattr("torchbss.core.jit.rows._SHORTEST_TURN", x.shape[-1] // 8)
    with torch_threads(3):
        assert torch.equal(build("numba")(x), expected)
        assert torch.get_num_threads() == 3


def test_the_torch_path_never_reads_a_value_or_mixes_devices(build, x):
    """Fake tensors refuse `.item()`, a branch on data, and a CPU constant beside a tensor of another device."""
    layer = build("auto").to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        chunk = torch.empty(3, layer.sensors, 3, dtype=single(x).dtype, device="meta")
        y = layer(chunk, torch.empty(3, dtype=torch.int64, device="meta"))
    assert y.shape == (3, layer.sources, chunk.shape[-1])
    assert y.device.type == "meta"


@pytest.mark.cuda
def test_a_stream_moves_to_cuda(build, x):
    layer = build("auto")
    whole, head = layer(x), layer.stream(x[..., :9])
    assert_close(torch.cat([head, streamed(layer.cuda(), x[..., 9:].cuda()).cpu()], -1), whole, 1e-6)
