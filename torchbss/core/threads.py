"""Spread the rows of a batch over threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch


def over_rows(work: Callable[[int], object], rows: int, *, worthwhile: bool = True) -> None:
    """Call `work(row)` for each row, on up to `torch.get_num_threads()` threads. `work` should release the GIL.

    The threads live for one call. numba's own pool is not used: depending on its threading layer it aborts
    after a fork (DataLoader workers) or when two Python threads enter it (servers).
    """
    threads = min(rows, torch.get_num_threads()) if worthwhile and rows > 1 else 1
    if threads == 1:
        for row in range(rows):
            work(row)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(rows)))
