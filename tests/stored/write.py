"""Write what this version of torchbss stores, and its public surface, for later versions to be tested on.

    python tests/stored/write.py

It adds VERSION.tar.xz and VERSION.json to this folder. docs/architecture.md says when to run it.
"""

import json
import os
import sys
import tarfile
import tempfile
from pathlib import Path

import soundfile
import torch
from click.testing import CliRunner
from scipy.signal import resample_poly
from stored_cases import BLANKS, FOLDERS, MODULES, RATE, STREAMS, fit, resumed, score
from stored_surface import describe

import torchbss
from torchbss.cli import main as command
from torchbss.cli.demo import DRY_TALKERS
from torchbss.evaluate import simulate_drifting_channels, simulate_qam
from torchbss.lightning import TrainingModule
from torchbss.room import LearnedSourceModel

MIXING = torch.tensor([[1.0, 0.7], [-0.6, 1.0]])
WRITTEN = 10**9  # a whole second, since a stamp covers the modification time and an archive rounds it


def signals():
    """The mixture, its sources, and the samples that follow the pause."""
    talkers, rate = soundfile.read(DRY_TALKERS, frames=176_000, dtype="float32")
    speech = torch.from_numpy(resample_poly(talkers.T, RATE, rate, axis=1))
    white = torch.distributions.Laplace(0.0, 1.0).sample((2, 6000))
    drifting, qam = simulate_drifting_channels(1, samples=400, seed=1), simulate_qam(1, 3000, size=2, noise=0.01)
    return {
        "speech": (MIXING @ speech + 0.01 * speech.std() * torch.randn(speech.shape), speech, 1001),
        "white": (MIXING @ white, white, 99),
        "drifting": (drifting.mixture[0].float(), drifting.sources[0].float(), 99),
        "qam": (qam.mixture[0].cfloat(), qam.symbols[0].cfloat(), 99),
    }


def write_streams():
    whole, streams = signals(), {}
    for name, (_, signal, build) in STREAMS.items():
        (x, sources, count), layer = whole[signal], build()
        with torch.no_grad():
            layer.stream(x[:, :-count])
        state, rest = layer.get_state(), x[:, -count:].clone()
        y = resumed(layer, rest)
        streams[name] = {"state": state, "rest": rest, "sources": sources[:, -y.shape[1] :].clone()}
        streams[name]["score"] = score(y, sources)
        print(f"{name}: {score(y, sources):.1f} dB resumed, {score(resumed(build(), rest), sources):.1f} dB afresh")
    torch.save(streams, "streams.pt")


def write_blanks():
    layers = {name: build() for name, build in BLANKS.items()}
    with torch.no_grad():
        for layer in layers.values():
            layer.stream(torch.zeros(layer.sensors, 5))
    torch.save({name: layer.get_state() for name, layer in layers.items()}, "blanks.pt")


@torch.no_grad()
def coarsened(module):
    """Weights on a coarse grid compress well, and differ from those of a new module."""
    for weight in module.parameters():
        step = 2.0 ** (weight.abs().mean().clamp(min=0.05).log2().floor() - 1)
        real = torch.view_as_real(weight) if weight.is_complex() else weight
        real.copy_(((real / step).round() + (real.numel() < 20)) * step)
    return module


def write_weights():
    torch.save({name: coarsened(build()).state_dict() for name, build in MODULES.items()}, "state_dicts.pt")
    coarsened(LearnedSourceModel()).save("source-model.npz")
    layer = MODULES["qam"]()
    torch.save(torchbss.NaturalGradient([layer.C, layer.D], lr=0.03).state_dict(), "natural_gradient.pt")


def write_checkpoint():
    talkers, rate = soundfile.read(DRY_TALKERS, dtype="float32")
    Path("speech").mkdir()
    for index in range(4):
        passage = talkers[(1 + index) * rate : (2 + index) * rate, index % 2]
        soundfile.write(f"speech/{index}.flac", resample_poly(passage, RATE, rate), RATE)
    module = TrainingModule(truncation=0.6, lr=3e-4, separator_options={"tail_ms": 32.0})
    trainer = fit(module, "speech", 1)
    module.source_model.load_state_dict(coarsened(LearnedSourceModel()).state_dict())
    for moments in trainer.optimizers[0].state.values():
        for name in "exp_avg", "exp_avg_sq":
            moments[name].fill_(moments[name].mean())  # whole, they would take megabytes
    trainer.save_checkpoint("training.ckpt")


def write_folders():
    Path("recordings/monday").mkdir(parents=True)
    soundfile.write("recordings/monday/a.flac", signals()["speech"][0][:, 2000:4000].T.numpy(), RATE)
    Path("recordings/broken.wav").write_text("not audio")
    os.utime("recordings/monday/a.flac", (WRITTEN, WRITTEN))
    for folder, flags in FOLDERS.items():
        result = CliRunner().invoke(command, ["separate", "recordings", "-o", folder, *flags], catch_exceptions=False)
        assert "Separated 1 of 2" in result.output


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=WRITTEN, deep=False)


def main():
    stem = Path(__file__).resolve().parent / torchbss.__version__
    if Path(f"{stem}.tar.xz").exists():
        sys.exit(f"{stem}.tar.xz exists, and a release's files never change; raise the version first")
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory(prefix="stored") as folder:
        os.chdir(folder)
        for write in write_streams, write_blanks, write_weights, write_checkpoint, write_folders:
            write()
        with tarfile.open(f"{stem}.tar.xz", "w:xz") as archive:
            for name in sorted(os.listdir()):
                archive.add(name, filter=anonymous)
        os.chdir(stem.parent)
    lines = [f"{json.dumps(name)}: {json.dumps(' '.join(words))}" for name, words in describe().items()]
    Path(f"{stem}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
