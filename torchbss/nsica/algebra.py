"""Small batched matrix operations that never synchronise."""

import torch
from torch import Tensor

from torchbss.nsica.settings import LEAST_VARIANCE, LOADING


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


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
