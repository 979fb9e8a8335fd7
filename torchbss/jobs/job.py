"""One run over a corpus: what is left to do, the tracks as they come, and the manifest."""

import json
import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torchbss import __version__
from torchbss.core.checks import one_of
from torchbss.corpus import Corpus, Recording, TrackWriter
from torchbss.corpus.inputs.loading import corpus_label
from torchbss.corpus.outputs.atomic import locked, write_lines
from torchbss.corpus.outputs.exports import EXPORTS
from torchbss.corpus.outputs.layout import assign_folders, track_stems
from torchbss.corpus.outputs.manifest import recorded_settings, update_manifest
from torchbss.corpus.outputs.results import REPORT_NAME, read_result
from torchbss.corpus.outputs.stamps import make_stamp
from torchbss.corpus.outputs.writing import remove_abandoned
from torchbss.jobs import loop
from torchbss.jobs.batching import Block, Item, share
from torchbss.jobs.console import complain, say
from torchbss.jobs.exporting import export
from torchbss.jobs.plan import inspect, is_read_alike, survey
from torchbss.jobs.protocol import Processor
from torchbss.jobs.ranks import Ranks


@dataclass(frozen=True)
class Destination:
    """Where and how results are written. The fields are the command's options."""

    output: Path
    report: bool = False
    pcm16: bool = False
    export: tuple[str, ...] = ()
    refresh: bool = False

    def __post_init__(self) -> None:
        for toolkit in self.export:
            one_of("export", toolkit, EXPORTS)


