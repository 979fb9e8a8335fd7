"""The Kalman filter of the tail predictor, in torch."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def condition_on(factor: Tensor, scale: Tensor, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Bierman's form of P ← P - P x xᴴ P / α, with α = noise + xᴴ P x and P = U diag(d) Uᴴ.

    `factor` is U (..., N, N), unit upper triangular, and `scale` is d (..., N). Each d is only ever multiplied
    by a ratio of positive sums, so P stays positive definite in any precision. Returns U, d, P x and α.
    """
    f = (factor.conj() * x[..., None]).sum(-2)
    v = scale * f
    alphas = torch.cat([noise, (v * f.conj()).real], -1).cumsum(-1)
    before, after = alphas[..., :-1], alphas[..., 1:]
    partial = pad(factor * v[..., None, :], (1, 0)).cumsum(-1)
    factor = factor - partial[..., :-1] * (f.conj() / before)[..., None, :]
    return factor, scale * (before / after), partial[..., -1], alphas[..., -1:]
