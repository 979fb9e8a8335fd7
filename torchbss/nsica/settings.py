"""The constants and options that both backends share. "Power" is the mean squared length of a column of A."""

import math
from typing import NamedTuple

# Shapes are fitted on a geometric grid, since the running means of |s|^r there are sufficient statistics.
SHAPE_COUNT = 16
LOG_LOWEST_SHAPE = math.log(0.4)
LOG_SHAPE_STEP = math.log(16 / 0.4) / (SHAPE_COUNT - 1)
LARGEST_SQUARE = 100.0  # of a source, in those means: one outlier must not outweigh the rest for long
CUSP = 1e-6  # added to s², which rounds the density's peak
LOG_TAIL = math.log(50)  # past this, |s / w|^r grows only with its logarithm, so that outliers cannot overflow
LAPLACE_LIMIT = 0.25  # Laplace's approximation is used while r times the noise in a source stays below this
MAP_STEPS = 8
LEVEL_FLOOR = 1e-6  # of a source's variance, over the mean of all, where they are followed
LARGEST_ONSET = 16.0  # of s², there: a level rises at once to keep it so
DUAL_LOADING = 1e-3

START_ANGLES = 32
START_SHAPE_STRIDE = 3
START_SWEEPS = 3
SUBSPACE_STEPS = 12
START_LOADING = 1e-4
START_VARIANCE = 0.01  # Σ₀, and below the first values of an unknown Q and R, each over the power
START_DRIFT = 2e-3
START_NOISE = 1e-4

DRIFT_RATE = 0.15
OUTSIDE_SHARE = 0.02  # the weight, in learning Q, of moves that leave the span of A
NOISE_RATE = 0.02
# An R that no spare sensor reveals falls by this share a sample while it is above the ceiling. Otherwise one loud
# passage would raise it for good.
NOISE_CEILING, NOISE_RELEASE = 1e-3, 1e-4
LARGEST_RESIDUAL = 10.0
DRIFT_RANGE = (1e-10, 1e-2)  # of an estimated Q, over the power
# These keep every Cholesky factor positive in float32.
NOISE_FLOOR = 1e-5
LOADING = 2e-6
LEAST_VARIANCE = 1e-12

RESAMPLING_THRESHOLD = 0.5
MIXING_DRAWS, SOURCE_DRAWS, RESAMPLING_DRAWS, WINDOW_DRAWS, START_DRAWS = range(5)  # random streams


class Settings(NamedTuple):
    sensors: int
    sources: int
    particles: bool  # whether the posterior is a set of particles
    draws: int
    source_draws: int
    laplace: bool  # with `monte_carlo`: each where it suits
    monte_carlo: bool
    scheme: int
    warmup: int
    window: int
    average: bool
    learn_drift: bool
    learn_noise: bool
    learn_shapes: bool
    refit: int
    shape_rate: float
    level_rate: float  # 0 for sources of constant variance
    gate: float  # the largest ‖A‖ ‖A⁺‖, in Frobenius norms, at which shapes learn
    unit_variance: bool
    seed: int
