"""How `Separator` begins: after a pause, with a lead-in, with one talker, and with a microphone each."""

import copy

import pytest
import torch
from scipy.signal import resample_poly
from torch.nn.functional import pad

from torchbss import Separator
from torchbss.evaluate import best_order, sdr, si_sdr


def late(x, samples):
    return pad(x, (samples, 0))[..., :-samples]


def with_lapels(dry, leak=0.2):
    return dry + leak * late(dry.flip(0), 70)


def slow(x):
    return torch.from_numpy(resample_poly(x.numpy(), 1, 8, axis=-1))


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
@pytest.mark.parametrize("second_joins", [0, 40_000])
def test_each_talker_comes_out_at_their_own_microphone_and_on_its_track(dry, order, second_joins):
    talkers = dry[:, 16_000:128_000].clone()
    talkers[1, :second_joins] = 0
    talkers, layer = talkers[order], Separator(2, 2)
    x = with_lapels(talkers) + 1e-2 * dry.std() * torch.randn(talkers.shape, generator=torch.Generator().manual_seed(0))
    y = layer(x)
    assert layer.microphones.tolist() == [0, 1]
    assert (sdr(y[:, 64_000:], talkers[:, 64_000:]) > sdr(x[:, 64_000:], talkers[:, 64_000:]) + 3).all()
    assert ((y.std(1) / talkers.std(1)).log10().abs() < 3 / 20).all()


def test_a_talker_yet_to_speak_waits_at_the_microphone_of_their_track(dry):
    talkers, layer = dry[:, 16_000:32_000] * torch.tensor([[1], [0]]), Separator(2, 2)
    x = with_lapels(talkers)
    layer.stream(x + 1e-2 * dry.std() * torch.randn(x.shape, generator=torch.Generator().manual_seed(0)))
    assert layer.microphones.tolist() == [0, 1]


def test_a_reference_that_is_given_holds(dry):
    y = Separator(2, 2, reference=0)(with_lapels(dry))[:, 64_000:]
    levels = y[best_order(y, dry[:, 64_000:], sdr).order].std(1) / dry[:, 64_000:].std(1)
    assert levels[1] / levels[0] == pytest.approx(0.2, rel=0.4)


@pytest.mark.parametrize("gains", [(1, 1), (1, 10), (10, 1)])
def test_an_array_keeps_its_common_reference_whatever_its_gains(mixture, gains):
    layer = Separator(2, 2)
    for chunk in (mixture[[0, 2]] * torch.tensor(gains)[:, None]).split(4000, -1):
        layer.stream(chunk)
        assert layer.microphones.tolist() == [0, 0]


def test_the_backends_agree_on_who_has_which_microphone(dry):
    talkers = slow(dry[:, 16_000:56_000]).double()
    talkers[0, :1500] = 0
    x = torch.stack([talkers + 0.2 * late(talkers.flip(0), 9)] * 2)
    x[1] = x[1].flip(0)
    layers = [Separator(2, 2, 2000, tail_ms=32, backend=backend) for backend in ("numba", "torch")]
    torch.testing.assert_close(*(layer(x) for layer in layers), rtol=0, atol=1e-6)
    assert layers[0].microphones.tolist() == layers[1].microphones.tolist() == [[0, 1]] * 2


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_first_word_starts_the_demixer_afresh(mixture, backend):
    speech, layer = slow(mixture[:, 24_000:32_000]), Separator(4, 2, 2000, tail_ms=16, backend=backend)
    layer.stream(1e-2 * speech.std() * torch.randn(4, 2000, generator=torch.Generator().manual_seed(0)))
    assert layer.get_state()["state/age"] > 55
    layer.stream(speech)
    assert 20 < layer.get_state()["state/age"] <= 32


def test_a_few_seconds_of_one_talker_stay_on_one_track(mixture, dry):
    responses = 0.02 * torch.randn(2, 4000, generator=torch.Generator().manual_seed(0)) * torch.logspace(0, -3, 4000)
    responses[0, 0] = responses[1, 3] = 1
    x = torch.fft.irfft(torch.fft.rfft(dry[:, None, :48_000], 2**16) * torch.fft.rfft(responses, 2**16))[..., :48_000]
    x = x + 0.02 * x.std() * torch.randn(x.shape, generator=torch.Generator().manual_seed(1))
    energies = Separator(2, 2)(x).square().sum(-1)
    assert (energies.amin(1) < 0.1 * energies.amax(1)).all()


def test_a_lead_in_cleans_the_first_seconds(mixture, dry):
    x, talkers = mixture[:, :48_000], dry[:, :48_000]
    plain, led = (best_order(Separator(4, 2, lead_in=seconds)(x), talkers, sdr).scores.mean() for seconds in (0, 3))
    assert led > plain + 3


@pytest.mark.parametrize("samples", [1500, 600])
def test_a_lead_in_holds_back_only_the_start_and_can_be_stored(mixture, samples):
    x, layer = slow(mixture[:2, 16_000:])[:, :samples], Separator(2, 2, 2000, lead_in=0.5)
    whole, pieces = layer(x), []
    for chunk in x.split(300, -1):
        pieces.append(layer.stream(chunk))
        state, layer = layer.get_state(), Separator(2, 2, 2000, lead_in=0.5)
        layer.set_state(state)
    assert [piece.shape[-1] > 0 for piece in pieces] == [False, False, False, True, True][: len(pieces)]
    rest = layer.flush()
    assert rest.shape[-1] < 128 or samples < 1000
    assert si_sdr(torch.cat([*pieces, rest], -1), whole).min() > 80


def test_chunks_that_a_lead_in_held_back_get_their_gradient(mixture):
    x = slow(mixture[:2, 16_000:19_200]).double().requires_grad_()
    layer = Separator(2, 2, 2000, tail_ms=16, source_model="blind", lead_in=0.1, backend="torch")
    (expected,) = torch.autograd.grad(layer(x).square().sum(), x)
    layer.reset()
    layer.stream(x[:, :150])
    assert not copy.deepcopy(layer).stream(x[:, 150:].detach()).requires_grad
    y = torch.cat([layer.stream(x[:, 150:]), layer.flush()], -1)
    torch.testing.assert_close(torch.autograd.grad(y.square().sum(), x)[0], expected)
