"""What the shipped source models keep of each frame, for their gradient."""

from typing import Any, Protocol

import numpy as np

from torchbss.core.jit.lanes import aligned
from torchbss.room.kernel.backward.blind import blind_backward
from torchbss.room.kernel.backward.calls import bound, zeros_like
from torchbss.room.kernel.backward.learned import learned_backward
from torchbss.room.kernel.backward.learned_network import FEATURES_ROOM, GIVEN, TAKEN, transposed
from torchbss.room.kernel.blind import BlindArrays, blind
from torchbss.room.kernel.learned import LearnedArrays, learned
from torchbss.room.kernel.learned_network import SIZES, Activations, weights_from


class ModelTape(Protocol):
    """It is built from the model's `arrays`, the bar of its state, and a number of frames."""

    def forward(self, t: int, powers: np.ndarray, elapsed: float, results: np.ndarray) -> None: ...

    def backward(
        self, t: int, powers: np.ndarray, elapsed: float, results_bar: np.ndarray, powers_bar: np.ndarray
    ) -> None: ...

    def rewind(self, weights: list[np.ndarray]) -> None:
        """Before a run of frames, take on the values of `CompiledTwin.weights`."""

    def weights_bar(self, frames: list[int]) -> list[np.ndarray]:
        """What these frames add to the gradient of each weight, once `backward` has been through them."""


class BlindTape:
    def __init__(self, arrays: BlindArrays, state_bar: Any, frames: int) -> None:
        self._frames = [arrays._replace(whitened=zeros_like(arrays.whitened)) for _ in range(frames)]
        self._room, self._forward, self._backward = zeros_like(arrays.whitened), bound(blind), bound(blind_backward)

    def forward(self, t: int, powers: np.ndarray, elapsed: float, results: np.ndarray) -> None:
        self._forward(powers, elapsed, self._frames[t], results)

    def backward(
        self, t: int, powers: np.ndarray, elapsed: float, results_bar: np.ndarray, powers_bar: np.ndarray
    ) -> None:
        self._backward(powers, elapsed, self._frames[t], results_bar, self._room, powers_bar)

    def rewind(self, weights: list[np.ndarray]) -> None:
        pass

    def weights_bar(self, frames: list[int]) -> list[np.ndarray]:
        return []


class LearnedTape:
    """Activations and their bars are stacked by frame, so that each weight's gradient is one matrix product."""

    def __init__(self, arrays: LearnedArrays, state_bar: Any, frames: int) -> None:
        def own_rows(arrays: LearnedArrays) -> LearnedArrays:
            rows: dict[str, Any] = {
                name: zeros_like(getattr(arrays, name)) for name in ("by_talker", "shared", "levels")
            }
            return arrays._replace(blind=arrays.blind._replace(whitened=zeros_like(arrays.blind.whitened)), **rows)

        def stacked(sizes: Activations) -> Activations:
            return Activations(*(aligned(arrays.blend.dtype, frames, len(arrays.levels) * size) for size in sizes))

        weights = weights_from(map(zeros_like, arrays.weights.matrices), map(zeros_like, arrays.weights.biases))
        self._model = arrays._replace(weights=weights, blend=zeros_like(arrays.blend))
        self._bar = own_rows(arrays)._replace(
            weights=transposed(weights), blend=zeros_like(arrays.blend), memory=state_bar
        )
        self._values, self._bars = stacked(SIZES), stacked(SIZES._replace(features=FEATURES_ROOM))
        self._frames = [
            own_rows(self._model)._replace(activations=Activations(*each)) for each in zip(*self._values, strict=True)
        ]
        self._frame_bars = [
            self._bar._replace(activations=Activations(*each)) for each in zip(*self._bars, strict=True)
        ]
        self._forward, self._backward = bound(learned), bound(learned_backward)

    def forward(self, t: int, powers: np.ndarray, elapsed: float, results: np.ndarray) -> None:
        self._forward(powers, elapsed, self._frames[t], results)

    def backward(
        self, t: int, powers: np.ndarray, elapsed: float, results_bar: np.ndarray, powers_bar: np.ndarray
    ) -> None:
        self._backward(powers, elapsed, self._frames[t], results_bar, self._frame_bars[t], powers_bar)

    def rewind(self, weights: list[np.ndarray]) -> None:
        self._model.blend[...], self._bar.blend[...] = weights[0], 0
        for layer, (matrix, bias) in enumerate(zip(weights[1::2], weights[2::2], strict=True)):
            self._model.weights.matrices[layer][...], self._model.weights.biases[layer][...] = matrix, bias
            self._bar.weights.matrices[layer][:, : len(matrix)] = matrix.T

    def weights_bar(self, frames: list[int]) -> list[np.ndarray]:
        index: Any = slice(len(frames)) if frames == list(range(len(frames))) else frames  # a slice makes no copy
        bars = [self._bar.blend.copy()]
        for matrix, taken, given in zip(self._model.weights.matrices, TAKEN, GIVEN, strict=True):
            x = getattr(self._values, taken)[index].reshape(-1, matrix.shape[0])
            y_bar = getattr(self._bars, given)[index].reshape(-1, matrix.shape[1])
            bars += [x.T @ y_bar, np.ones(len(y_bar), y_bar.dtype) @ y_bar]
        return bars
