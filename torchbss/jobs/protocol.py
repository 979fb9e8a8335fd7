"""What a job asks of whatever turns recordings into tracks."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from torchbss.corpus.microphones import MicrophoneCheck
from torchbss.corpus.supervisions import Supervision
from torchbss.jobs.batching import Block, Item


@runtime_checkable
class Processor(Protocol):
    """Subclass it for the defaults. It is copied to each device's process, so it must pickle.

    A ValueError from a method fails its recording, or in `step` its batch, and the job goes on. If `step` runs out
    of memory, the batch comes again in halves.
    """

    sources: int | None = None  # tracks for each recording, or None if `names` tells
    passes: int = 1  # how often each recording is read

    def requested(self) -> dict[str, Any]:
        """The settings that hold for every recording, as JSON."""

    def settings(self, channels: int, sample_rate: int) -> dict[str, Any]:
        """All that shapes the tracks of such a recording, as JSON. A result made with others is stale."""
        return self.requested()

    def former_settings(self, channels: int, sample_rate: int) -> dict[str, Any]:
        """Those of the `settings` that earlier releases recorded differently, as they would have."""
        return {}

    def guidance(self, item: Item) -> Any:
        """What is given for this recording alone, such as its turns, as JSON. A result made with other is stale."""
        return None

    def supervisions(self, item: Item) -> list[Supervision]:
        """What is known to be spoken in a finished recording, for the exports. It makes no result stale."""
        return list(item.recording.supervisions)

    def release_keys(self) -> list[str]:
        """The settings that come with a release of torchbss. An upgrade that changes only these keeps a result."""
        return []

    def new_check(self) -> MicrophoneCheck:
        """For the microphones of one recording."""

    def batch_size(self, item: Item, device: torch.device, seconds: float, budget: float | None) -> int:
        """How many recordings like `item` go side by side, read `seconds` at a time, within `budget` bytes."""
        return 1

    def restart(self) -> None:
        """Called before each run."""
        return

    def abandon(self) -> None:
        """Let go of the batch, since memory ran out. The next block is the first of a first pass."""
        return

    def step(self, block: Block, device: torch.device) -> Iterable[np.ndarray]:
        """Go on with the batch of `block`. In the last pass, give each row's next (tracks, time).

        Tracks may lag behind the blocks until the last one, but not run ahead. What is past a row's end is dropped.
        """

    def names(self, item: Item) -> Sequence[str]:
        """Of its tracks, which may be none. Asked after the last pass's first step, and only if `sources` is None."""
        return []

    def texts(self, item: Item) -> dict[str, list[str]]:
        """The lines of further files, by name. Asked after the very last step, and only if `sources` is None."""
        return {}

    def summary(self, item: Item) -> str:
        """What to tell the user about it, if anything. Asked once its tracks are written, if it has any."""
        return ""
