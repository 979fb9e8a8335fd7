"""The processor of `torchbss meeting`: one pass to find who spoke when, and one for each talker's track."""

from typing import Any

import numpy as np
import torch

import torchbss
from torchbss.corpus.inputs.given_turns import GivenTurns
from torchbss.corpus.microphones import MeetingCheck
from torchbss.corpus.outputs.layout import track_stems
from torchbss.corpus.outputs.rttm import TURNS_NAME, rttm_lines
from torchbss.corpus.supervisions import Supervision
from torchbss.jobs.batching import Block, Item
from torchbss.jobs.fingerprint import module_digest
from torchbss.jobs.protocol import Processor
from torchbss.methods import finest_difference
from torchbss.turns import Turn, talker_range


class MeetingProcessor(Processor):
    """Takes one recording at a time. With `given` turns it reads that only once."""

    def __init__(
        self,
        talkers: int | tuple[int, int] | None = None,
        given: GivenTurns | None = None,
        reference: int | None = None,
    ) -> None:
        self._talkers, self._given = talkers, given
        self._options: dict[str, Any] = {} if reference is None else {"reference": reference}
        self.passes = 2 if given is None else 1
        self.restart()

    def restart(self) -> None:
        self._digests: dict[tuple[int, int], str] = {}
        self._form: tuple[int, int] | None = None
        self._separator: Any = None
        self._turns: list[Turn] = []
        self._names: list[str] = []

    def requested(self) -> dict[str, Any]:
        talkers = None if self._talkers is None else list(talker_range(self._talkers))
        settings = {"method": "meeting", "talkers": talkers, "turns": "found" if self._given is None else "given"}
        return settings | self._options

    def settings(self, channels: int, sample_rate: int) -> dict[str, Any]:
        if (channels, sample_rate) not in self._digests:
            self._separator_for(channels, sample_rate)
        return self.requested() | {"layer": "MeetingSeparator", "layer_digest": self._digests[channels, sample_rate]}

    def guidance(self, item: Item) -> list[Turn] | None:
        return None if self._given is None else self._given.of(item.recording, item.frames / item.sample_rate)

    def supervisions(self, item: Item) -> list[Supervision]:
        """Each given turn, with the stem of its `track`."""
        if self._given is None:
            return []
        stems = _stems(self.guidance(item) or [])
        turns = self._given.labelled(item.recording, item.frames / item.sample_rate)
        return [turn | {"track": stems.get(speaker)} for speaker, turn in turns]

    def release_keys(self) -> list[str]:
        return ["layer_digest"]

    def new_check(self) -> MeetingCheck:
        # Turns that were given for a silent recording cannot be its own.
        return MeetingCheck(finest_difference("room"), may_be_silent=self._given is None)

    def abandon(self) -> None:
        if self._separator is not None:
            self._separator.reset()

    def step(self, block: Block, device: torch.device) -> list[np.ndarray]:
        [item], [audio] = block.items, torch.from_numpy(block.audio).to(device)
        separator = self._separator_for(item.channels, item.sample_rate)
        if block.is_first and block.passes_left == self.passes - 1:
            separator.to(device).reset()
        if block.passes_left:
            if audio.numel():
                separator.listen(audio)
            return []
        if block.is_first:
            self._turns = separator.found_turns() if self._given is None else self.guidance(item) or []
            self._names = list(separator.guide(self._turns)) if self._turns else []
        if not self._names:
            return []
        tracks = [separator.stream(audio)] if audio.numel() else []
        if block.is_last:
            tracks.append(separator.flush())
        return [torch.cat(tracks, -1).cpu().numpy()]

    def names(self, item: Item) -> list[str]:
        return self._names

    def texts(self, item: Item) -> dict[str, list[str]]:
        stems = _stems(self._turns)
        turns = (turn._replace(speaker=stems[turn.speaker]) for turn in self._turns)
        return {TURNS_NAME: rttm_lines(item.recording.id, turns)}

    def summary(self, item: Item) -> str:
        count, (fewest, _) = len(self._names), talker_range(self._talkers)
        found = f"{'found' if self._given is None else 'given'} {_counted(count, 'talker')}"
        shortfall = f"; --talkers asks for at least {fewest}, but its speech holds no more" if count < fewest else ""
        return f"{found} in {_counted(len(self._turns), 'turn')}{shortfall}"

    def _separator_for(self, channels: int, sample_rate: int) -> Any:
        """The last one is kept, since its weights take time to load."""
        if (channels, sample_rate) != self._form:
            if self._options.get("reference", 0) >= channels:
                raise ValueError(f"it has {channels} channels; choose a --reference from 0 to {channels - 1}")
            try:
                separator = torchbss.MeetingSeparator(channels, sample_rate, talkers=self._talkers, **self._options)
            except ValueError as error:
                # This raises in turn unless fewer channels would do.
                torchbss.MeetingSeparator(2, sample_rate, talkers=self._talkers)
                raise ValueError(f"{error}; pick some with --channels") from error
            self._separator, self._form = separator.eval(), (channels, sample_rate)
            self._digests[self._form] = module_digest(separator)
        return self._separator


def _stems(turns: list[Turn]) -> dict[str, str]:
    """Of each speaker's track. The separator orders the tracks by first turn."""
    names = list(dict.fromkeys(turn.speaker for turn in turns))
    return dict(zip(names, track_stems(names), strict=True))


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
