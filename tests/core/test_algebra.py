import pytest
import torch

from torchbss.core import algebra


def definite(*shape):
    root = torch.randn(*shape, 2 * shape[-1], dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    return root @ root.mH


@pytest.fixture
def solves(monkeypatch):
    """The shapes of the matrices that reach torch."""
    shapes, solve = [], torch.linalg.solve_ex
    monkeypatch.setattr(torch.linalg, "solve_ex", lambda a, b, left: shapes.append(a.shape) or solve(a, b, left=left))
    return shapes


def test_a_large_batch_is_solved_in_pieces(solves):
    matrices, right = definite(3, 22_000, 2), definite(3, 1, 2)
    torch.testing.assert_close(matrices @ algebra.solve_columns(matrices, right), right.expand_as(matrices))
    assert [shape[0] for shape in solves] == [65_535, 465]


@pytest.mark.parametrize("width", [3, 16, 17, 56])
def test_a_wide_system_is_solved_by_narrow_ones(solves, width):
    matrices = definite(2, width)
    wanted = matrices[..., :3].flip(0)
    torch.testing.assert_close(algebra.solve_definite(matrices, matrices @ wanted), wanted)
    assert max(shape[-1] for shape in solves) == min(width, 16)
