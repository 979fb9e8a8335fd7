"""Measures of separation quality, and mixtures to take them on. All are batched."""

from torchbss.evaluate.crosstalk import performance_index
from torchbss.evaluate.instantaneous import mix_moving, random_mixing, rotating_mixing
from torchbss.evaluate.metrics import best_order, sdr, si_sdr

__all__ = ["best_order", "mix_moving", "performance_index", "random_mixing", "rotating_mixing", "sdr", "si_sdr"]
