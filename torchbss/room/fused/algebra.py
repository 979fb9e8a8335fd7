"""Complex numbers as pairs of blocks, their place in tiles, and small matrices (bins, rows, columns)."""

import triton
import triton.language as tl

from torchbss.room.fused.constants import LEAST_LOADING, LOADING, TILE, Block, Pair


@triton.jit
def this_row() -> Block:
    """In 64 bits, and so is every offset that is worked out from it."""
    return tl.program_id(0).to(tl.int64)


@triton.jit
def these_bins(plan: tl.constexpr) -> Block:
    """A column (bins, 1). All of them exist, since `plan.group` divides their number."""
    return (tl.program_id(1) * plan.group + tl.arange(0, plan.group))[:, None]


@triton.jit
def tiled(field: Block, row: Block, bins: Block, entries: tl.constexpr, plan: tl.constexpr) -> Block:
    """Pointers to the first of each bin's `entries` in a complex `field` that `to_tiles` laid out."""
    return field + (row * plan.bins + bins // TILE * TILE) * (2 * entries) + bins % TILE


@triton.jit
def load(first: Block, entry: Block, mask: Block) -> Pair:
    at = first + entry * (2 * TILE)
    return tl.load(at, mask, 0), tl.load(at + TILE, mask, 0)


@triton.jit
def store(first: Block, entry: Block, value: Pair, mask: Block) -> None:
    at = first + entry * (2 * TILE)
    tl.store(at, value[0], mask)
    tl.store(at + TILE, value[1], mask)


@triton.jit
def load_filters(field: Block, bins: Block, plan: tl.constexpr) -> Pair:
    """W (bins, M, K)"""
    m, k = tl.arange(0, plan.M)[None, :, None], tl.arange(0, plan.K)[None, None, :]
    first = tiled(field, this_row(), bins, plan.sources * plan.sensors, plan)[:, :, None]
    return load(first, k * plan.sensors + m, (m < plan.sensors) & (k < plan.sources))


@triton.jit
def load_hermitian(first: Block, index: Block, plan: tl.constexpr) -> Pair:
    """Matrix `index` of those whose lower triangles follow `first` (bins, 1)."""
    i, j = tl.arange(0, plan.M)[None, :, None], tl.arange(0, plan.M)[None, None, :]
    far = tl.maximum(i, j)
    entry = index * plan.triangle + far * (far + 1) // 2 + tl.minimum(i, j)
    real, imaginary = load(first[:, :, None], entry, far < plan.sensors)
    return real, tl.where(j > i, -imaginary, imaginary)


@triton.jit
def store_hermitian(first: Block, index: Block, matrix: Pair, plan: tl.constexpr) -> None:
    i, j = tl.arange(0, plan.M)[None, :, None], tl.arange(0, plan.M)[None, None, :]
    store(first[:, :, None], index * plan.triangle + i * (i + 1) // 2 + j, matrix, (j <= i) & (i < plan.sensors))


@triton.jit
def lerp(start: Block, end: Block, weight: Block) -> Block:
    return start + weight * (end - start)


@triton.jit
def raised(base: Block, exponent: Block) -> Block:
    return tl.exp(exponent * tl.log(base))


@triton.jit
def at_least(x: Block, floor: Block) -> Block:
    """`tl.maximum` would round a constant to float32, and drop a NaN."""
    return tl.where(x < floor, floor, x)


@triton.jit
def pick(x: Block, chosen: Block, axis: tl.constexpr) -> Block:
    """The one `chosen` entry along `axis`: a block cannot be indexed."""
    return tl.sum(tl.where(chosen, x, 0), axis)


@triton.jit
def power_of(a: Pair) -> Block:
    return a[0] * a[0] + a[1] * a[1]


@triton.jit
def times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@triton.jit
def product(matrix: Pair, vector: Pair) -> Pair:
    """A v"""
    real, imaginary = vector[0][:, None, :], vector[1][:, None, :]
    return tl.sum(matrix[0] * real - matrix[1] * imaginary, 2), tl.sum(matrix[0] * imaginary + matrix[1] * real, 2)


@triton.jit
def adjoint_product(matrix: Pair, vector: Pair) -> Pair:
    """Aᴴ v"""
    real, imaginary = vector[0][:, :, None], vector[1][:, :, None]
    return tl.sum(matrix[0] * real + matrix[1] * imaginary, 1), tl.sum(matrix[0] * imaginary - matrix[1] * real, 1)


@triton.jit
def column_of(matrix: Pair, chosen: Block) -> Pair:
    return tl.sum(tl.where(chosen, matrix[0], 0), 2), tl.sum(tl.where(chosen, matrix[1], 0), 2)


@triton.jit
def with_column(matrix: Pair, chosen: Block, column: Pair) -> Pair:
    return tl.where(chosen, column[0][:, :, None], matrix[0]), tl.where(chosen, column[1][:, :, None], matrix[1])


@triton.jit
def solve_loaded(matrix: Pair, side: Pair, size: tl.constexpr) -> Pair:
    """(V + loading)⁻¹ b for a Hermitian V, by Gauss's elimination, which then needs no exchange of rows.

    In exact arithmetic a pivot is at least the loading. One that rounding has taken lower is raised.
    """
    index = tl.arange(0, side[0].shape[1])[None, :]
    i, j = index[:, :, None], index[:, None, :]
    loading = LOADING * pick(matrix[0], i == j, 2) + LEAST_LOADING
    a, b = (matrix[0] + tl.where(i == j, loading[:, :, None], 0), matrix[1]), side
    for n in range(size):
        # Row n is scaled to a diagonal of 1, and taken from the rows below.
        here, column = index == n, column_of(a, j == n)
        inverse = 1 / pick(tl.maximum(column[0], 0.5 * loading), here, 1)[:, None]
        row = pick(a[0], i == n, 1) * inverse, pick(a[1], i == n, 1) * inverse
        known = pick(b[0], here, 1)[:, None] * inverse, pick(b[1], here, 1)[:, None] * inverse
        row = row[0][:, None, :], row[1][:, None, :]
        from_a, from_b = times((column[0][:, :, None], column[1][:, :, None]), row), times(column, known)
        a = _eliminated(a, from_a, row, i, n)
        b = _eliminated(b, from_b, known, index, n)
    for step in range(1, size):
        last = size - step
        known = pick(b[0], index == last, 1)[:, None], pick(b[1], index == last, 1)[:, None]
        from_b = times(column_of(a, (j == last) & (i < last)), known)
        b = b[0] - from_b[0], b[1] - from_b[1]
    return b


@triton.jit
def _eliminated(x: Pair, taken: Pair, scaled: Pair, i: Block, n: Block) -> Pair:
    below, here = i > n, i == n
    return (
        tl.where(below, x[0] - taken[0], tl.where(here, scaled[0], x[0])),
        tl.where(below, x[1] - taken[1], tl.where(here, scaled[1], x[1])),
    )
