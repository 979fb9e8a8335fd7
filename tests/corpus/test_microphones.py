import numpy as np
import pytest

from torchbss.cli.demo import MIXTURE
from torchbss.corpus import read_audio
from torchbss.corpus.microphones import MicrophoneCheck
from torchbss.methods import finest_difference

A, B = read_audio(MIXTURE)[0][:2, :32_000]
DITHER = np.random.default_rng(0).triangular(-1, 0, 1, len(A)).astype(np.float32) / 32768
HUM = 300 * A.std() * np.sin(2 * np.pi * 50 / 16_000 * np.arange(len(A)))
HALF = np.arange(len(A)) < len(A) / 2


def shortage(channels, method="room", block=5000):
    check, audio = MicrophoneCheck(2, finest_difference(method)), np.stack(channels)
    for start in range(0, audio.shape[1], block):
        check.add(audio[:, start : start + block])
    return check.shortage()


@pytest.mark.parametrize("level", [1e-5, 1, 32768])
@pytest.mark.parametrize(
    ("second", "fault"),
    [(A, "copy"), (0.2 - 0.3 * A, "copy"), (A + DITHER, "copy"), (0 * A, "dead"), (0 * A + 0.1, "dead")],
    ids=["same", "scaled", "dithered", "zeros", "offset"],
)
def test_a_channel_that_adds_nothing_is_named(second, fault, level):
    assert f"(channel 1 is {'dead' if fault == 'dead' else 'a copy of channel 0'})" in shortage(
        [level * A, level * second]
    )


@pytest.mark.parametrize(
    "channels",
    [
        [A, B / 300],
        [A + 100, B + 100],
        [A, B * HALF],
        [A, np.where(HALF, A, B)],
        [0 * A, A, A, B],
        [A, np.roll(A, 1)],
        [A + HUM, B + HUM],
    ],
    ids=["faint", "offsets", "dies", "parts", "spare", "close", "hum"],
)
def test_two_usable_channels_are_enough(channels):
    assert shortage(channels) is None


def test_the_papers_layers_may_have_a_nearly_singular_mixture():
    assert shortage([A, A + 1e-4 * B], "npca") is None
    assert "copy" in shortage([A, 0.3 * A], "npca")