class Job:
    """Every process calls `start`, then `write` with each result of its share, then `finish`, or else `abort`.

    Making a job changes nothing on disk, and raises ValueError if its output would do harm.
    """

    def __init__(self, corpus: Corpus, processor: Processor, destination: Destination) -> None:
        self.corpus, self.processor, self.destination = corpus, processor, destination
        folders = assign_folders(corpus, destination.output, destination.export)
        self._folders = {recording.id: folder for recording, folder in zip(corpus.recordings, folders, strict=True)}
        recorded = recorded_settings(destination.output)
        self._of_other_versions = [settings for settings in recorded if settings.get("torchbss") != __version__]
        self._ranks, self._bar = Ranks(), tqdm(disable=True)
        self._items: list[Item] = []
        self._mine: list[Item] = []
        self._skipped = 0
        self._writers: dict[Item, TrackWriter] = {}
        self._progress: Counter[Item] = Counter()  # of the present batch

    def run(self, accelerator: str, batch_size: int | None = None) -> int:
        """What `Trainer.predict` does on one device, without the wait for Lightning to load. Returns `finish()`."""
        device = torch.device(accelerator)
        try:
            blocks = loop.blocks_for(self.processor, self.start(Ranks()), device, batch_size)
            loop.run(self.processor, blocks, self.write, device)
        except BaseException:
            self.abort()
            raise
        return self.finish()

    def preview(self) -> int:
        """List what `run` would do, and return how many recordings are known to be bad. Runs no manifest's command."""
        for note in self.corpus.notes:
            say(note)
        counts: Counter[str] = Counter()
        seconds = 0.0
        for recording in self.corpus.recordings:
            is_unknown = recording.is_piped and not recording.fault
            item = self._finished(recording) or (Item(recording) if is_unknown else inspect(self.processor, recording))
            action = "skip" if item.done else "fail" if item.error else "separate"
            counts[action] += 1
            duration = item.frames / item.sample_rate if item.sample_rate else recording.duration or 0
            seconds += duration if action == "separate" else 0
            form = f"{item.channels} channels, {item.sample_rate} Hz, {duration:.1f} s" if item.channels else "not run"
            inputs = " + ".join(map(str, recording.sources))
            say(f"{action:8}  {item.error or f'{inputs} ({form}) -> {self._folder(recording)}'}")
        hours = f"{seconds / 3600:.2f} hours"
        say(f"{counts['separate']} to separate ({hours}), {counts['skip']} finished, {counts['fail']} that would fail")
        return counts["fail"]

    def start(self, ranks: Ranks) -> list[Item]:
        """This process's share of what is left to do."""
        self._ranks = ranks
        self.processor.restart()
        self._items = survey(self.corpus, self._look, ranks)
        self._skipped = sum(item.done for item in self._items)
        if ranks.rank == 0:
            # From here on, an earlier manifest would vouch for tracks that are being replaced.
            with suppress(OSError):  # `finish` tries again, and says why it cannot
                self._write_manifest()
        self._mine = share(self._items, ranks.rank, ranks.size)
        self._bar = tqdm(
            total=self.processor.passes * sum(item.frames for item in self._mine),
            bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
            leave=False,
            disable=True if ranks.rank else None,
        )
        return self._mine

    def write(self, block: Block, separated: loop.Separated) -> None:
        for item, samples, length in zip(block.items, separated.tracks, block.lengths, strict=True):
            if item in block.attempt.put_back:
                self._discard(item)
                self._bar.update(-self._progress.pop(item, 0))
                continue
            self._progress[item] += length
            self._bar.update(length)
            try:
                with item.failing("cannot be written"):
                    if not item.error:
                        # Taken in the first pass, so that an input which changes before the last makes it stale.
                        item.stamp = item.stamp or self._stamp(item, self._settings(item))
                        if not block.passes_left:
                            self._append(item, samples, separated.is_last)
            except OSError as error:
                way_out = "free some space or choose another folder"
                item.fail(f"cannot write to {self._folder(item.recording)} ({error.strerror or error}); {way_out}")
            if item.error:
                self._discard(item)
                if separated.is_last:
                    complain(item.error)
        if separated.is_last:
            self._progress.clear()

    def finish(self) -> int:
        """Write the manifest once all processes are done, and return how many things went wrong."""
        self._bar.close()
        worked = {item.recording.id: item for item in self._ranks.gather(self._mine)}
        self._items = [worked.get(item.recording.id, item) for item in self._items]
        failures = sum(not item.done for item in self._items)
        if self._ranks.rank == 0:
            try:
                self._write_manifest()
            except (OSError, ValueError) as error:
                complain(f"{self.destination.output}: cannot write the manifests ({error}); free some space and rerun")
                failures += 1
            else:
                failures += export(self.destination.output, self.destination.export, self.destination.pcm16)
            self._summarise()
        return failures

    def abort(self) -> None:
        """Remove what is half-written."""
        for item in list(self._writers):
            self._discard(item)
        self._bar.close()
        if self._items and self._ranks.size == 1:
            with suppress(OSError, ValueError):
                self._write_manifest()

    def tidy(self) -> None:
        """Remove what killed processes left half-written."""
        for folder in self._folders.values():
            remove_abandoned(self.destination.output / folder)

    def _folder(self, recording: Recording) -> Path:
        return self.destination.output / self._folders[recording.id]

    def _look(self, recording: Recording) -> Item:
        remove_abandoned(self._folder(recording))
        return self._finished(recording) or inspect(self.processor, recording)

    def _finished(self, recording: Recording) -> Item | None:
        """The recording as its result describes it, unless that is missing or stale."""
        folder = self._folder(recording)
        if recording.fault or (self.destination.report and not (folder / REPORT_NAME).is_file()):
            return None
        with suppress(ValueError):  # there is no whole result, or the processor does not take its form now
            header, tracks = read_result(folder, self.processor.sources)
            item = Item(recording, header.channels, header.sample_rate, header.frames, done=True, tracks=tracks)
            now = self._settings(item)
            if header.stamp == self._stamp(item, now):
                return item if is_read_alike(item) else None
            # Another version's result counts if that was asked for the same. Its own layers and weights may differ.
            passed_over = dict.fromkeys(["torchbss", *self.processor.release_keys()])
            former = now | self.processor.former_settings(item.channels, item.sample_rate)
            alike = [json.loads(json.dumps(settings)) | passed_over for settings in (now, former)]
            for earlier in () if self.destination.refresh else self._of_other_versions:
                if earlier | passed_over in alike and header.stamp == self._stamp(item, earlier):
                    item.earlier = earlier
                    return item if is_read_alike(item) else None
        return None

    def _settings(self, item: Item) -> dict[str, Any]:
        own = self.processor.requested() if item.error else self.processor.settings(item.channels, item.sample_rate)
        return {"torchbss": __version__, **own, "pcm16": self.destination.pcm16}

    def _stamp(self, item: Item, settings: dict[str, Any]) -> str:
        guidance = self.processor.guidance(item)
        return make_stamp(item.recording, item.channels, settings | ({} if guidance is None else {"given": guidance}))

    def _append(self, item: Item, samples: np.ndarray, is_last: bool) -> None:
        if item not in self._writers:
            tracks = self.processor.sources or [f"{stem}.wav" for stem in track_stems(self.processor.names(item))]
            form = self._folder(item.recording), tracks, item.sample_rate, item.frames
            self._writers[item] = TrackWriter(*form, comment=item.stamp, pcm16=self.destination.pcm16).open()
        writer = self._writers[item]
        if samples.shape[1]:
            writer.write(samples)
        if is_last:
            paths = writer.finish()
            for name, lines in () if self.processor.sources else self.processor.texts(item).items():
                write_lines(writer.staging / name, lines)
            if self.destination.report:
                from torchbss.evaluate.report import write_report  # matplotlib is slow to load

                write_report(writer.staging / REPORT_NAME, item.recording, paths)
            self._writers.pop(item).publish()
            item.frames, item.tracks, item.done = writer.frames, [path.name for path in paths], True
            if not paths:
                complain(f"{item.recording}: no talker was found, so there is no track")
            elif summary := self.processor.summary(item):
                say(f"{item.recording}: {summary}")

    def _discard(self, item: Item) -> None:
        if item in self._writers:
            self._writers.pop(item).discard()

    def _write_manifest(self) -> None:
        output, corpus = self.destination.output, corpus_label(self.corpus.selection)
        output.mkdir(parents=True, exist_ok=True)
        with locked(output):
            update_manifest(output, corpus, set(self._folders.values()), map(self._entry, self._items))

    def _entry(self, item: Item) -> dict[str, Any]:
        recording, folder = item.recording, self._folders[item.recording.id]
        supervisions = self.processor.supervisions(item) if item.done else []
        return {
            "id": recording.id,
            "status": "done" if item.done else "failed" if item.error else "pending",
            "error": item.error,
            "folder": folder,
            "tracks": [f"{folder}/{name}" for name in item.tracks],
            "sample_rate": item.sample_rate or None,
            "samples": item.frames if item.sample_rate else None,
            "inputs": [os.path.abspath(s) if isinstance(s, str) else str(s) for s in recording.sources],
            "channels": recording.channels or list(range(item.channels)),
            "start": recording.start,
            "settings": item.earlier or self._settings(item),
            **({"supervisions": supervisions} if supervisions else {}),
        }

    def _summarise(self) -> None:
        done, total = sum(item.done for item in self._items), len(self._items)
        if done:
            where = self._folder(self._items[0].recording) if total == 1 else self.destination.output
            earlier = f" ({self._skipped} in an earlier run)" if self._skipped else ""
            say(f"Separated {done} of {total} recording{'s' if total > 1 else ''} into {where}{earlier}")
        if versions := Counter(str(item.earlier.get("torchbss")) for item in self._items if item.earlier):
            kept = f"Kept the tracks of {versions.total()} from torchbss {' and '.join(versions)}"
            say(f"{kept}; --refresh makes them anew with {__version__}")
