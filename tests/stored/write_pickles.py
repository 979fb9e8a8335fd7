"""Write this version's layers as `torch.save(layer)` does, to VERSION.pickles.xz in this folder.

python tests/stored/write_pickles.py
"""

import io
import lzma
import sys
from pathlib import Path

import torch
from stored_cases import PICKLED

import torchbss


@torch.no_grad()
def pickled(layer):
    """Paused after a moment. Large weights become a pattern, which compresses well."""
    for weight in (*layer.parameters(), *layer.buffers()):
        if weight.numel() > 200:
            weight.copy_(torch.arange(weight.numel()).view(weight.shape) % 7 - 3).mul_(0.01)
    layer.stream(torch.zeros(layer.sensors, 5))
    file = io.BytesIO()
    torch.save(layer, file)
    return file.getvalue()


def main():
    path = Path(__file__).with_name(f"{torchbss.__version__}.pickles.xz")
    if path.exists():
        sys.exit(f"{path} exists, and a release's files never change; raise the version first")
    layers = {name: pickled(build()) for name, (_, build) in PICKLED.items()}
    with lzma.open(path, "wb") as file:
        torch.save(layers, file)


if __name__ == "__main__":
    main()
