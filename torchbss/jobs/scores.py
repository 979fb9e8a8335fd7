"""Scoring separated recordings against their references, for `Trainer.test`."""

from collections.abc import Sequence
from statistics import fmean

import numpy as np
import torch

from torchbss.corpus import read_audio
from torchbss.corpus.inputs.references import find_references, read_references
from torchbss.evaluate import best_order, sdr, si_sdr
from torchbss.jobs.batching import Block, Item
from torchbss.jobs.console import complain
from torchbss.jobs.loop import Separated

_METRICS = {"sdr": sdr, "si_sdr": si_sdr}


class Scorer:
    """Holds a batch's tracks until it ends. `rows` has an entry for each recording: its scores, or None."""

    def __init__(self, templates: Sequence[str] | None) -> None:
        self._templates = templates
        self._pieces: list[list[np.ndarray]] = []
        self.rows: list[tuple[str, dict[str, float] | None]] = []

    def add(self, block: Block, separated: Separated) -> None:
        self._pieces.append(separated.tracks)
        if not separated.is_last:
            return
        for item, pieces in zip(block.items, zip(*self._pieces, strict=True), strict=True):
            if item in block.attempt.put_back:
                continue
            scores = None
            with item.failing("cannot be scored"):
                scores = None if item.error else self._score(item, np.concatenate(pieces, axis=1))
            if item.error:
                complain(item.error)
            self.rows.append((item.recording.id, scores))
        self._pieces = []

    def _score(self, item: Item, tracks: np.ndarray) -> dict[str, float]:
        """Means over the talkers. The gains are over the first microphone."""
        paths = find_references(item.recording, self._templates)
        references = torch.from_numpy(read_references(item.recording, paths, item.sample_rate, tracks.shape[1]))
        estimates, microphone = torch.from_numpy(tracks), torch.from_numpy(read_audio(item.recording)[0][0])
        estimates = estimates[best_order(estimates, references, sdr).order]
        scores = {}
        for name, metric in _METRICS.items():
            scores[name] = metric(estimates, references).mean().item()
            scores[f"{name}_gain"] = scores[name] - metric(microphone, references).mean().item()
        return scores


def means(scores: Sequence[dict[str, float]]) -> dict[str, float]:
    return {name: fmean(row[name] for row in scores) for name in (scores[0] if scores else ())}
