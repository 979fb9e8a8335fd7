"""What the filter carries from sample to sample, and the numbers that both backends share.

Series of samples run newest first, and count only samples that were not digital silence.
"""

from typing import NamedTuple

import torch
from torch import Tensor

SILENCE = 1e-28  # a sample with less power is digital silence
LEVEL_MEMORY = 2**15  # samples
LOADING = 1e-6  # relative, on the diagonal of a proposal's precision: it outweighs rounding in float32
PROPOSAL_STREAM, RESAMPLING_STREAM, MOVE_STREAM = range(3)


class Settings(NamedTuple):
    sensors: int
    sources: int
    ar_order: int
    taps: int
    particles: int
    lag: int
    move: int
    threshold: float
    seed: int

    @property
    def window(self) -> int:
        """How many samples the anchor filters are behind."""
        return max(self.move, 1)

    @property
    def depth(self) -> int:
        """How many samples of each source a particle holds."""
        return max(self.window + max(self.ar_order, self.taps - 1), self.lag + 1)


class Model(NamedTuple):
    """The hyperparameters of regressions z = tᵀθ + noise, whose coefficients move as θ ← decay θ + drift.

    There is one regression for each source (θ = a) or for each sensor (θ = h). Shapes are (batch, regressions).
    """

    decay: Tensor
    noise: Tensor  # the prior's mode of the noise variance is `noise` + `share` × the input's level
    share: Tensor
    pliancy: Tensor  # 1 / (2 (α + 1)) of the inverse gamma prior; 0 for a known variance
    keep: Tensor  # the part of the evidence on the variance that outlives a sample
    drift: Tensor  # (batch, regressions, n): variances


class Bank(NamedTuple):
    """Every particle's Kalman filters for one `Model`. They are independent, so only diagonal blocks are kept."""

    mean: Tensor  # (batch, particles, regressions, n)
    covariance: Tensor  # (batch, particles, regressions, n, n)
    scatter: Tensor  # (batch, particles, regressions): the sum of the expected squared noise
    count: Tensor  # (batch, particles, regressions): the number of terms in that sum


class Filters(NamedTuple):
    ar: Bank  # n = ar_order
    channel: Bank  # n = taps × sources, in that order


class Particles(NamedTuple):
    head: Filters  # given the whole path
    anchor: Filters  # given the path before the window, from where a move runs them again
    path: Tensor  # (batch, particles, depth, sources)
    fit: Tensor  # (batch, particles, window): log p(s, y | the past) of each sample


class Models(NamedTuple):
    ar: Model
    channel: Model


class ParticleState(NamedTuple):
    particles: Particles
    models: Models
    log_weights: Tensor  # (batch, particles), normalised
    observed: Tensor  # (batch, window, sensors)
    levels: Tensor  # (batch, window): the input's running mean power
    heard: Tensor  # (batch, lag + 1): whether each of the last inputs was more than silence
    polarity: Tensor  # (batch,): the sign of the first sample's peak. It multiplies the draws, so that -x gives -y
    position: Tensor  # (batch,): samples heard
    log_likelihood: Tensor  # (batch,)


def initial_state(like: Tensor, settings: Settings, filters: Filters, models: Models) -> ParticleState:
    batch, count = len(like), settings.particles
    path = like.new_zeros(batch, count, settings.depth, settings.sources)
    return ParticleState(
        particles=Particles(filters, filters, path, like.new_zeros(batch, count, settings.window)),
        models=models,
        log_weights=like.new_zeros(batch, count).log_softmax(-1),
        observed=like.new_zeros(batch, settings.window, settings.sensors),
        levels=like.new_ones(batch, settings.window),
        heard=like.new_zeros(batch, settings.lag + 1, dtype=torch.int64),
        polarity=like.new_ones(batch),
        position=like.new_zeros(batch, dtype=torch.int64),
        log_likelihood=like.new_zeros(batch),
    )
