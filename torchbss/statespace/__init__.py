"""Blind deconvolution by a state-space demixer (Zhang, Cichocki and Amari). Equation numbers are the paper's."""

from torchbss.statespace.equations import (
    DelayLine,
    GammaFilter,
    LinearStateEquation,
    NeuralStateEquation,
    StateEquation,
)
from torchbss.statespace.layer import StateSpaceDeconvolution
from torchbss.statespace.optimizer import NaturalGradient
from torchbss.statespace.settings import KalmanNoise
from torchbss.statespace.stability import Stability

__all__ = [
    "DelayLine",
    "GammaFilter",
    "KalmanNoise",
    "LinearStateEquation",
    "NaturalGradient",
    "NeuralStateEquation",
    "Stability",
    "StateEquation",
    "StateSpaceDeconvolution",
]
