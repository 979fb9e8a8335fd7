import numpy as np
import pytest
import torch
from scipy.signal import resample_poly

from torchbss import OfflineSeparator, Separator
from torchbss.evaluate import best_order, sdr, si_sdr
from torchbss.room.offline import demixing, directions, memory, swaps
from torchbss.room.offline.backend import COMPILED, TORCH
from torchbss.room.offline.first_estimates import places
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.stft import to_spectra


def in_a_room(dry, seed, sensors=3):
    """Each talker through a response of their own: a direct path and a tail with a reverberation time of 0.25 s."""
    generator = torch.Generator().manual_seed(seed)
    responses = 0.03 * torch.randn(len(dry), sensors, 4000, generator=generator) * torch.logspace(0, -3, 4000)
    delays = 12 + torch.tensor([-3, 1, 4])[: len(dry), None] * torch.arange(sensors)
    responses.scatter_(-1, delays[..., None], 1.0)
    size = dry.shape[-1] + 4000
    x = torch.fft.irfft((torch.fft.rfft(dry, size)[:, None] * torch.fft.rfft(responses, size)).sum(0))[:, :-4000]
    return x + 3e-4 * torch.randn(x.shape, generator=generator)


def test_the_opening_is_as_clean_as_the_rest_and_all_is_cleaner_than_a_stream(mixture, gain):
    y = OfflineSeparator(4, 2)(mixture)
    assert gain(y, start=0) > gain(Separator(4, 2)(mixture), start=0) + 3
    assert gain(y[:, :64_000], start=0) > 12


@pytest.mark.parametrize("backend", [TORCH, COMPILED], ids=["torch", "numba"])
def test_the_tail_predictor_is_weighted_least_squares(backend):
    generator = torch.Generator().manual_seed(0)
    u = torch.randn(1, 70, 3, 8, dtype=torch.complex128, generator=generator)
    weights = torch.rand(1, 70, 8, dtype=torch.float64, generator=generator)
    z = u - backend.regress(u, u, weights, torch.full((1, 9), 2.0, dtype=torch.float64), 4)
    now, root = u[0, :, :, 5].numpy(), weights[0, :, 5, None].sqrt().numpy()
    past = np.hstack([np.vstack([np.zeros((lag, 3)), now[:-lag]]) for lag in (2, 3, 4)])
    fitted = np.linalg.lstsq(np.vstack([root * past, 2**0.5 * np.eye(9)]), np.vstack([root * now, np.zeros((9, 3))]))[0]
    np.testing.assert_allclose(z[0, :, :, 5].numpy(), now - past @ fitted, atol=2e-4)


@pytest.mark.parametrize("hop", [4, 44, 768])
def test_the_compiled_transforms_equal_torchs(hop):
    x = 1 + torch.randn(1, 2, 9 * hop + 3, generator=torch.Generator().manual_seed(0))
    spectra = TORCH.to_spectra(x, hop)
    torch.testing.assert_close(COMPILED.to_spectra(x, hop), spectra, atol=1e-3, rtol=1e-5)
    torch.testing.assert_close(*(each.to_signal((1 + 1j) * spectra, hop, 8 * hop) for each in (COMPILED, TORCH)))


def test_the_memory_is_long_for_a_constant_and_stops_at_a_jump():
    """A stand-in for the demixer: a mean of noisy values, whose misfit is the squared error."""
    noise, counts = 0.3 * torch.randn(1, 40, generator=torch.Generator().manual_seed(0)), torch.ones(1, 40)

    def chosen(values):
        return memory.choose(counts, 0.5, lambda weights: 10 * ((weights @ values.T)[..., 0] - values).square())[0]

    assert chosen(noise).diagonal().median() < 0.15
    assert chosen(noise / 3 + (torch.arange(40) >= 20))[16, 20:].sum() < 0.06


