"""How fast each part of the recursion forgets, which depends on the demixer's age in frames.

What was learned while the outputs were not yet separated misleads. So each rate starts high, falls as
gain / (age + offset), and levels off. After a jump the age is set back, and all of them start again.
"""

import math

import numpy as np
from torch import Tensor

from torchbss.room.settings import CAUSAL, Settings

DEMIXER, TAIL, AGREEMENT, ALIGNMENT, OVERLAP, ANCHOR, USUAL_LEAK = range(7)


def schedules_for(settings: Settings) -> np.ndarray:
    """A column for each part. Its rows are the gain, the offset, the least rate, and the age before which it rests.

    Of `ALIGNMENT` only the last counts.
    """
    period, gain = settings.period, CAUSAL.forgetting_gain
    ages = CAUSAL.aligned_age, CAUSAL.overlap_age, CAUSAL.anchor_age, CAUSAL.leak_age
    aligned, overlapping, anchored, watched = (round(age / period) for age in ages)
    columns = [
        (gain, gain + CAUSAL.forgetting_offset, 1 - settings.keep, 0),
        (CAUSAL.tail_gain, CAUSAL.tail_offset, math.log(settings.growth), 0),
        (CAUSAL.agreement_gain, CAUSAL.agreement_offset, period / CAUSAL.agreement_memory, 0),
        (0, 0, 1, aligned),
        (0, 0, period / CAUSAL.usual_memory, overlapping),
        (1, 1 - anchored, period / CAUSAL.anchor_memory, anchored),
        (1, 1 - watched, period / CAUSAL.usual_memory, 0),
    ]
    return np.array(columns, np.float64).T.copy()


def rates_at(age: Tensor, learning: Tensor, schedules: Tensor) -> tuple[Tensor, ...]:
    """In torch: each part's rate (batch, 1). Where `learning` (batch, parts) is 0 and not 1, so is the rate."""
    gain, offset, least, start = schedules
    return ((gain / (age + offset).clamp(min=1)).clamp(least, learning) * (age >= start)).split(1, -1)
