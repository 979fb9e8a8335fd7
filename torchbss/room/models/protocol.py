"""Source models: from the talkers' power in one frame to their variances and post-filter masks."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchbss.core.precision import Unrounded, in_precision
from torchbss.room.models.offline_network import OfflineNetwork


class Frame(NamedTuple):
    """What a source model sees. Powers are relative to the input's running level, so its scale does not show."""

    talkers: Tensor  # (batch, sources, bins): each output, as its talker's microphone hears it
    tail: Tensor  # (batch, 1, bins): the reverberation that was removed at the loudest of those microphones
    mixture: Tensor  # (batch, 1, bins): the input, as a mean over microphones
    average: Tensor  # (batch, 1, bins): the running mean of `mixture`; above zero
    elapsed: Tensor  # (batch, 1, 1): seconds of sound since the start, or since a talker jumped
    resolution: float  # Hz from bin to bin; bin 0 is at 0 Hz


class CompiledTwin(NamedTuple):
    """A model's `forward` inside a compiled loop over frames, as `kernel/blind.py` has one."""

    loop: Callable[..., None]
    arrays: Callable[[Any, np.ndarray, float], Any]  # its last argument, from one row's state, talkers and resolution
    weights: list[Tensor]  # that those arrays view: they are made again when one of these moves
    tape: Callable[..., Any] | None = None  # builds a `ModelTape`, for the compiled backward pass


class SourceModel(Unrounded):
    """All that the separators know of a `source_model`. Only `forward` is needed. The separator keeps the state."""

    def __init_subclass__(cls, **options: Any) -> None:
        """A shortcut repeats the `forward` of its own class, which a subclass may change. So none is inherited."""
        super().__init_subclass__(**options)
        shortcuts = {"window_masks", "compiled_twin"} | ({"over_frames"} if "forward" in vars(cls) else set())
        for shortcut in shortcuts - vars(cls).keys():
            setattr(cls, shortcut, vars(SourceModel)[shortcut])

    def initial_state(self, like: Tensor, resolution: float) -> Any:
        """A tensor, or a tuple or dict of them, batch first. `like` is zeros in the form of `Frame.talkers`."""
        return ()

    def forward(self, frame: Frame, state: Any) -> tuple[Tensor, Tensor, Any]:
        """Return the variances, the masks and the next state. The first two are shaped like `frame.talkers`.

        Only how a variance changes over time matters: a fixed factor for each bin and talker has no effect.
        """
        raise NotImplementedError

    def over_frames(self, frames: Frame, state: Any) -> tuple[Tensor, Tensor, Any]:
        """`forward` for tensors with a time axis after the batch axis. Override it where that can be done faster."""
        variances, masks = [], []
        for tensors in zip(*(tensor.unbind(1) for tensor in frames[:-1]), strict=True):
            variance, mask, state = self(Frame._make([*tensors, frames.resolution]), state)
            variances.append(variance)
            masks.append(mask)
        return torch.stack(variances, 1), torch.stack(masks, 1), state

    def window_masks(self, frames: Frame) -> Tensor:
        """The masks of `over_frames` from a fresh state, for an offline window. All frames have the same `average`."""
        fresh = self.initial_state(torch.zeros_like(frames.talkers[:, 0]), frames.resolution)
        return in_precision(self, frames.talkers.dtype).over_frames(frames, fresh)[1]

    def window_network(self) -> OfflineNetwork | None:
        """What the offline post-filter uses in place of the masks: the submodule `offline_network`, if there is one."""
        return cast(OfflineNetwork | None, self._modules.get("offline_network"))

    def compiled_twin(self) -> CompiledTwin | None:
        """Without one, the compiled backend calls `forward` between the two halves of each frame."""
        return None
