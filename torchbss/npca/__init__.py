"""Instantaneous mixtures: Kalman nonlinear PCA (Lv, Zhang and Jia), and the rules that its paper compares it with."""

from torchbss.npca.layer import KalmanNPCA
from torchbss.npca.rivals import EASI, LMSNPCA, RLSNPCA, NaturalGradientICA, NaturalGradientRLS

__all__ = ["EASI", "LMSNPCA", "RLSNPCA", "KalmanNPCA", "NaturalGradientICA", "NaturalGradientRLS"]
