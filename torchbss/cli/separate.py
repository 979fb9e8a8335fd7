"""`torchbss separate`"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import click

from torchbss.cli import options, pipes
from torchbss.cli.running import run_corpus
from torchbss.corpus.outputs.exports import EXPORTS
from torchbss.methods import DEFAULT_METHOD, METHODS

_OF_ROOM = "source_model", "reference", "lead_in"  # the options that go to the room separators


@click.command("separate")
@options.in_and_out("A folder, or - for standard output.")
@click.option("--sources", type=click.IntRange(min=1), default=2, help="How many people talk. 1 only cleans up.")
@click.option(
    "--causal/--no-causal", default=None, help="Use only the past, as a live stream would. [default: only for - -o -]"
)
@click.option("--method", type=click.Choice(list(METHODS)), default=DEFAULT_METHOD, help="The kind of separator.")
@click.option("--source-model", metavar="NAME", help="The room separator's model: learned (default) or blind.")
@options.reference
@click.option(
    "--lead-in",
    metavar="SECONDS",
    type=click.FloatRange(min=0),
    help="Make a causal run hold back its start, and learn from it first.",
)
@options.inputs
@click.option("--report", is_flag=True, help="Also write report.html, with players and spectrograms.")
@click.option("--export", type=click.Choice(list(EXPORTS)), multiple=True, help="Also list the tracks for a toolkit.")
@options.formats
@click.option("--raw-out", is_flag=True, help="Write no WAV header to standard output.")
@options.devices
@click.option("--batch-size", type=click.IntRange(min=1), help="Recordings side by side. [default: to suit the device]")
@options.resuming
def command(source: Path, output: Path, **given: Any) -> None:
    """Write one track for each talker in IN: audio or video files, folders, lists of paths, or manifests.

    A manifest may be Kaldi's, Lhotse's or NeMo's.

    IN/a/b.flac becomes OUT/a/b/s1.wav, s2.wav, ... and a line of OUT/manifest.jsonl. Run again, it skips what is
    finished. Exit status: 0 if every recording was written, 1 if some were not, 2 for a wrong call.

    For a meeting, where the talkers are not counted or outnumber the microphones, use `torchbss meeting`.

    With - as IN, audio comes from standard input. With -o -, it goes to standard output, a channel for each talker.
    """
    pipes.check_options(source, output)
    for name in _OF_ROOM:
        if given[name] is not None and given["method"] != "room":
            flag = name.replace("_", "-")
            raise click.UsageError(f"--method {given['method']} has no {name.replace('_', ' ')}; leave out --{flag}")
    selection = options.selection(source, given)
    if pipes.PIPE in (source, output):
        sys.exit(pipes.run(selection, output, partial(_new_engine, given), given))
    if run_corpus(selection, output, partial(_new_engine, given), given):
        sys.exit(1)


def _new_engine(given: dict[str, Any], is_live: bool = False) -> Any:
    from torchbss.jobs.engine import Engine

    causal = is_live if given["causal"] is None else given["causal"]
    keywords = {name: given[name] for name in _OF_ROOM if given[name] is not None}
    if "lead_in" in keywords and not causal:
        raise ValueError("--lead-in is for the causal separator; add --causal, or leave it out")
    if keywords:
        # The layer knows the names. A wrong one is a wrong call, not a fault of each recording.
        Engine(given["method"], 1, causal, keywords | {"reference": 0}).settings(2, 16000)
    return Engine(given["method"], given["sources"], causal, keywords)
