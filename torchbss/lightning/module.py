"""Any layer as a LightningModule, for `predict` and `test`."""

import signal
import threading
from typing import Any

from torch import nn

from torchbss.jobs.batching import Block
from torchbss.jobs.engine import Engine
from torchbss.jobs.loop import Separated, step
from torchbss.jobs.protocol import Processor
from torchbss.jobs.ranks import Ranks
from torchbss.jobs.scores import Scorer, means
from torchbss.lightning.base import LayerModule
from torchbss.lightning.data import data_of
from torchbss.methods import DEFAULT_METHOD


class SeparationModule(LayerModule):
    """Separates what a CorpusDataModule reads. `test` logs the mean metrics, and keeps each recording's in `scores`.

    Args:
        layer: A layer of your own, such as a trained one. By default, one of `method` is built to fit each batch.
        method: A name in `torchbss.methods.METHODS`.
        sources: How many people talk. A given `layer` has its own number.
        causal: Use only the past, as a live stream would.
        options: Keywords for the method's layer, such as `source_model`.
        references: For `test`, a path for each talker with {id} in place of the recording's id. By default they are
            looked for where WHAMR! and SMS-WSJ keep them.
    """

    def __init__(
        self,
        layer: nn.Module | None = None,
        *,
        method: str = DEFAULT_METHOD,
        sources: int = 2,
        causal: bool = False,
        options: dict[str, Any] | None = None,
        references: list[str] | None = None,
    ) -> None:
        super().__init__()
        self.layer = layer
        self.engine: Processor = Engine(method, sources, causal, options, layer)
        self.references = references
        self.scores: dict[str, dict[str, float]] = {}

    def predict_step(self, batch: Block) -> Separated:
        return step(self.engine, batch, self.device)

    def on_predict_start(self) -> None:
        self._stop_on_signals()

    def on_test_start(self) -> None:
        self._stop_on_signals()
        self._ranks, self._scorer = Ranks(self.global_rank, self.trainer.world_size), Scorer(self.references)

    def test_step(self, batch: Block) -> None:
        self._scorer.add(batch, step(self.engine, batch, self.device))

    def on_test_epoch_end(self) -> None:
        rows = self._ranks.gather(self._scorer.rows)
        self.scores = {name: scores for name, scores in rows if scores is not None}
        failures = data_of(self.trainer).refused + len(rows) - len(self.scores)
        counts = {"recordings": float(len(self.scores)), "failures": float(failures)}
        # Every process logs the same values, so their mean is that of the recordings however they were shared.
        self.log_dict(means(list(self.scores.values())) | counts, sync_dist=True)

    def _stop_on_signals(self) -> None:
        """Lightning only notes a SIGTERM, and predicts on. It restores the handlers when the run ends."""
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            if self.trainer.world_size > 1:
                # A forked or spawned process learns of its parent's death by SIGINT, which background jobs ignore.
                signal.signal(signal.SIGINT, signal.default_int_handler)
