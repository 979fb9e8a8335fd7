import math

import pytest
import torch
from torch import nn
from torchaudio.transforms import MelSpectrogram

from torchbss import Separator
from torchbss.frontend import FoldSources, WhisperFeatures


def noise(*shape, dtype=torch.float32):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0), dtype=dtype)


def tone(hertz, rate):
    return torch.sin(2 * math.pi * hertz * torch.arange(rate // 4, dtype=torch.float64) / rate).float()


def test_sources_of_a_recording_become_neighbouring_rows():
    y = noise(2, 3, 2, 50)
    rows, lengths = FoldSources(16000)(y, torch.tensor([[50, 40, 30], [20, 10, 0]]))
    assert lengths.tolist() == [50, 50, 40, 40, 30, 30, 20, 20, 10, 10, 0, 0]
    assert torch.equal(rows[3], torch.cat([y[0, 1, 1, :40], torch.zeros(10)]))
    assert torch.equal(FoldSources(16000)(y[0, 0]), y[0, 0])


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 48000])
def test_a_tone_keeps_its_pitch_level_and_phase(rate):
    row = FoldSources(rate)(tone(3000, rate)[None])[0]
    torch.testing.assert_close(row[200:3800], tone(3000, 16000)[200:3800], atol=2e-3, rtol=0)


def test_a_tone_above_the_models_band_does_not_alias():
    assert FoldSources(48000)(tone(9000, 48000)[None])[0, 200:-200].abs().max() < 2e-3


@pytest.mark.parametrize("level", [None, 0.05])
def test_a_padded_row_is_as_if_alone(level):
    adapter, y = FoldSources(44100, level=level), noise(3, 2, 2000) + 0.3
    y[1, :, 1234:] = torch.nan
    rows, lengths = adapter(y, [2000, 1234, 0])
    alone = adapter(y[1, :, :1234])
    assert lengths.tolist() == [726, 726, 448, 448, 0, 0]
    torch.testing.assert_close(rows[2:4, :448], alone)
    assert not rows[2:4, 448:].any()
    assert not rows[4:].any()


def test_lengths_of_long_recordings_do_not_overflow():
    _, lengths = FoldSources(48000)(torch.zeros(1, 1, 300_000), torch.tensor([299_999], dtype=torch.int32))
    assert lengths.tolist() == [100_000]


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_the_level_is_reached_from_any_scale(scale):
    rows = FoldSources(16000, level=0.05)(scale * (noise(2, 500) + 1))
    torch.testing.assert_close(rows.mean(-1), torch.zeros(2))
    torch.testing.assert_close(rows.std(-1, correction=0), torch.full((2,), 0.05))


def test_silence_stays_silent_with_a_finite_gradient():
    y = torch.zeros(2, 90, requires_grad=True)
    rows = FoldSources(48000, level=1)(y)
    (rows * noise(2, 30)).sum().backward()
    assert not rows.any()
    assert y.grad.isfinite().all()


def test_gradients_match_finite_differences():
    y = noise(2, 1, 20, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda y: FoldSources(24000, level=1)(y, [20, 13])[0], y)


@pytest.mark.parametrize(("shape", "expected"), [((2, 0), (2, 0)), ((0, 2, 30), (0, 10)), ((2, 1), (2, 1))])
def test_empty_and_tiny_input(shape, expected):
    assert FoldSources(48000, level=1)(torch.ones(shape)).shape == expected


def test_precision_follows_the_input_and_not_autocast():
    adapter, y = FoldSources(48000, level=1), noise(2, 300)
    with torch.autocast("cpu"):
        under_autocast = adapter(y)
    assert torch.equal(under_autocast, adapter(y))
    assert adapter(y.bfloat16()).dtype == torch.bfloat16


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FoldSources(0), "sample_rate must be at least 1"),
        (lambda: FoldSources(16000, level=0), "level must be"),
        (lambda: FoldSources(16000)(torch.zeros(9)), "add an axis"),
        (lambda: FoldSources(16000)(torch.zeros(2, 9).numpy()), "torch.as_tensor"),
        (lambda: FoldSources(16000)(torch.zeros(3, 2, 9), [9, 9]), "one a row"),
        (lambda: FoldSources(16000)(torch.zeros(1, 2, 9), [10]), "between 0 and"),
        (lambda: WhisperFeatures(object()), "processor.feature_extractor"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_loss_after_torchaudios_features_reaches_the_microphones():
    system = nn.Sequential(Separator(2, 2, 8000), FoldSources(8000), MelSpectrogram(n_mels=20), nn.Conv1d(20, 5, 1))
    x = noise(3, 2, 1600).requires_grad_()
    scores = system(x)
    scores[2:4].square().sum().backward()
    assert scores.shape == (6, 5, 17)
    assert x.grad.isfinite().all()
    assert x.grad.flatten(1).any(1).tolist() == [False, True, False]


@pytest.mark.parametrize(("bands", "seconds"), [(80, 1), (128, 31)])
def test_whisper_features_equal_the_extractors_and_pass_gradients(bands, seconds):
    from transformers import WhisperFeatureExtractor

    extractor = WhisperFeatureExtractor(feature_size=bands)
    rows = (noise(2, seconds * 16000) * torch.tensor([[0.1], [0.001]])).requires_grad_()
    whole = {"truncation": False, "padding": "longest"} if seconds > 30 else {}
    expected = extractor(rows.detach().numpy(), sampling_rate=16000, return_tensors="pt", **whole).input_features
    features = WhisperFeatures(extractor).half()(rows)
    torch.testing.assert_close(features, expected, atol=1e-4, rtol=0)
    features.sum().backward()
    assert rows.grad.isfinite().all()
    assert rows.grad.any()
