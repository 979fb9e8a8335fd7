"""The learned source model, and its weights on disk."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchbss.core.precision import parameters_of, weight_dtype
from torchbss.room.kernel.backward.models import LearnedTape
from torchbss.room.kernel.learned import LearnedArrays, learned_arrays, run_learned
from torchbss.room.models.blind import blind_arrays, variance_and_share
from torchbss.room.models.features import BANDS, PAST, describe
from torchbss.room.models.network import BLEND_SPAN, NARROW, WIDE, Network, mask_and_log_variance
from torchbss.room.models.offline_network import OfflineNetwork
from torchbss.room.models.protocol import CompiledTwin, Frame, SourceModel
from torchbss.room.models.weights import load_weights, save_weights

SHIPPED_WEIGHTS = Path(__file__).parents[2] / "data" / "source-model.npz"
SHIPPED_OFFLINE_WEIGHTS = SHIPPED_WEIGHTS.with_name("offline-network.npz")
_FRAMES_AT_ONCE = 64  # bounds the memory of `over_frames`


class Memory(NamedTuple):
    past: Tensor  # (batch, PAST, sources, bins)
    wide: Tensor  # (batch, sources, WIDE)
    narrow: Tensor  # (batch, sources, BANDS, NARROW)


class LearnedSourceModel(SourceModel):
    """A small causal network, the same for every talker, that gives variances and masks.

    Args:
        weights: A file that `save` wrote, by default the one in the package. None leaves all weights zero.
        offline_weights: A file that `OfflineNetwork.save` wrote. That network then replaces the masks in the offline
            post-filter. By default the package's goes with the package's `weights`, and other `weights` have none.
    """

    def __init__(
        self, weights: Path | str | None = SHIPPED_WEIGHTS, *, offline_weights: Path | str | None = None
    ) -> None:
        super().__init__()
        self.network = Network()
        # The exponents of the network's variance, the blind variance and the mask: when settled, and at the start.
        # The network may take unseparated outputs for one talker, and a firm mask would then delete the other's words.
        self.blend = nn.Parameter(torch.tensor([[0.5, 0.2, 0.85], [0.25, 0.6, 0.3]], dtype=weight_dtype()))
        if weights is not None:
            load_weights(self.state_dict(), weights, "source model")
        if offline_weights is None and weights == SHIPPED_WEIGHTS:
            offline_weights = SHIPPED_OFFLINE_WEIGHTS
        self.offline_network = None if offline_weights is None else OfflineNetwork(offline_weights)

    def initial_state(self, like: Tensor, resolution: float) -> Memory:
        batch, sources, bins = like.shape
        shapes = (PAST, sources, bins), (sources, WIDE), (sources, BANDS, NARROW)
        return Memory(*(like.new_zeros(batch, *shape) for shape in shapes))

    def forward(self, frame: Frame, state: Memory) -> tuple[Tensor, Tensor, Memory]:
        variance, mask, state = self._run(_select(frame, None), state)
        return variance[:, 0], mask[:, 0], state

    def over_frames(self, frames: Frame, state: Memory) -> tuple[Tensor, Tensor, Memory]:
        variances, masks = [], []
        for start in range(0, frames.talkers.shape[1], _FRAMES_AT_ONCE):
            variance, mask, state = self._run(_select(frames, slice(start, start + _FRAMES_AT_ONCE)), state)
            variances.append(variance)
            masks.append(mask)
        return torch.cat(variances, 1), torch.cat(masks, 1), state

    def _run(self, frame: Frame, state: Memory) -> tuple[Tensor, Tensor, Memory]:
        features, past = describe(frame, state.past)
        by_time = features.bands.transpose(0, 1), features.start_up.transpose(0, 1)
        coefficients, wide, narrow = self.network(*by_time, state.wide, state.narrow)
        terms = self.network.terms(coefficients.transpose(0, 1), features.contrasts, frame.resolution)
        mask, log_variance = mask_and_log_variance(terms)
        log_blind = variance_and_share(frame)[0].log()
        exponents = self.blend[0].lerp(self.blend[1], (frame.elapsed / -BLEND_SPAN).exp())
        of_network, of_blind, of_mask = exponents.split(1, -1)
        variance = torch.addcmul(of_blind * log_blind, of_network, log_variance + features.anchor).exp()
        return variance, (of_mask * mask.log()).exp(), Memory(past, wide, narrow)

    def compiled_twin(self) -> CompiledTwin:
        """Asked for with every chunk, so this avoids a module's slow attributes, and the offline network."""
        own: Any = self
        weights = [*own._parameters.values(), *parameters_of(own._modules["network"])]
        return CompiledTwin(run_learned, self._arrays, weights, LearnedTape)

    def _arrays(self, memory: Memory, talkers: np.ndarray, resolution: float) -> LearnedArrays:
        return learned_arrays(self.network, self.blend, memory, blind_arrays((), talkers, resolution), resolution)

    def save(self, path: Path | str) -> None:
        """Write the causal network's weights in float16 as a NumPy archive, which holds no code."""
        save_weights(self.state_dict(), path)


def _select(frame: Frame, times: slice | None) -> Frame:
    talkers, tail, mixture, average, elapsed = (field[:, times] for field in frame[:-1])
    return Frame(talkers, tail, mixture, average, elapsed, frame.resolution)
