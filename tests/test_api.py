import fast_bss_eval
import numpy as np
import pytest
import soundfile
import torch

from torchbss import Separator, separate
from torchbss.cli.demo import DRY_TALKERS, MIXTURE

SPEECH = soundfile.read(MIXTURE, frames=128_000, dtype="float32")[0].T
SHORT = SPEECH[:2, 8000:12_000]


def test_an_array_of_speech_comes_back_as_an_array_of_talkers():
    talkers = separate(SPEECH, 16_000)
    assert isinstance(talkers, np.ndarray)
    assert (talkers.shape, talkers.dtype) == ((2, 128_000), np.float32)
    dry = soundfile.read(DRY_TALKERS, frames=128_000)[0].T
    before, after = (fast_bss_eval.sdr(dry, signals.astype(float)) for signals in (SPEECH[[0, 0]], talkers))
    assert (after - before).min() > 4


def test_a_batch_of_tensors_gives_what_the_layer_gives():
    batch = torch.from_numpy(np.stack([SHORT, SHORT[::-1]]))
    with torch.no_grad():
        expected = Separator(2, 1, 8000)(batch)
    torch.testing.assert_close(separate(batch, 8000, sources=1, causal=True), expected)


def test_gradients_reach_an_input_that_wants_them():
    x = torch.tensor(SHORT, requires_grad=True)
    separate(x, 16_000).square().sum().backward()
    assert x.grad.isfinite().all()
    assert x.grad.any()
    assert not separate(x.detach(), 16_000).requires_grad


@pytest.mark.parametrize("dtype", ["int16", ">f4"])
def test_awkward_arrays_give_the_plain_arrays_result(dtype):
    plain = 32768 * SHORT
    awkward = plain[::-1].astype(dtype)[::-1]
    awkward.flags.writeable = False
    np.testing.assert_array_equal(separate(awkward, 16_000), separate(plain, 16_000))


def test_unsigned_bytes_have_their_zero_at_128():
    plain = np.round(100 * SHORT / np.abs(SHORT).max())
    for x in (plain + 128).astype(np.uint8), torch.tensor(plain + 128, dtype=torch.uint8):
        np.testing.assert_array_equal(separate(x, 16_000, causal=True), separate(plain, 16_000, causal=True))


@pytest.mark.parametrize("dtype", [torch.int16, torch.int32, torch.int64, torch.float16, torch.bfloat16])
def test_a_tensor_of_any_type_and_stride_gives_the_plain_tensors_result(dtype):
    x = torch.tensor(32768 * SHORT).to(dtype)
    view = x.T.repeat_interleave(3, 0)[::3].T
    expected = separate(x.float(), 16_000, causal=True).to(dtype if dtype.is_floating_point else torch.float32)
    torch.testing.assert_close(separate(view, 16_000, causal=True), expected, rtol=0, atol=0)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("length", [0, 1, 100])
def test_a_very_short_input_keeps_its_length(length, causal):
    talkers = separate(SPEECH[:, 9000 : 9000 + length], 16_000, causal=causal)
    assert talkers.shape == (2, length)
    assert np.isfinite(talkers).all()
    assert talkers.any() or length < 100


def test_silence_gives_silence_and_one_usable_channel_gives_one_track():
    assert not separate(0 * SHORT, 16_000, causal=True).any()
    assert separate(SHORT[[0, 0]], 16_000, 1, causal=True).any()


def test_a_rate_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="the limit is 1000000"):
        separate(SHORT, 2**31, causal=True)
    with pytest.raises(ValueError, match="the limit is 384000"):
        separate(SHORT, 384_001)


def test_functional_gradients_pass_the_checks():
    x = torch.tensor(SHORT[:, :200])
    assert torch.func.grad(lambda x: separate(x, 16_000, causal=True, source_model="blind").square().sum())(x).any()


@pytest.mark.parametrize(
    ("x", "options", "error", "message"),
    [
        (SHORT.T, {}, ValueError, "transpose"),
        (SHORT[0], {}, ValueError, "2 or more microphones"),
        (SHORT.T, {"method": "npca"}, ValueError, "transpose"),
        (SHORT[:1], {}, ValueError, "mono"),
        (SHORT[:1].T, {}, ValueError, "mono"),
        (SHORT[[0, 0]], {}, ValueError, r"^x is in effect mono \(channel 1 is a copy of channel 0\)"),
        (SHORT[[[0, 1], [1, 1]]], {"method": "npca"}, ValueError, r"^x\[1\] is in effect mono"),
        (SHORT, {"sources": 3}, ValueError, "3 sources need as many microphones"),
        (SHORT[[0, 1, 1, 0]] * [[1], [1], [2], [0]], {"sources": 3}, ValueError, "2 usable channels.*3 is dead"),
        (np.zeros((1025, 1025)), {"method": "npca"}, ValueError, "the limit is 1024"),
        (np.where(np.arange(4000) == 77, np.inf, SHORT), {}, ValueError, "infinity, first at sensor 0, sample 77"),
        (SHORT.astype(object), {}, TypeError, "must hold numbers"),
        (SHORT.tolist(), {}, TypeError, "got list"),
        (SHORT, {"method": "magic"}, ValueError, "one of room"),
        (SHORT, {"backend": "magic"}, ValueError, "backend"),
    ],
)
def test_bad_arguments_are_explained(x, options, error, message):
    with pytest.raises(error, match=message):
        separate(x, 16_000, **options)
