"""A published corpus of meetings, from its audio to DER and cpWER. docs/guide/corpora.md explains it.

    python recipes/datasets/meeting_corpus.py -c recipes/configs/corpora/ami.yaml -c recipes/configs/devices/gpus.yaml \
        --data.root AMI --data.work WORK
    python recipes/datasets/meeting_corpus.py -c recipes/configs/corpora/libricss.yaml --model.turns given \
        --data.root LIBRICSS --data.work WORK --model.export '[lhotse]'

Exit status: 0 if every meeting was scored, 1 if some were not, 2 for a wrong call.
"""

import json
import sys
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal

import numpy as np
import soundfile
from corpora import PublishedCorpus, Session
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.cli import LightningCLI

from torchbss.corpus import Recording, load_corpus, read_manifest
from torchbss.corpus.annotations import Annotation, read_annotations
from torchbss.corpus.inputs.arrays import join_files
from torchbss.corpus.inputs.given_turns import GivenTurns
from torchbss.corpus.outputs.atomic import locked, write_lines
from torchbss.corpus.outputs.layout import assign_folders
from torchbss.evaluate.meetings import check_can_score_words, score_meeting, score_rows
from torchbss.jobs.console import complain, say
from torchbss.jobs.exporting import export
from torchbss.jobs.meetings import MeetingProcessor
from torchbss.jobs.minutes import Minutes
from torchbss.jobs.ranks import Ranks
from torchbss.lightning import CorpusDataModule, PredictionWriter, SeparationModule
from torchbss.lightning.loopback import local_strategy
from torchbss.turns import talker_range

_SHORT_SECONDS = 0.25  # a file that lacks less than this is padded as it is read


class MeetingData(CorpusDataModule):
    """Lists a corpus in WORK/data, and gives each process its share of the meetings.

    Args:
        corpus: Its layout, and the part and microphones to take.
        root: The folder into which it was unpacked. Nothing is written there.
        work: A folder for this run, which all processes can reach.
        only: Take only the meetings whose ids match this shell-style pattern.
        batch_size: Not used, since a device takes one meeting at a time. A file for devices may set it.
    """

    def __init__(self, corpus: PublishedCorpus, root: Path, work: Path, only: str = "*", batch_size: int = 1) -> None:
        super().__init__(work / "data" / "recordings.jsonl")
        self.corpus, self.root, self.work, self.only = corpus, root, work, only
        self.reference, self.output = work / "data" / "supervisions.jsonl", work / "separated"
        self.prepare_data_per_node = False

    def prepare_data(self) -> None:
        if self.work.resolve().is_relative_to(self.root.resolve()):
            raise ValueError(f"{self.work} lies within the corpus; choose a folder outside {self.root}")
        sessions = [one for one in self.corpus.sessions(self.root.absolute()) if fnmatchcase(one.id, self.only)]
        if not sessions:
            raise ValueError(f"{self.root} has no meeting of {self.corpus} that matches {self.only}; choose others")
        self.reference.parent.mkdir(parents=True, exist_ok=True)
        with locked(self.reference.parent):
            write_lines(self.selection.source, (json.dumps(self._recording(session)) for session in sessions))
            write_lines(self.reference, (json.dumps(one) for session in sessions for one in _supervisions(session)))

    def _recording(self, session: Session) -> dict[str, Any]:
        """As NeMo lists it, which needs no header."""
        files = [Recording(file.name, (str(file),)) for file in self._of_one_length(session.files)]
        [joined], _ = join_files(files, session.id)  # some of AMI's files hold their microphone twice
        return {"id": session.id, "audio_filepath": joined.sources, "channel_selector": joined.channels}

    def _of_one_length(self, files: list[Path]) -> Iterator[Path]:
        """For an array that stopped before the others, copies that go on in silence."""
        headers = {file: soundfile.info(file) for file in files}
        longest = max(header.duration for header in headers.values())
        for file, header in headers.items():
            if longest - header.duration < _SHORT_SECONDS:
                yield file
                continue
            copy, frames = self.reference.with_name(file.name).absolute(), round(longest * header.samplerate)
            is_current = copy.is_file() and copy.stat().st_mtime >= file.stat().st_mtime
            if not is_current or soundfile.info(copy).frames != frames:
                say(f"{file} ends {longest - header.duration:.1f} s before the others; padding a copy with silence")
                partial = copy.with_name(f".{copy.name}")
                with soundfile.SoundFile(partial, "w", header.samplerate, header.channels, header.subtype) as sink:
                    for block in soundfile.blocks(file, 1 << 20):
                        sink.write(block)
                    sink.write(np.zeros((frames - header.frames, header.channels), np.int16))
                partial.replace(copy)
            yield copy


def _supervisions(session: Session) -> Iterator[dict[str, Any]]:
    """Each id starts with its speaker, as Kaldi wants."""
    for number, ((speaker, start, end), labels) in enumerate(session.turns):
        name = f"{speaker}--{session.id}-{number:05d}"
        if end <= start:
            complain(f"Left out {name} at {start:.2f} s, which does not end after its start")
            continue
        span = {"start": start, "duration": round(end - start, 6)}
        yield {"id": name, "recording_id": session.id, **span, "speaker": speaker, "language": "English", **labels}


