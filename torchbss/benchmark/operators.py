"""Count what the torch backend dispatches. On a GPU each operator is at least one launch."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not operator.is_view and operator is not torch.ops.aten._unsafe_view.default
        return operator(*args, **kwargs or {})


@torch.no_grad()
def operators_a_step(layer: Any, x: Tensor, hop: int, steps: int = 4) -> float:
    """What one more hop adds to a call of the running stream `layer`, without views. `x` has 3 · `steps` hops."""
    counts = []
    for chunk in x[..., : 3 * steps * hop].split([steps * hop, 2 * steps * hop], -1):
        with _Counter() as counter:
            layer.stream(chunk)
        counts.append(counter.count)
    return (counts[1] - counts[0]) / steps