def test_a_talker_who_jumps_is_followed(dry):
    half = torch.arange(dry.shape[-1]) < 120_000
    x = in_a_room(torch.stack([dry[0], dry[1] * half, dry[1] * ~half]), seed=1, sensors=2)
    y = OfflineSeparator(2, 2)(x)
    y = y[best_order(y, dry, sdr).order]
    for part in slice(60_000, 110_000), slice(130_000, 180_000):
        assert (sdr(y[:, part], dry[:, part]) - sdr(x[0, part], dry[:, part])).mean() > 8


@pytest.mark.parametrize("source_model", ["blind", "learned"])
def test_talkers_keep_their_tracks_through_windows_turns_and_pauses(dry, source_model):
    speakers = [1, None, None, 0, 1, None, None, 1, 0, 0, 0, None, None, 1]
    talk = torch.zeros(2, len(speakers), 48_000)
    for turn, talker in enumerate(speakers):
        if talker is not None:
            talk[talker, turn] = dry[talker, turn % 4 * 48_000 :][:48_000]
    y = OfflineSeparator(3, 2, block=5, source_model=source_model)(in_a_room(talk.flatten(1), seed=2))
    energy = y.unflatten(-1, (len(speakers), -1)).square().sum(-1)
    spoken = [(talker, energy[:, turn]) for turn, talker in enumerate(speakers) if talker is not None]
    assert {(talker, int(tracks.argmax())) for talker, tracks in spoken} in ({(0, 0), (1, 1)}, {(0, 1), (1, 0)})
    assert max(tracks.min() / tracks.max() for _, tracks in spoken) < 0.1


@pytest.mark.parametrize("sensors", [2, 4])
def test_a_spare_track_is_quiet(dry, sensors):
    x = in_a_room(dry[:1, :96_000], seed=3, sensors=sensors)
    y = OfflineSeparator(sensors, 2)(x)
    energy = y.square().sum(-1)
    assert energy.min() < 0.01 * energy.max()
    assert sdr(y[energy.argmax()], dry[0, :96_000]) > sdr(x[0], dry[0, :96_000])


def test_two_talkers_who_share_their_pauses_are_not_merged(mixture, dry):
    noise = 1e-3 * torch.randn(2, 160_000, generator=torch.Generator().manual_seed(0))
    y = OfflineSeparator(2, 2, source_model="blind")(
        torch.nn.functional.pad(mixture[:2, :48_000], (0, 112_000)) + noise
    )
    assert best_order(y[:, :48_000], dry[:, :48_000], sdr).scores.min() > 4


def test_one_of_three_talkers_who_returns_comes_out_on_their_track(dry):
    speakers, talk = [0, 1, 2, 0, 2], torch.zeros(3, 5, 40_000)
    for turn, talker in enumerate(speakers):
        talk[talker, turn] = dry[turn % 2, turn * 32_000 :][:40_000]
    y = OfflineSeparator(3, 3, source_model="blind")(in_a_room(talk.flatten(1), seed=5))
    loudest = y.unflatten(-1, (5, -1)).square().sum(-1).argmax(0).tolist()
    assert [loudest.index(track) for track in loudest] == speakers


@pytest.mark.parametrize("case", ["together", "one jumps", "one after the other"])
def test_frames_are_guessed_to_be_the_louder_talkers(dry, case):
    talkers, early = dry[:, :153_600], torch.arange(153_600) < 76_800
    if case == "one after the other":
        talkers = talkers * torch.stack([early, ~early])
    seats = torch.stack([talkers[0], talkers[1] * early, talkers[1] * ~early]) if case == "one jumps" else talkers
    u = to_spectra(in_a_room(seats, seed=1)[None], 256)
    guess = places.guess_talkers(u, 2, WindowLevels(u, 15.625)).flatten()
    power = to_spectra(talkers[None], 256)[0, ..., :192].abs().square().sum(-1)
    clear = power.amax(1) > 10 * power.amin(1) + 0.1 * power.mean()
    assert abs((guess == power.argmax(1))[clear].float().mean() - 0.5) > 0.35  # in either order


