"""The run loop: read a block, step the processor, write what it gave. Lightning's Trainer calls the same parts."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchbss.core.memory import free_bytes, is_out_of_memory, make_room
from torchbss.core.precision import float32_by_default, full_precision
from torchbss.jobs.batching import BLOCK_SECONDS, Block, Item, alike, read_blocks
from torchbss.jobs.protocol import Processor

_SHARE_OF_FREE = 0.8  # the rest is for the libraries' own needs, and the gaps between tensors
_PUT_BACK = "its batch ran out of memory, so it comes again from its start"


class Separated(NamedTuple):
    """What a block gave: for each of `items`, the next (sources, time) of its tracks, which may be no samples."""

    items: list[Item]
    tracks: list[np.ndarray]
    is_last: bool


def run(
    processor: Processor, blocks: Generator[Block], write: Callable[[Block, Separated], None], device: torch.device
) -> None:
    with closing(blocks):
        for block in blocks:
            write(block, step(processor, block, device))


def blocks_for(
    processor: Processor,
    items: Sequence[Item],
    device: torch.device,
    size: int | None,
    seconds: float = BLOCK_SECONDS,
    processes: int = 1,
) -> Generator[Block]:
    """Without a `size`, batches suit the free memory, which on the CPU is shared by this machine's `processes`."""
    free = None if size else free_bytes(device)
    budget = None if free is None else _SHARE_OF_FREE * free / (processes if device.type == "cpu" else 1)
    for group in alike(items):
        rows = size or processor.batch_size(group[0], device, seconds, budget)
        yield from read_blocks(group, rows, seconds, processor.new_check, processor.passes)


@torch.no_grad()
def step(processor: Processor, block: Block, device: torch.device) -> Separated:
    """`processor.step`, with each row cut to its recording's length. One whose result is broken gets its `error`."""
    attempt, tracks = block.attempt, [np.zeros((processor.sources or 0, 0), np.float32)] * len(block.items)
    if not (block.closes or attempt.put_back or all(item.error for item in block.items)):
        tracks = _tracks(processor, block, device) or tracks
    if attempt.put_back:
        # Whoever gathers predictions must drop these recordings' pieces so far, as for any that fails.
        items = [replace(item, error=_PUT_BACK) if item in attempt.put_back else item for item in block.items]
        return Separated(items, tracks, block.closes)

    for row, item in enumerate(() if block.passes_left else block.items):
        item.owed += block.lengths[row]
        tracks[row] = tracks[row][:, : item.owed]
        item.owed -= tracks[row].shape[1]
        if not np.isfinite(tracks[row]).all():
            item.fail("cannot be separated: the result is not finite; check the recording's level and format")
        if block.is_last and item.owed and len(tracks[row]):
            item.fail(f"cannot be separated: the layer held back {item.owed} samples; please report this bug")
    return Separated(block.items, tracks, block.closes)


def _tracks(processor: Processor, block: Block, device: torch.device) -> list[np.ndarray]:
    """None at all if the step fails."""
    try:
        with float32_by_default(), full_precision(device):
            return list(processor.step(block, device))
    except ValueError as error:
        for item in block.items:
            item.blame("cannot be separated", error)
        return []
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        words = str(error).partition("\n")[0].partition(". ")[0] or type(error).__name__
    processor.abandon()
    make_room(device)
    other = "fewer --devices" if device.type == "cpu" else "--accelerator cpu"
    way_out = f"close other programs, or use fewer --channels, a lower rate or {other}"
    block.attempt.run_out(block.items, f"does not fit in the memory of {device} even alone ({words}); {way_out}")
    return []
