"""The conditions (16) under which separated outputs are a stable equilibrium of (11) and (12)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbss.statespace.densities import Score, power
from torchbss.statespace.objective import Demixed
from torchbss.statespace.settings import Settings
from torchbss.statespace.speech import frame_variances

_DIFFERENCE = 1e-5  # of the central differences that give φ', in double precision
_LOG_GAIN_RANGE = 30.0
_SINGULAR = 1e-10


class Stability(NamedTuple):
    """The margins of (16), from the moments (15). Each is positive where its condition holds."""

    scale: Tensor  # (..., sources): mᵢ + 1
    slope: Tensor  # (..., sources): κᵢ
    pairs: Tensor  # (..., sources, sources): κᵢ κⱼ σᵢ² σⱼ² - 1, and infinity on the diagonal
    state: Tensor  # (...): the smallest eigenvalue of E[x xᴴ] over the largest

    @property
    def stable(self) -> Tensor:
        """(...): whether all of them hold."""
        sources = ((self.scale > 0) & (self.slope > 0) & (self.pairs > 0).all(-1)).all(-1)
        return sources & (self.state > _SINGULAR)


def stability(demixed: Demixed, score: Score, settings: Settings) -> Stability:
    """The margins for each row of `demixed`, which has double precision."""
    if settings.speech:  # φ = e / v, where v is the variance of e in its frame
        variances, shares = frame_variances(demixed.y, demixed.sounding, settings)
        variance, slope = (shares * variances).sum(-1), (shares / variances).sum(-1)
        moment = torch.ones_like(slope)
    else:
        y = _at_equilibrium(demixed, score)

        def curvature(along: Tensor | complex) -> Tensor:
            difference = score(y + _DIFFERENCE * along) - score(y - _DIFFERENCE * along)
            return demixed.mean((difference.conj() * along).real) / (2 * _DIFFERENCE)

        variance, moment = demixed.mean(power(y)), curvature(y)
        slope = (curvature(1) + curvature(1j)) / 2 if y.is_complex() else curvature(1)
    product = slope * variance
    pairs = product[:, :, None] * product[:, None] - 1
    pairs.diagonal(0, 1, 2).fill_(torch.inf)
    return Stability(moment + 1, slope, pairs, _conditioning(demixed.x * demixed.sounding))


def _at_equilibrium(demixed: Demixed, score: Score) -> Tensor:
    """Each output at the gain where E[φ(y) ȳ] = 1, as (14) requires. Found by bisection."""
    log_gain, step = demixed.y.real.new_zeros(*demixed.y.shape[:2], 1), _LOG_GAIN_RANGE
    for _ in range(32):
        y, step = demixed.y * log_gain.exp(), step / 2
        log_gain += step * (1 - demixed.mean((score(y) * y.conj()).real)).sign()[..., None]
    return y


def _conditioning(x: Tensor) -> Tensor:
    if not x.shape[1]:
        return x.real.new_ones(len(x))
    eigenvalues = torch.linalg.eigvalsh(x @ x.mH)
    return eigenvalues[:, 0] / eigenvalues[:, -1].clamp(min=torch.finfo(eigenvalues.dtype).tiny)
