import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import resample_poly

from torchbss import OfflineSeparator
from torchbss.cli.demo import DRY_TALKERS, MIXTURE
from torchbss.evaluate import best_order, sdr
from torchbss.room import BlindSourceModel
from torchbss.room.models.learned import SHIPPED_OFFLINE_WEIGHTS, SHIPPED_WEIGHTS, LearnedSourceModel
from torchbss.room.models.offline_features import _neighbours
from torchbss.room.models.offline_network import OfflineNetwork
from torchbss.room.offline.backend import TORCH
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.post_filter import cleaning, passes
from torchbss.room.offline.post_filter.passes import Clues, post_filter
from torchbss.room.stft import power_of, to_spectra

HOP, RATE = 32, 2000  # the default window


def tracks(rows=1, sources=2, hops=60):
    random = torch.Generator().manual_seed(0)
    noise = torch.randn(rows, sources, hops * HOP, generator=random, dtype=torch.float64)
    return noise * (torch.linspace(0, 9, hops * HOP) + torch.arange(sources)[:, None]).sin()


def filtered(y, model=None):
    """The post-filter alone, as if the tracks were also the microphones."""
    spectra, model = to_spectra(y, HOP), model or LearnedSourceModel().requires_grad_(False)
    inside, tail = y.any(1, keepdim=True), 0.1 * power_of(spectra)
    return post_filter(y, Clues(tail, spectra, WindowLevels(spectra, RATE / (4 * HOP))), inside, TORCH, model) * inside


@pytest.mark.parametrize("hops", [61, 830], ids=["whole", "thinned"])
def test_rows_scale_and_silence_around_change_nothing(hops):
    y = tracks(rows=2, hops=hops)
    padded = torch.nn.functional.pad(y, (3 * HOP, 70 * HOP))
    padded[1] = padded[1].roll(8 * HOP, -1)
    torch.testing.assert_close(filtered(1e4 * padded)[:1, :, 3 * HOP : -70 * HOP] / 1e4, filtered(y[:1]))


def test_pieces_of_time_join_without_a_seam(monkeypatch):
    whole = filtered(tracks(hops=250))
    monkeypatch.setattr(cleaning, "_FRAMES_A_PASS", 100)
    torch.testing.assert_close(filtered(tracks(hops=250)), whole)


def test_a_single_word_in_a_long_window_outlives_the_thinning(monkeypatch):
    dry = torch.from_numpy(resample_poly(soundfile.read(DRY_TALKERS, dtype="float32")[0].T, 1, 8, axis=1))
    y, word = 1e-3 * tracks(hops=1200).float(), slice(9000, 9800)
    y[0, 0] += dry[0].repeat(2)[: y.shape[-1]]
    y[0, 1, word] += max(dry[1].split(800), key=torch.norm)
    thinned = filtered(y)[0, 1, word]
    monkeypatch.setattr(passes, "OFFLINE", passes.OFFLINE._replace(frames_to_thin=1200))
    assert thinned.norm() > 0.8 * filtered(y)[0, 1, word].norm() > 0.4 * y[0, 1, word].norm()


def test_talkers_are_treated_alike():
    y, order = tracks(sources=3), [2, 0, 1]
    torch.testing.assert_close(filtered(y[:, order]), filtered(y)[:, order])


def test_gradients_match_differences_and_survive_silence():
    y = tracks(rows=2, hops=20)
    y[1] = 0
    direction = torch.randn(y.shape, generator=torch.Generator().manual_seed(1), dtype=y.dtype) * (y != 0)
    (gradient,) = torch.autograd.grad(filtered(y.requires_grad_()).square().sum(), y)
    with torch.no_grad():
        above, below = (filtered(y + step * direction).square().sum() for step in (1e-8, -1e-8))
    assert gradient.isfinite().all()
    assert float((gradient * direction).sum()) == pytest.approx(float(above - below) / 2e-8, rel=1e-3)


def test_it_needs_no_values_on_the_host():
    assert filtered(tracks().to("meta"), LearnedSourceModel().to("meta")).is_meta


def test_a_steady_tone_is_in_phase_with_its_neighbours():
    tone = torch.cos(2 * torch.pi * 13 / 1024 * torch.arange(4096) + 0.7)
    spectra = to_spectra(tone[None, None], 256)[:, :, 0, :97]
    ratios = torch.stack(_neighbours(spectra))[:, 0, 8, 13] / spectra[0, 8, 13]
    torch.testing.assert_close(ratios, torch.tensor([1, 1, 0.5, 0.5]).cfloat(), atol=1e-3, rtol=0)


def test_the_blind_shortcut_gives_the_blind_masks():
    class Unrecognised(BlindSourceModel):
        pass

    torch.testing.assert_close(filtered(tracks(), BlindSourceModel()), filtered(tracks(), Unrecognised()))


def test_weights_of_ones_own_keep_their_masks_unless_a_network_comes_with_them(tmp_path):
    model, y = LearnedSourceModel(), tracks()
    model.blend.data[:, 2] = 0  # masks of 1
    model.save(tmp_path / "mine.npz")
    model.offline_network.save(tmp_path / "offline.npz")
    torch.testing.assert_close(filtered(y, LearnedSourceModel(tmp_path / "mine.npz")), y, atol=0.3, rtol=0)
    both = LearnedSourceModel(tmp_path / "mine.npz", offline_weights=tmp_path / "offline.npz")
    torch.testing.assert_close(filtered(y, both.requires_grad_(False)), filtered(y))
    assert (filtered(y) - y).abs().max() > 1
    with pytest.raises(ValueError, match=r"mine\.npz holds no offline network"):
        OfflineNetwork(tmp_path / "mine.npz")


def test_it_stays_out_of_what_users_store_and_the_package_stays_small():
    with_it, without = LearnedSourceModel(), LearnedSourceModel(None)
    assert with_it.state_dict().keys() == without.state_dict().keys()
    assert len(list(with_it.parameters())) == len(list(without.parameters()))
    assert SHIPPED_WEIGHTS.stat().st_size + SHIPPED_OFFLINE_WEIGHTS.stat().st_size < 2e6


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_it_beats_the_blind_post_filter_and_keeps_every_band(rate):
    x, dry = (soundfile.read(path, frames=128_000, dtype="float32")[0].T for path in (MIXTURE, DRY_TALKERS))
    x, common = torch.from_numpy(resample_poly(x[::2], rate, 16000, axis=1)), min(rate, 16000)
    dry = torch.from_numpy(resample_poly(dry, common, 16000, axis=1))

    def separated(**options):
        y = torch.from_numpy(resample_poly(OfflineSeparator(2, 2, rate, **options)(x).numpy(), common, rate, axis=1))
        return y[best_order(y, dry, sdr).order]

    def octaves(y):
        return 10 * np.log10(np.add.reduceat(abs(np.fft.rfft(y.numpy())) ** 2, 8 * 125 * 2 ** np.arange(5), -1))

    learned = separated()
    assert sdr(learned, dry).mean() > sdr(separated(source_model="blind"), dry).mean() + 1
    assert (octaves(learned) - octaves(separated(post_filter=False))).min() > -5
