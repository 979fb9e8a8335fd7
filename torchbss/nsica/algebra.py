"""Small batched matrix operations that never synchronise."""

import torch
from torch import Tensor

from torchbss.core import draws
from torchbss.nsica.model import identity
from torchbss.nsica.settings import LEAST_VARIANCE, LOADING, MIXING_DRAWS, Settings


def cholesky(matrix: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(matrix).L


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, vector[..., None]).result[..., 0]


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def loaded(covariance: Tensor, mean: Tensor) -> Tensor:
    """`covariance` with enough added to its diagonal to outweigh rounding."""
    extra = LOADING * diagonal(covariance).mean(-1) + LEAST_VARIANCE * mean.square().mean(-1)
    return covariance + extra[..., None, None] * identity(mean.shape[-1], mean)


def orthonormal(columns: Tensor) -> Tensor:
    """Modified Gram-Schmidt on columns of about unit length or more. One that adds no direction comes out near zero."""
    basis: list[Tensor] = []
    for column in columns.unbind(-1):
        for unit in basis:
            column = column - unit * (unit * column).sum(-1, keepdim=True)
        basis.append(column * (column.square().sum(-1, keepdim=True) + LEAST_VARIANCE).rsqrt())
    return torch.stack(basis, -1)


def antithetic(seed: int, position: Tensor, rows: int, count: int, dtype: torch.dtype, stream: int) -> Tensor:
    """Normal draws (..., rows, count), whose second half is the negative of the first."""
    half = draws.normal(seed, position, rows * count // 2, dtype, stream).unflatten(-1, (rows, count // 2))
    return torch.cat([half, -half], -1)


def matched_draws(position: Tensor, settings: Settings, dtype: torch.dtype) -> Tensor:
    """Draws (..., size, draws) whose mean is exactly 0 and covariance exactly I, or else Σ would slowly collapse."""
    raw = antithetic(settings.seed, position, settings.sensors * settings.sources, settings.draws, dtype, MIXING_DRAWS)
    return solve_lower(cholesky(raw @ raw.mT / settings.draws), raw)
