"""Move one row's state into tiles, run the kernel, and move it back."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np

from torchbss.core.lanes import LANES
from torchbss.particle.kernel.step import Layout, Row, run
from torchbss.particle.state import ParticleState, Settings


def advance_row(x: np.ndarray, y: np.ndarray, report: np.ndarray, state: Any, settings: Settings) -> None:
    """`state` is one row of a `ParticleState`, as arrays."""
    count, dtype = settings.particles, x.dtype
    padded = -(-count // LANES) * LANES
    blocks = list(_blocks(state, count))
    edges = [0, *accumulate(block.shape[1] for block in blocks)]
    table = np.concatenate(blocks, 1)[np.minimum(np.arange(padded), count - 1)]
    tiles = np.ascontiguousarray(table.reshape(-1, LANES, edges[-1]).mT)
    size = settings.window * settings.sources
    row = Row(
        tiles=tiles,
        model=_in_lanes(np.concatenate([np.column_stack(model).ravel() for model in state.models])),
        observed=_in_lanes(state.observed),
        levels=_in_lanes(state.levels),
        log_weights=state.log_weights,
        heard=state.heard,
        polarity=state.polarity[None],
        position=state.position[None],
        log_likelihood=state.log_likelihood[None],
        spare=np.empty_like(tiles),
        weights=np.zeros(padded, dtype),
        increments=np.empty(padded, dtype),
        ancestors=np.empty(padded, np.int64),
        normals=np.empty(padded * size, dtype),
        uniforms=np.empty(padded, dtype),
        factor=np.empty((size * size + size, LANES), dtype),
        work=np.empty((2 * max(settings.ar_order, settings.taps * settings.sources), LANES), dtype),
    )
    run(x, y, report, row, Layout(edges[-3] // 2, *edges[-3:]), settings)
    table = tiles.mT.reshape(padded, -1)[:count]
    for block, start, stop in zip(blocks, edges, edges[1:], strict=False):
        block[:] = table[:, start:stop]
    state.observed.flat, state.levels[:] = row.observed[:, 0], row.levels[:, 0]


def _blocks(state: ParticleState, count: int) -> Iterator[Any]:
    """Views (particles, fields) of all that a particle holds, in the kernel's order: filter by filter."""
    head, anchor, path, fit = state.particles
    for bank in (*head, *anchor):
        for index in range(bank.mean.shape[1]):
            yield from (field[:, index].reshape(count, -1) for field in bank)
    yield path.reshape(count, -1)
    yield fit


def _in_lanes(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, 1).repeat(LANES, 1)
