"""The calls that wrote the archives in this folder, and that must go on reading them. Add calls; never change one."""

import torch
from lightning import Trainer
from torch import nn

import torchbss
from torchbss import npca, statespace
from torchbss.lightning import MixingDataModule
from torchbss.methods import Task, build_layer

RATE = 1000  # keeps the room separators' states small

# Streams that were paused midway: the package, the signal, and the layer.
STREAMS = {
    "Separator": ("room", "speech", lambda: torchbss.Separator(2, 2, RATE)),
    "Separator-blind": ("room", "speech", lambda: torchbss.Separator(2, 2, RATE, source_model="blind")),
    "OfflineSeparator": ("room", "speech", lambda: torchbss.OfflineSeparator(2, 2, RATE, block=3)),
    "OfflineSeparator-blind": (
        "room",
        "speech",
        lambda: torchbss.OfflineSeparator(2, 2, RATE, block=3, source_model="blind"),
    ),
    "KalmanNPCA": ("npca", "white", lambda: torchbss.KalmanNPCA(2, 2)),
    "LMSNPCA": ("npca", "white", lambda: npca.LMSNPCA(2, 2, step=0.01)),
    "RLSNPCA": ("npca", "white", lambda: npca.RLSNPCA(2, 2, forgetting=0.999)),
    "NaturalGradientRLS": ("npca", "white", lambda: npca.NaturalGradientRLS(2, 2, forgetting=0.999)),
    "NaturalGradientICA": ("npca", "white", lambda: npca.NaturalGradientICA(2, 2, step=0.003)),
    "EASI": ("npca", "white", lambda: npca.EASI(2, 2, step=0.003)),
    "NonStationaryICA": ("nsica", "white", lambda: torchbss.NonStationaryICA(2, 2, window=2)),
    "NonStationaryICA-particles": ("nsica", "white", lambda: torchbss.NonStationaryICA(2, 2, posterior="particles")),
    "MarginalizedParticleFilter": ("particle", "drifting", lambda: torchbss.MarginalizedParticleFilter(2, 1, lag=2)),
    "StateSpaceDeconvolution": ("statespace", "speech", lambda: torchbss.StateSpaceDeconvolution(2, 2, lr=0.004)),
    "StateSpaceDeconvolution-qam": (
        "statespace",
        "qam",
        lambda: torchbss.StateSpaceDeconvolution(2, 2, density="qam", kalman=True),
    ),
}

# Streams that were paused after a moment of silence. They pin the shapes that the defaults give at a usual rate.
BLANKS = {
    "Separator": lambda: torchbss.Separator(4, 2),
    "Separator-9": lambda: torchbss.Separator(9, 3, 8000, source_model="blind"),
    "OfflineSeparator": lambda: torchbss.OfflineSeparator(3, 2),
    **{
        method: lambda method=method: build_layer(method, Task(3, 2, 16000))
        for method in ("npca", "nsica", "particle", "statespace")
    },
}

# Layers that were pickled whole, with their package.
PICKLED = {name: (package, build) for name, (package, signal, build) in STREAMS.items() if signal != "qam"} | {
    "OfflineSeparator-reference": ("room", lambda: torchbss.OfflineSeparator(3, 2, RATE, block=3, reference=2))
}

# Modules with weights.
MODULES = {
    "Separator": lambda: torchbss.Separator(2, 2, RATE),
    "Separator-blind": lambda: torchbss.Separator(2, 2, RATE, source_model="blind"),
    "OfflineSeparator": lambda: torchbss.OfflineSeparator(2, 2, RATE),
    "KalmanNPCA": lambda: torchbss.KalmanNPCA(2, 2, nonlinearity=nn.PReLU()),
    "NonStationaryICA": lambda: torchbss.NonStationaryICA(2, 2, nn.Parameter(torch.tensor(1e-4))),
    "MarginalizedParticleFilter": lambda: torchbss.MarginalizedParticleFilter(2, 1, learn=["ar_drift", "sensor_noise"]),
    "qam": lambda: torchbss.StateSpaceDeconvolution(2, 2, density="qam"),
    "gamma": lambda: torchbss.StateSpaceDeconvolution(2, 2, state_equation=statespace.GammaFilter(2)),
    "linear": lambda: torchbss.StateSpaceDeconvolution(
        2, 2, state_equation=statespace.LinearStateEquation(0.5 * torch.eye(2), torch.eye(2))
    ),
    "neural": lambda: torchbss.StateSpaceDeconvolution(
        2, 2, state_equation=statespace.NeuralStateEquation(2, 1, 2, hidden=4)
    ),
}

# Output folders, by the flags of `torchbss separate recordings -o FOLDER`.
FOLDERS = {"out-npca": ["--method", "npca"], "out-room": []}


def resumed(layer, rest):
    with torch.no_grad():
        return torch.cat([layer.stream(rest), layer.flush()], -1)


def score(y, sources):
    """The mean SI-SDR in dB of the output `y`, which ends where `sources` do. They may be complex."""

    def ratio(y, s):
        explained = torch.linalg.vecdot(y, s).abs().square() / (y.norm(dim=-1) * s.norm(dim=-1)).square()
        return 10 * (explained / (1 - explained)).log10()

    pairs = ratio(y[:, None], sources[None, :, -y.shape[1] :])
    return max(pairs.diagonal().mean(), pairs.flip(0).diagonal().mean()).item()


def fit(module, speech, epochs, checkpoint=None):
    """One optimiser step an epoch."""
    data = MixingDataModule(speech, sensors=[2], seconds=0.6, sample_rate=RATE, batch_size=1, batches=1)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = Trainer(accelerator="cpu", max_epochs=epochs, limit_val_batches=0, **quiet)
    trainer.fit(module, data, ckpt_path=checkpoint)
    return trainer
