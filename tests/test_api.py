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


@pytest.mark.parametrize(
    ("x", "options", "error", "message"),
    [
        (SHORT.T, {}, ValueError, "transpose"),
        (SHORT[0], {}, ValueError, "2 or more microphones"),
        (SHORT.tolist(), {}, TypeError, "got list"),
        (SHORT, {"method": "magic"}, ValueError, "one of room"),
        (SHORT, {"backend": "magic"}, ValueError, "backend"),
    ],
)
def test_bad_arguments_are_explained(x, options, error, message):
    with pytest.raises(error, match=message):
        separate(x, 16_000, **options)
