"""The memory of a training pass through `Separator`, in a process that imports little else. `speed.py` runs it.

python recipes/benchmarks/speed_memory.py MICROPHONES SECONDS
"""

import sys

import torch

from torchbss import Separator
from torchbss.benchmark.memory import Peak, resident_bytes


def training_megabytes(sensors: int, seconds: int) -> tuple[float, float]:
    """The peak resident memory in a forward and a backward pass, and how much of it they add. NaN without Linux."""
    torch.set_num_threads(1)
    layer = Separator(sensors, 2).requires_grad_()
    x = torch.randn(sensors, seconds * layer.sample_rate, requires_grad=True)
    layer(x[:, :1000]).sum().backward()
    idle, peak = resident_bytes(), Peak("cpu")
    layer(x).square().sum().backward()
    added = peak.added_bytes() or float("nan")
    return (idle + added) / 1e6, added / 1e6


if __name__ == "__main__":
    print(*training_megabytes(*map(int, sys.argv[1:])))
