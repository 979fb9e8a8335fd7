"""Marginalized particle filtering of AR sources behind unknown, changing FIR channels."""

from torchbss.particle.layer import MarginalizedParticleFilter
from torchbss.particle.posterior import Posterior
from torchbss.particle.prior import Prior

__all__ = ["MarginalizedParticleFilter", "Posterior", "Prior"]
