"""When a `Separator` takes the Triton kernels, and what happens when it cannot."""

import re
import warnings
from pathlib import Path

import pytest
import torch

import torchbss
from torchbss.core.tables import constant
from torchbss.room import step
from torchbss.room.fused import choice


def small(**options):
    return torchbss.Separator(2, 2, 500, **{"source_model": "blind", "tail_ms": 16} | options)


@pytest.fixture(autouse=True)
def no_trial_yet(monkeypatch):
    monkeypatch.setattr(choice, "_passes_trial", constant(choice._passes_trial.__wrapped__))


@pytest.fixture
def calls(monkeypatch):
    """Every tensor claims to be on a card. The torch step stands in for the kernels, and lists its batches' sizes."""
    batches = []

    def kernels(spectra, state, settings, model):
        batches.append(len(spectra))
        return step.over_frames(spectra, state, settings, model)

    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr(choice, "_is_installed", lambda: True)
    monkeypatch.setattr(choice, "over_frames", kernels)
    return batches


def test_the_kernels_pass_their_trial_in_single_precision(triton_device):
    layer = torchbss.Separator(2, 2, 2000, source_model="blind", window_ms=16, tail_ms=4)
    assert choice.is_trusted(torch.zeros(0, device=triton_device), layer._settings, layer._hop, layer.source_model)


def test_auto_tries_the_kernels_once_and_disturbs_nothing(calls):
    x, layer = torch.randn(1, 2, 48), small(backend="torch")
    expected, head = small(backend="torch")(x), layer.stream(x[..., :32])
    layer.backend, random_state = "auto", torch.get_rng_state()
    with torch.inference_mode():
        torch.testing.assert_close(torch.cat([head, layer.stream(x[..., 32:]), layer.flush()], -1), expected)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert small().backend_for(x.half()) == "triton"
    assert calls == [2, 1, 1]


def test_auto_keeps_the_torch_step_for_gradients_and_for_what_is_not_covered(calls):
    x, trainable = torch.randn(2, 16), small(source_model="learned").requires_grad_()
    assert small()(x.clone().requires_grad_()).requires_grad
    assert trainable(x).requires_grad
    assert small(tail_ms=1100).backend_for(x) == small().compile_step().backend_for(x) == "torch"
    assert calls == []
    with torch.no_grad():
        assert trainable.backend_for(x) == "triton"


def wrong_output(*arguments):
    y, state = step.over_frames(*arguments)
    return 1.002 * y, state


def wrong_state(*arguments):
    y, state = step.over_frames(*arguments)
    return y, state._replace(tail=torch.nan * state.tail)


def no_compiler(*arguments):
    raise RuntimeError("Failed to find C compiler")


@pytest.mark.parametrize(
    ("kernels", "message"),
    [(wrong_output, "their output differs"), (wrong_state, "their tail differs"), (no_compiler, "find C compiler")],
)
def test_auto_falls_back_with_one_warning(calls, monkeypatch, kernels, message):
    monkeypatch.setattr(choice, "over_frames", kernels)
    x = torch.randn(2, 16)
    with pytest.warns(RuntimeWarning, match=message) as caught:
        outputs = [small()(x), small()(x)]
    assert len(caught) == 1
    torch.testing.assert_close(outputs, 2 * [small(backend="torch")(x)], rtol=0, atol=0)


def test_a_trial_that_runs_out_of_memory_is_repeated(calls, monkeypatch):
    def no_memory(*arguments):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch:
        patch.setattr(choice, "over_frames", no_memory)
        with pytest.raises(torch.OutOfMemoryError):
            small()(torch.randn(2, 16))
    assert small().backend_for(torch.randn(2, 16)) == "triton"


def test_without_triton_auto_is_silent_and_triton_says_so(calls, monkeypatch):
    monkeypatch.setattr(choice, "_is_installed", lambda: False)
    with warnings.catch_warnings(action="error"):
        assert small()(torch.randn(2, 16)).any()
    with pytest.raises(ValueError, match="Triton is not installed"):
        small(backend="triton")(torch.randn(2, 16))
    assert calls == []


def test_no_other_file_imports_the_kernels():
    root = Path(torchbss.__file__).parent
    for file in {*root.rglob("*.py")} - {*root.glob("room/fused/*.py")} | {Path(choice.__file__)}:
        named = re.findall(r"^(?:from|import) .*(?:triton|room\.fused).*", file.read_text("utf-8"), re.MULTILINE)
        assert all("import choice" in line for line in named), file


def test_triton_refuses_what_it_does_not_cover(calls):
    x = torch.randn(2, 16)
    for layer, message in [
        (small(backend="triton", tail_ms=1100), "this tail_ms makes 138"),
        (small(backend="triton", tail_ms=0, window_ms=3e5), "this window_ms makes"),
        (small(backend="triton").compile_step(), "compile_step"),
        (torch.func.functionalize(small(backend="triton")), "plain tensors"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer(x)


def test_triton_refuses_a_cpu(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="runs on a CUDA device, and the input is on cpu"):
        small(backend="triton")(torch.randn(2, 16))
