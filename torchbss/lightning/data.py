"""A corpus as a LightningDataModule."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer

from torchbss.core.checks import positive, whole_number
from torchbss.corpus import Selection, load_corpus
from torchbss.jobs.batching import BLOCK_SECONDS, Block, Item, share
from torchbss.jobs.loop import blocks_for
from torchbss.jobs.plan import inspect, survey
from torchbss.jobs.protocol import Processor
from torchbss.jobs.ranks import Ranks


class CorpusDataModule(LightningDataModule):
    """Gives each process its own share of a corpus for `predict` and `test`, as blocks of batches.

    Args:
        source: An audio file, a folder tree, a Kaldi folder or wav.scp, or a Lhotse or NeMo manifest.
        channels: The microphones to use, counted from 0. By default all.
        group: A regular expression for files of one microphone each, with one group around the microphone's number.
        only: Take only the recordings whose ids match this shell-style pattern.
        allow_commands: Run the shell commands in a manifest.
        join: The files in `source` are the microphones of one recording.
        sync: They are one event, recorded by separate devices, and are aligned.
        sound_tracks: Those of a video to use, counted from 0. By default those with the most microphones.
        batch_size: Recordings side by side on each device. By default as many as suit its free memory. A batch that
            does not fit is halved.
        block_seconds: How much of each recording is read at a time.
    """

    def __init__(
        self,
        source: Path | str,
        *,
        channels: list[int] | None = None,
        group: str | None = None,
        only: str | None = None,
        allow_commands: bool = False,
        join: bool = False,
        sync: bool = False,
        sound_tracks: list[int] | None = None,
        batch_size: int | None = None,
        block_seconds: float = BLOCK_SECONDS,
    ) -> None:
        super().__init__()
        picked = None if channels is None else tuple(channels)
        tracks = tuple(dict.fromkeys(sound_tracks)) if sound_tracks else None
        self.selection = Selection(
            Path(source), picked, group, only, allow_commands, join=join, sync=sync, sound_tracks=tracks
        )
        self.batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
        self.block_seconds = positive("block_seconds", block_seconds)
        # A PredictionWriter sets this for a run, since it knows what is done already.
        self.choose_share: Callable[[Trainer], list[Item]] | None = None
        self.refused = 0

    def setup(self, stage: str) -> None:
        self.choose_share = None

    def predict_dataloader(self) -> Iterator[Block]:
        """No DataLoader: Lightning would give that a sampler, and a batch's blocks must reach one process, in order."""
        assert self.trainer is not None
        items, device = (self.choose_share or self._everything)(self.trainer), self.trainer.strategy.root_device
        processor = processor_of(self.trainer)
        return blocks_for(processor, items, device, self.batch_size, self.block_seconds, self.trainer.num_devices)

    def test_dataloader(self) -> Iterator[Block]:
        return self.predict_dataloader()

    def _everything(self, trainer: Trainer) -> list[Item]:
        processor, ranks = processor_of(trainer), Ranks(trainer.global_rank, trainer.world_size)
        processor.restart()
        items = survey(load_corpus(self.selection), partial(inspect, processor), ranks)
        self.refused = sum(item.error is not None for item in items)
        return share(items, ranks.rank, ranks.size)


def processor_of(trainer: Any) -> Processor:
    if not isinstance(getattr(trainer.lightning_module, "engine", None), Processor):
        raise TypeError(f"the model must be a SeparationModule, got {type(trainer.lightning_module).__name__}")
    return trainer.lightning_module.engine


def data_of(trainer: Any) -> CorpusDataModule:
    if not isinstance(trainer.datamodule, CorpusDataModule):
        raise TypeError("the data must be a CorpusDataModule, passed as datamodule=")
    return trainer.datamodule
