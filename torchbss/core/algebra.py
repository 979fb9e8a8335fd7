"""Small matrices in torch, batched over leading axes. Nothing here makes a GPU wait, so nothing checks for failure."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

MOST_MATRICES = 65_535  # in one call of `torch.linalg`. On ROCm, more come out wrong with no error (pytorch#196745).
WIDEST_SOLVE = 16  # on CUDA, a batch of wider ones waits for the device


def in_bounded_batches(function: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
    """`function` of `matrices` whose leading axes broadcast, called on at most `MOST_MATRICES` at a time."""
    axes = max(each.ndim for each in matrices)  # not `torch.broadcast_shapes`, whose first call imports SymPy
    leading = [max([each.shape[axis] for each in matrices if each.ndim >= -axis]) for axis in range(-axes, -2)]
    if math.prod(leading) <= MOST_MATRICES:
        return function(*matrices)
    pieces = (each.expand(*leading, -1, -1).flatten(0, -3).split(MOST_MATRICES) for each in matrices)
    return torch.cat([function(*piece) for piece in zip(*pieces, strict=True)]).unflatten(0, leading)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def cholesky(matrix: Tensor) -> Tensor:
    return in_bounded_batches(lambda each: torch.linalg.cholesky_ex(each).L, matrix)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    return in_bounded_batches(lambda a, b: torch.linalg.solve_triangular(a, b, upper=False), factor, right)


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    return solve_columns(matrix, vector[..., None])[..., 0]


def solve_columns(matrix: Tensor, right: Tensor, *, left: bool = True) -> Tensor:
    """matrix⁻¹ right, or right matrix⁻¹ if not `left`."""
    return in_bounded_batches(lambda a, b: torch.linalg.solve_ex(a, b, left=left).result, matrix, right)


def solve_definite(matrix: Tensor, right: Tensor) -> Tensor:
    """`solve_columns` for positive definite matrices of any width, by eliminating `WIDEST_SOLVE` unknowns at a time."""
    size = WIDEST_SOLVE
    if (rest := matrix.shape[-1] - size) <= 0:
        return solve_columns(matrix, right)
    others = torch.cat([matrix[..., size:], right], -1)
    first = solve_columns(matrix[..., :size, :size], others[..., :size, :])
    complement = others[..., size:, :] - matrix[..., size:, :size] @ first
    later = solve_definite(complement[..., :rest], complement[..., rest:])
    return torch.cat([first[..., rest:] - first[..., :rest] @ later, later], -2)


def orthonormal(columns: Tensor, floor: float) -> Tensor:
    """Modified Gram-Schmidt. With `floor` added to each squared length, a dependent column comes out near zero."""
    basis: list[Tensor] = []
    for column in columns.unbind(-1):
        for unit in basis:
            column = column - unit * (unit * column).sum(-1, keepdim=True)
        basis.append(column * (column.square().sum(-1, keepdim=True) + floor).rsqrt())
    return torch.stack(basis, -1)


def exchanged(index: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`index` with the values `first` and `second` in each other's places."""
    return torch.where(index == first, second, torch.where(index == second, first, index))


def taken(values: Tensor, index: Tensor, axis: int) -> Tensor:
    """`take_along_dim` for an `index` that is never negative, which saves a launch. Only the index broadcasts."""
    shape = list(values.shape)
    shape[axis] = index.shape[axis]
    return values.gather(axis, index.expand(shape))
