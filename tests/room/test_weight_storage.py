"""In a long call the kernel reads the large layers from a copy in float16, and in a short one from the weights."""

import pytest
import torch

from torchbss import Separator


@pytest.mark.parametrize("factor", [2.0, 1.0003], ids=["fits float16", "does not"])
@torch.no_grad()
def test_long_chunks_equal_short_ones_before_and_after_a_change_of_weights(mixture, factor):
    results = []
    for chunk in 16384, 256:
        layer, outputs = Separator(2, 2, backend="numba"), []
        for part in mixture[:2, :32768].chunk(2, -1):
            outputs += map(layer.stream, part.split(chunk, -1))
            layer.source_model.network.context.weight.data *= factor
        results.append(torch.cat(outputs, -1))
    assert torch.equal(*results)