@pytest.mark.parametrize("traded", [True, False])
def test_outputs_that_trade_talkers_at_a_jump_are_put_back(dry, traded):
    talkers, before = dry[:, :153_600], torch.arange(153_600) < 69_120
    u = to_spectra(in_a_room(torch.stack([talkers[0], talkers[1] * before, talkers[1] * ~before]), seed=1)[None], 256)
    given = torch.where(before | (not traded), talkers, talkers.flip(0))[None]
    low = (directions.low_bins(spectra, WindowLevels(u, 15.625)) for spectra in (to_spectra(given, 256), u))
    assert si_sdr(swaps.undo_swap(given, *low, torch.ones(1, 2, 2), 30, 256)[0], talkers).min() > 10


def test_a_band_that_the_first_estimates_swapped_goes_back_to_its_talker(dry):
    talkers = dry[:, :96_000]
    spectra = torch.fft.rfft(talkers)
    spectra[:, 1500:3000] = spectra[:, 1500:3000].flip(0)  # 250 to 500 Hz
    x, estimates = torch.tensor([[1.0, 0.7], [0.5, 1.0]]) @ talkers, torch.fft.irfft(spectra)
    references = torch.zeros(1, 2, dtype=torch.long)
    y = demixing.demix(x[None] / x.std(), estimates[None] / x.std(), references, 768, 10, 16000, COMPILED)[0]
    assert si_sdr(estimates, talkers).max() < 5
    assert si_sdr(y, talkers).min() > 15


def test_exchanges_find_any_order():
    order = torch.stack([torch.randperm(5, generator=torch.Generator().manual_seed(seed)) for seed in range(20)])
    assert torch.equal(directions.best_order(torch.eye(5)[order]), order)


@pytest.mark.parametrize(
    ("sources", "model", "dtype", "least"),
    [(2, "learned", torch.float32, 40), (3, "blind", torch.float64, 100)],
)
def test_the_backends_agree_on_speech(mixture, sources, model, dtype, least):
    x = torch.from_numpy(resample_poly(mixture[:3, :32_000].numpy(), 1, 8, axis=-1)).to(dtype)
    fast, slow = (
        OfflineSeparator(3, sources, 2000, source_model=model, block=3, backend=backend)(x)
        for backend in ("numba", "torch")
    )
    assert ((fast - slow).norm(dim=-1) < 10 ** (-least / 20) * slow.norm(dim=-1)).all()


def test_the_backends_agree_with_the_learned_model_and_a_spare_output(mixture):
    x = torch.from_numpy(resample_poly(mixture[:3, :40_000].numpy(), 1, 8, axis=-1))
    fast, slow = (OfflineSeparator(3, 3, 2000, block=3, backend=backend)(x.double()) for backend in ("numba", "torch"))
    assert si_sdr(fast.flatten(), slow.flatten()) > 80


def test_sibilants_go_to_their_talker(mixture, dry):
    """These two voices have little in common between their sibilants and the band below."""
    y, talkers = OfflineSeparator(2, 2, post_filter=False)(mixture[:2, :120_000]), dry[:, :120_000]
    y = y[best_order(y, talkers, sdr).order]
    high = [torch.fft.irfft(torch.fft.rfft(each) * (torch.arange(60_001) > 33_750)) for each in (y, talkers)]
    assert best_order(*high, sdr).order.tolist() == [0, 1]


def test_a_long_pause_between_turns_does_not_put_both_talkers_on_one_track(dry):
    talk = torch.zeros(2, 400_000)
    talk[0, :64_000], talk[1, -64_000:] = dry[0, :64_000], dry[1, :64_000]
    y = OfflineSeparator(2, 2)(in_a_room(talk, seed=4, sensors=2))
    first, last = y[:, :64_000].square().sum(-1), y[:, -64_000:].square().sum(-1)
    assert first.argmax() != last.argmax()
    assert max(first.min() / first.max(), last.min() / last.max()) < 0.1


def test_an_unfrozen_learned_model_gets_a_gradient(mixture):
    x, layer = (
        torch.from_numpy(resample_poly(mixture[:2, 16_000:32_000].numpy(), 1, 8, axis=-1)),
        OfflineSeparator(2, 2, 2000, block=1),
    )
    layer.requires_grad_(True)(x).square().sum().backward()
    assert layer.source_model.network.coefficients.weight.grad.any()
