"""Move one row's state into tiles, run the kernel, and move it back."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np

from torchbss.core.lanes import LANES
from torchbss.particle.kernel.regression import DRIFT
from torchbss.particle.kernel.step import Layout, Row, run
from torchbss.particle.state import Settings


def advance_row(x: np.ndarray, y: np.ndarray, report: np.ndarray, state: Any, settings: Settings) -> None:
    """`state` is one row of a `ParticleState`, as arrays."""
    count, dtype = settings.particles, x.dtype
    padded = -(-count // LANES) * LANES
    head, anchor, path, fit = state.particles
    blocks = [*_blocks(head, settings), *_blocks(anchor, settings), path, fit]
    edges = [0, *accumulate(block.size // count for block in blocks)]
    table = np.concatenate([block.reshape(count, -1) for block in blocks], 1)[np.minimum(np.arange(padded), count - 1)]
    tiles = np.ascontiguousarray(table.reshape(-1, LANES, edges[-1]).mT)
    size, models = settings.window * settings.sources, np.column_stack(state.model)
    row = Row(
        tiles=tiles,
        model=_in_lanes(np.concatenate([model[: DRIFT + n] for model, n in zip(models, settings.sizes, strict=True)])),
        prior=_in_lanes(np.concatenate([block.ravel() for block in _blocks(state.prior, settings)])),
        observed=_in_lanes(state.observed),
        levels=_in_lanes(state.levels),
        log_weights=state.log_weights,
        heard=state.heard,
        gain=state.gain,
        numbers=np.array([state.polarity, state.envelope, state.log_likelihood]),
        counts=np.array([state.position, state.age, state.restarts]),
        spare=np.empty_like(tiles),
        weights=np.zeros(padded, dtype),
        increments=np.empty(padded, dtype),
        ancestors=np.empty(padded, np.int64),
        normals=np.empty(padded * size, dtype),
        uniforms=np.empty(padded, dtype),
        factor=np.empty((size * size + size, LANES), dtype),
        work=np.empty((2 * max(settings.sizes), LANES), dtype),
    )
    run(x, y, report, row, Layout(edges[-3] // 2, *edges[-3:]), settings)
    table = tiles.mT.reshape(padded, -1)[:count]
    for block, start, stop in zip(blocks, edges, edges[1:], strict=False):
        block[:] = table[:, start:stop].reshape(block.shape)
    state.observed.flat, state.levels[:] = row.observed[:, 0], row.levels[:, 0]
    state.polarity[...], state.envelope[...], state.log_likelihood[...] = row.numbers
    state.position[...], state.age[...], state.restarts[...] = row.counts


def _blocks(bank: Any, settings: Settings) -> Iterator[np.ndarray]:
    """Views (particles, ...) of one row's `Bank` in the kernel's order: filter by filter, unpadded."""
    for i, n in enumerate(settings.sizes):
        yield from (bank.mean[:, i, :n], bank.covariance[:, i, :n, :n], bank.scatter[:, i], bank.count[:, i])


def _in_lanes(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, 1).repeat(LANES, 1)
