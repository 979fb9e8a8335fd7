"""Everson and Roberts, "Blind source separation for non-stationary mixing". Equation numbers are the paper's."""

from torchbss.core.densities import GeneralizedExponential
from torchbss.nsica.layer import NonStationaryICA
from torchbss.nsica.static import StaticICA, static_ica
from torchbss.nsica.tracks import Track
from torchbss.nsica.variances import Variances

__all__ = ["GeneralizedExponential", "NonStationaryICA", "StaticICA", "Track", "Variances", "static_ica"]
