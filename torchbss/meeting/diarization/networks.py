"""The small networks that judge the sound from a place. torchbss/data/meeting-networks.md says how they were made."""

from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchbss.meeting.diarization.bands import in_bands, log_bands
from torchbss.room.models.weights import load_weights, save_weights

SHIPPED = Path(__file__).parents[2] / "data"
_NEGLIGIBLE = 1e-3  # of the largest weight


class Network(nn.Module):
    """`folder` holds its weights as NAME-network.npz. None leaves them random, for training."""

    name: ClassVar[str]

    def __init__(self, folder: Path | None = SHIPPED) -> None:
        super().__init__()
        with torch.random.fork_rng([], enabled=folder is not None):  # loading must not use up the caller's draws
            self.build()
        if folder is not None:
            load_weights(self.float().state_dict(), folder / f"{self.name}-network.npz", f"{self.name} network")
            self.requires_grad_(False)

    def build(self) -> None:
        raise NotImplementedError

    def save(self, folder: Path) -> None:
        save_weights(self.state_dict(), folder / f"{self.name}-network.npz")


class _Convolutional(Network):
    """Residual convolutions over time: (batch, frames, inputs) -> (batch, frames, outputs)."""

    inputs: ClassVar[int]
    width: ClassVar[int]
    dilations: ClassVar[tuple[int, ...]]
    outputs: ClassVar[int] = 1

    def build(self) -> None:
        self.first = nn.Conv1d(self.inputs, self.width, 3, padding=1)
        self.blocks = nn.ModuleList(nn.Conv1d(self.width, self.width, 3, padding=d, dilation=d) for d in self.dilations)
        self.wide, self.last = nn.Linear(self.width, 2 * self.width), nn.Linear(2 * self.width, self.outputs)

    def forward(self, features: Tensor) -> Tensor:
        x = self.first(features.mT)
        for block in self.blocks:
            x = x + block(x.relu())
        return self.last(self.wide(x.relu().mT).relu())


class ActivityNetwork(_Convolutional):
    """For each frame, the log odds that the talker at a place is within a turn."""

    _BANDS, _SHARE_BANDS = 24, 12
    name, inputs, width, dilations = "activity", _BANDS + 2 * _SHARE_BANDS, 48, (2, 4, 8, 16, 32, 1)

    @classmethod
    def features(cls, shares: Tensor, power: Tensor) -> Tensor:
        """From each place's `shares` (places, frames, bins) of the `power` (frames, bins)."""
        own = shares * power
        of_power = in_bands(own, cls._SHARE_BANDS) / (in_bands(power, cls._SHARE_BANDS) + 1e-12)
        of_bins = in_bands(shares, cls._SHARE_BANDS)
        return torch.cat([log_bands(own, cls._BANDS), 2 * of_power.sqrt() - 1, 2 * of_bins.sqrt() - 1], -1)


class Pooling(_Convolutional):
    inputs = 64

    @classmethod
    def features(cls, power: Tensor) -> Tensor:
        """Log mel powers for every two frames of `power` (batch, frames, bins)."""
        return avg_pool1d(log_bands(power, cls.inputs).mT, 2, ceil_mode=True).mT

    def pooled(self, features: Tensor, weights: Tensor) -> Tensor:
        """The sum (batch, outputs) over time, with `weights` (batch, frames).

        A place is silent most of the time, so only the frames near one that has weight are looked at.
        """
        weights, reach = 2 * avg_pool1d(weights[:, None], 2, ceil_mode=True), 1 + sum(self.dilations)
        near = max_pool1d(weights, 2 * reach + 1, 1, reach)[:, 0] >= _NEGLIGIBLE * weights.amax(-1)
        counts = near.sum(1).tolist()
        if min(counts) == near.shape[1]:
            return (weights @ self(features))[:, 0]
        rows = zip(features, weights, (~near).int().argsort(dim=1, stable=True), counts, strict=True)
        return torch.cat([weight[:, at[:count]] @ self(row[None, at[:count]])[0] for row, weight, at, count in rows])


class VoiceNetwork(Pooling):
    """Its sums point the same way for the same voice."""

    name, width, dilations, outputs = "voice", 128, (1, 2, 3), 64


class SpeechNetwork(Pooling):
    """Its mean is the log odds that a sound is one person's speech."""

    name, width, dilations = "speech", 48, (1, 2, 4)


class _Perceptron(Network):
    inputs: ClassVar[int]
    outputs: ClassVar[int]
    _WIDTH = 32

    def build(self) -> None:
        hidden = nn.Linear(self.inputs, self._WIDTH), nn.Tanh(), nn.Linear(self._WIDTH, self._WIDTH), nn.Tanh()
        self.layers = nn.Sequential(*hidden, nn.Linear(self._WIDTH, self.outputs))

    def forward(self, features: Tensor) -> Tensor:
        return self.layers(features)


class PlaceNetwork(_Perceptron):
    """From `place_features`, scores for what a place holds: one talker, a blend of two who overlap, or noise."""

    TALKER, BLEND, NOISE = range(3)
    name, inputs, outputs = "place", 12, 3

    @staticmethod
    def at_stage(features: Tensor, is_joined: bool) -> Tensor:
        """Before places are joined, one may hold only a talker's vowels or hisses. After that it must hold speech."""
        return pad(features, (0, 1), value=1.0 if is_joined else -1.0)


class PairNetwork(_Perceptron):
    """From `pair_features`, the log odds that two places hold one talker."""

    name, inputs, outputs = "pair", 13, 1


class Networks(nn.Module):
    def __init__(self, folder: Path = SHIPPED) -> None:
        super().__init__()
        self.activity, self.voice, self.speech = ActivityNetwork(folder), VoiceNetwork(folder), SpeechNetwork(folder)
        self.place, self.pair = PlaceNetwork(folder), PairNetwork(folder)
