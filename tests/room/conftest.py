import pytest
import soundfile
import torch

from torchbss.cli.demo import DRY_TALKERS, MIXTURE
from torchbss.evaluate import best_order, sdr


def _read(path):
    return torch.from_numpy(soundfile.read(path, dtype="float32")[0].T.copy())


@pytest.fixture(scope="session")
def mixture():
    """Two talkers at four microphones in a reverberant room, at 16 kHz."""
    return _read(MIXTURE)


@pytest.fixture(scope="session")
def dry():
    return _read(DRY_TALKERS)


@pytest.fixture(scope="session")
def gain(mixture, dry):
    """The mean SDR improvement over microphone 0, in dB, from second `start` on."""

    def gain(y, start=4):
        part = slice(start * 16000, y.shape[-1])
        scores = best_order(y[..., part], dry[..., part], sdr).scores
        return float((scores - sdr(mixture[0, part], dry[..., part])).mean())

    return gain