class MeetingModule(SeparationModule):
    """Separates each meeting, transcribes its tracks, and scores the turns and the words.

    Args:
        turns: Whether they are found, or given as the corpus has them.
        talkers: How many talk, if turns are found. By default they are counted.
        recogniser: A Whisper or CTC model's name or folder. Without one, there is no cpWER.
        language: What is spoken. By default Whisper detects it.
        collar: Seconds left out of the DER, on both sides of each true start and end.
        export: Toolkits to list the turns for.
        pcm16: Write 16-bit tracks, as Kaldi's programs need.
    """

    def __init__(
        self,
        turns: Literal["found", "given"] = "found",
        talkers: int | None = None,
        recogniser: str | None = "openai/whisper-base",
        language: str | None = None,
        collar: float = 0.0,
        export: list[Literal["kaldi", "lhotse"]] | None = None,
        pcm16: bool = False,
    ) -> None:
        super().__init__()
        if talkers is not None and turns == "given":
            raise ValueError("given turns already tell who talks; leave out --model.talkers")
        if not collar >= 0:
            raise ValueError(f"--model.collar takes seconds from 0 up, got {collar}")
        self.turns, self.collar, self.toolkits, self.pcm16 = turns, collar, export or [], pcm16
        self.engine, self.minutes = MeetingProcessor(None if talkers is None else talker_range(talkers)), Minutes()
        if recogniser is not None:
            check_can_score_words()
            self.minutes.load(recogniser, language)

    def configure_callbacks(self) -> Callback:
        return PredictionWriter(self.trainer.datamodule.output, pcm16=self.pcm16)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if self.turns == "given":
            self.engine = MeetingProcessor(given=GivenTurns(self.trainer.datamodule.reference))

    def on_predict_end(self) -> None:
        """Lightning calls this after the writer's own."""
        data, ranks = self.trainer.datamodule, Ranks(self.global_rank, self.trainer.world_size)
        ranks.gather([])  # until the first process has written the manifest
        corpus = load_corpus(data.selection)
        meetings = list(zip(assign_folders(corpus, data.output), corpus.recordings, strict=True))
        self.minutes.device = str(self.device)
        mine = meetings[ranks.rank :: ranks.size]
        failed = ranks.gather([one.id for folder, one in mine if self.minutes.add_to(data.output, {folder: one})])
        if ranks.rank == 0:
            failures = export(data.output, self.toolkits, self.pcm16)
            failures += self._score(data, {one.id: folder for folder, one in meetings}, failed)
            self.trainer.callback_metrics["failures"] += failures

    def _score(self, data: MeetingData, folders: dict[str, str], untranscribed: list[str]) -> int:
        """Print the scores, write them to WORK/scores.json, and return how many meetings have none."""
        whole = {entry["id"] for entry in read_manifest(data.output) if entry["status"] == "done"} - {*untranscribed}
        truth, scores = read_annotations(data.reference), {}
        for name in filter(whole.__contains__, folders):
            try:
                if name not in truth:
                    raise ValueError("the corpus gives it no turns; add its annotations")
                [found], true = read_annotations(data.output / folders[name]).values(), truth[name]
                if not data.corpus.is_annotated_from_start:
                    found = _after(found, min(turn.start for turn in true.turns))
                words = None if self.minutes.recogniser is None else found.segments
                scores[name] = score_meeting(found.turns, true.turns, words, true.segments, self.collar)
            except ValueError as error:
                complain(f"{name}: cannot be scored: {error}")
        failed = [name for name in folders if name not in scores]
        rows, total = score_rows(scores)
        header = {"format": "torchbss-scores", "version": 1, "turns": self.turns, "collar": self.collar}
        result = header | {"meetings": rows, "total": total, "failed": failed}
        write_lines(data.work / "scores.json", [json.dumps(result, indent=1)])
        for row in rows:
            say(f"{row['recording']}: {row['talkers']} talkers of {row['true_talkers']}, {_rates(row)}")
        if scores:
            extent = f"{len(scores)} of {len(folders)} meetings, turns {self.turns}"
            say(f"{extent}: {total['counted']} counted right, {_rates(total)}")
        return len(failed)


def _after(found: Annotation, first: float) -> Annotation:
    """Without what lies before the first true turn. A segment across that time stays whole."""
    turns = [turn._replace(start=max(turn.start, first)) for turn in found.turns if turn.end > first]
    segments = found.segments and [part for part in found.segments if part.end > first]
    return Annotation(turns, segments)


def _rates(row: dict[str, Any]) -> str:
    return f"DER {row['der']:.1f} %" + ("" if row["cpwer"] is None else f", cpWER {row['cpwer']:.1f} %")


class MeetingCLI(LightningCLI):
    def instantiate_trainer(self, **options: Any) -> Trainer:
        return super().instantiate_trainer(**options, **local_strategy(self.config_init.trainer))


def main() -> int:
    try:
        cli = MeetingCLI(
            MeetingModule,
            MeetingData,
            trainer_defaults={"logger": False, "enable_checkpointing": False, "enable_progress_bar": False},
            save_config_callback=None,
            seed_everything_default=False,
            auto_configure_optimizers=False,
            run=False,
        )
        cli.trainer.predict(cli.model, datamodule=cli.datamodule)
    except (ValueError, OSError, soundfile.LibsndfileError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    return 1 if cli.trainer.is_global_zero and cli.trainer.callback_metrics["failures"] else 0


if __name__ == "__main__":
    sys.exit(main())
