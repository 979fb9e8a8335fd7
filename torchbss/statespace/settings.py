"""The numbers that the torch step and the kernel share."""

from dataclasses import dataclass, fields
from typing import NamedTuple

from torchbss.core.checks import positive

QAM, SUB_GAUSSIAN, SUPER_GAUSSIAN, CUSTOM = range(4)

SILENCE = 1e-30  # the power of a sample that counts as digital silence
LEVEL_MEMORY = 4096  # samples over which the power of white sources is measured
DAMPING = 4.0  # one sample changes the weights by at most 1 / DAMPING of themselves
LARGEST_WEIGHT = 1e3  # the weight on a dead or copied sensor would otherwise grow until it overflows
KNEE = 0.1  # |y|² at which the super-Gaussian score turns from linear to flat

# The speech density. Powers are relative to the input's.
SPEECH_LEVEL_MEMORY = 2.0  # seconds
VARIANCE_MEMORY = 0.01  # seconds
PREDICTOR_ORDER = 4
PREDICTOR_STEP = 0.1
PREDICTOR_FLOOR = 1e-2
VARIANCE_FLOOR = 1e-5
QUIETEST_SENSOR = 1e-6  # weaker sensors are not raised any further
# Steady tones can carry two outputs' weights past the point where they trade talkers, and from there to infinity.
ASTRAY = 10.0  # the energy of their cross filters, multiplied, over that of their own, at which learning starts again
TETHER = 1.0  # in the off-line loss, the weight of the squared change of the weights that the online rule holds


@dataclass(frozen=True)
class KalmanNoise:
    """The variances (22) of the Kalman filter on the state, relative to the input's power.

    Attributes:
        sensor: Noise on u. It reaches the state through ∂F/∂u, which is W in (21).
        state: Noise added to every entry of the state. It stands for the error of F.
        output: v in (18).
    """

    sensor: float = 0.1
    state: float = 0.01
    output: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            positive(f"the {field.name} noise", getattr(self, field.name), or_zero=field.name != "output")


class Settings(NamedTuple):
    score: int  # QAM, SUB_GAUSSIAN, SUPER_GAUSSIAN or CUSTOM
    speech: bool  # learn by the speech density's rule, in place of the score's
    adapt: bool
    safeguards: bool
    lr: float
    min_lr: float
    anneal: float  # samples
    level_rate: float  # 1 / samples
    variance_rate: float  # 1 / samples
    lags: int  # as in StateEquation
    kalman: bool
    sensor_noise: float
    state_noise: float
    output_noise: float
