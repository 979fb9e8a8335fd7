"""`torchbss meeting`"""

import re
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from torchbss.cli import options, pipes
from torchbss.cli.running import as_wrong_call, choose_devices, run_job
from torchbss.corpus import Recording, Selection, read_manifest
from torchbss.corpus.inputs.given_turns import GivenTurns
from torchbss.corpus.inputs.transcribed import load_meetings, turn_files_in
from torchbss.corpus.inputs.trees import real
from torchbss.corpus.names import some_of
from torchbss.corpus.outputs.exports import EXPORTS
from torchbss.corpus.outputs.layout import assign_folders, check_lists_are_spared
from torchbss.corpus.outputs.results import read_index
from torchbss.jobs.console import say
from torchbss.jobs.exporting import export
from torchbss.jobs.minutes import Minutes

Talkers = tuple[int, int] | None
DEFAULT_RECOGNISER = "openai/whisper-base"


def _parse_talkers(context: click.Context, parameter: click.Parameter, text: str | None) -> Talkers:
    if text is None:
        return None
    span = re.fullmatch(r"([0-9]{1,4})(?:-([0-9]{1,4}))?", text.strip())
    if not span or not 1 <= int(span[1]) <= int(span[2] or span[1]):
        raise click.BadParameter(f"{text!r} is not a number of talkers such as 4, nor a range such as 3-6")
    return int(span[1]), int(span[2] or span[1])


def _parse_names(context: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    names = {}
    for pair in pairs:
        track, _, name = (" ".join(part.split()) for part in pair.partition("="))
        if not track or not name or re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", name):
            raise click.BadParameter(f"{pair!r} is not a track and a name such as s1=Ann")
        names[track] = name
    return names


@click.command("meeting")
@options.in_and_out("A folder.")
@click.option("--talkers", metavar="N|MIN-MAX", callback=_parse_talkers, help="How many talk. [default: count them]")
@click.option(
    "--turns",
    metavar="FILE_OR_FOLDER",
    type=click.Path(exists=True, readable=False, path_type=Path),
    help="Who spoke when, as RTTM, SegLST, CHiME, Lhotse or Kaldi has it. [default: as IN lists, or find out]",
)
@options.reference
@click.option(
    "--transcribe",
    metavar="[MODEL]",
    is_flag=False,
    flag_value=DEFAULT_RECOGNISER,
    help=f"Also write the words, by a Whisper or CTC model's name or folder. Without one, by {DEFAULT_RECOGNISER}.",
)
@click.option("--language", metavar="CODE", help="What is spoken, such as en or de. [default: Whisper detects it]")
@click.option("--report", is_flag=True, help="Also write a page with the timeline, the transcript and players.")
@click.option(
    "--name",
    "names",
    metavar="TRACK=NAME",
    multiple=True,
    callback=_parse_names,
    help="Name a talker in the transcript and on the page, as in s1=Ann. May be repeated.",
)
@click.option(
    "--export",
    type=click.Choice(list(EXPORTS)),
    multiple=True,
    help="Also list each turn for a toolkit, with its text.",
)
@options.inputs
@options.formats
@options.devices
@options.resuming
def command(source: Path, output: Path, talkers: Talkers, turns: Path | None, report: bool, **given: Any) -> None:
    """Count the talkers in IN, find who spoke when, and write one track for each.

    IN is an audio or video file with 2 or more microphones, a folder, a Kaldi, Lhotse or NeMo manifest, or - for
    standard input. There may be more talkers than microphones.

    IN/a/b.flac becomes OUT/a/b/s1.wav, s2.wav, ..., OUT/a/b/turns.rttm and a line of OUT/manifest.jsonl. With --turns,
    the tracks carry the speakers' names. Run again, it skips what is finished, so --transcribe, --report, --name and
    --export can be added later. Exit status: 0 if every recording was written, 1 if some were not, 2 for a wrong call.
    """
    if output == pipes.PIPE:
        raise click.UsageError(
            "a meeting's tracks and turns are several files, which a pipe cannot carry; give a folder"
        )
    if talkers and turns:
        raise click.UsageError("--turns already tells who talks; leave out --talkers")
    if given["language"] is not None and given["transcribe"] is None:
        raise click.UsageError("--language is for the recogniser; add --transcribe")
    pipes.check_options(source, output)
    selection, minutes = options.selection(source, given), Minutes(report=report, names=given["names"])
    toolkits = given.pop("export")  # not for the job, since the words and the names come after that
    with as_wrong_call():
        given_turns = None if talkers else _read_turns(turns, selection, output, toolkits)
    new_processor = partial(_new_processor, given_turns, minutes, given)
    asked = {"talkers": talkers, "reference": given["reference"]}
    if source == pipes.PIPE:
        status = pipes.run_spooled(selection, output, partial(new_processor, **asked), given)
        stream = Recording(pipes.FOLDER_NAME, ())
        sys.exit(1 if minutes.add_to(output, {pipes.FOLDER_NAME: stream}) else status)
    with as_wrong_call():
        corpus = load_meetings(selection, given_turns, output)
        folders = assign_folders(corpus, output, toolkits)
    if given["names"] and len(corpus.recordings) > 1:
        raise click.UsageError("--name fits one recording, since each numbers its own talkers; pick it with --only")
    if given["names"] and not given["refresh"]:
        with as_wrong_call():
            asked = _as_before(asked, output, folders, has_turns=given_turns is not None)
    failures = run_job(corpus, output, partial(new_processor, **asked), given)
    if not given["dry_run"]:
        failures += minutes.add_to(output, dict(zip(folders, corpus.recordings, strict=True)))
        failures += export(output, toolkits, given["pcm16"])
    if failures:
        sys.exit(1)


def _as_before(asked: dict[str, Any], output: Path, folders: Sequence[str], has_turns: bool) -> dict[str, Any]:
    """Names are meant for the tracks that are there, so options that are left out stay as those were made."""
    for entry in read_manifest(output):
        if entry["folder"] in folders and entry["status"] == "done":
            before = {name: entry.get("settings", {}).get(name) for name in asked}
            before["talkers"] = None if has_turns or not before["talkers"] else tuple(before["talkers"])
            return {name: before[name] if value is None else value for name, value in asked.items()}
    return asked


def _read_turns(source: Path | None, selection: Selection, output: Path, toolkits: Sequence[str]) -> GivenTurns | None:
    if not (files := [source] if source else turn_files_in(selection)):
        return None
    if source is None:
        say(f"Taking the turns in {some_of(files)}, and their whole recordings; --talkers would find the turns instead")
    turns = GivenTurns(files[0], output, files[1:])
    check_lists_are_spared(turns.files, output, toolkits)
    for file in map(real, turns.files):
        if file.is_relative_to(real(output)) and file.name in read_index(file.parent).files:
            raise ValueError(f"the output would replace the input {file}; copy it elsewhere, or choose another OUT")
    for note in turns.notes:
        say(note)
    return turns


def _new_processor(
    turns: GivenTurns | None, minutes: Minutes, given: dict[str, Any], talkers: Talkers, reference: int | None
) -> Any:
    """The recogniser loads here too: before any work, so that a fault shows at once, but with a live stream open."""
    from torchbss.jobs.meetings import MeetingProcessor

    if given["transcribe"] is not None and not given["dry_run"]:
        minutes.device, _ = choose_devices(given["accelerator"], None, 1)
        minutes.load(given["transcribe"], given["language"])
    return MeetingProcessor(talkers, turns, reference)
