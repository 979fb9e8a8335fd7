"""The arguments that `separate` and `meeting` share, in groups that keep their order in the help."""

import re
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

import click

from torchbss.cli import pipes
from torchbss.corpus import Selection

Decorator = Callable[[Any], Any]


def _together(*decorators: Decorator) -> Decorator:
    return lambda command: reduce(lambda decorated, decorate: decorate(decorated), reversed(decorators), command)


def _parse_numbers(context: click.Context, parameter: click.Parameter, text: str | None) -> tuple[int, ...] | None:
    if text is None:
        return None
    channels: list[int] = []
    for part in text.split(","):
        span = re.fullmatch(r"([0-9]{1,4})(?:-([0-9]{1,4}))?", part.strip())
        if not span or int(span[2] or span[1]) < int(span[1]):
            raise click.BadParameter(f"{text!r} is not a list of numbers such as 0,2,4 or 0-3")
        channels += range(int(span[1]), int(span[2] or span[1]) + 1)
    return tuple(channels)


def in_and_out(about_output: str) -> Decorator:
    source = click.Path(exists=True, readable=False, allow_dash=True, path_type=Path)
    folder = click.Path(file_okay=False, path_type=Path)
    return _together(
        click.argument("source", metavar="IN", type=source),
        click.argument("more_sources", metavar="[IN]...", nargs=-1, type=source),
        click.option("-o", "--output", metavar="OUT", required=True, type=folder, help=about_output),
    )


reference = click.option(
    "--reference",
    type=click.IntRange(min=0),
    help="The microphone that every track sounds like. [default: a talker's own if they have one, else 0]",
)
inputs = _together(
    click.option("--channels", metavar="LIST", callback=_parse_numbers, help="The microphones to use: 0,2,4 or 0-3."),
    click.option(
        "--sound-track",
        metavar="LIST",
        callback=_parse_numbers,
        help="The sound tracks of a video to use, from 0. [default: those with the most microphones]",
    ),
    click.option("--join", is_flag=True, help="The given files are the microphones of one recording."),
    click.option("--sync", is_flag=True, help="The files are one event, recorded by separate devices: align them."),
    click.option("--group", metavar="REGEX", help=r"Join files that differ only in this group, as in '_mic(\d+)$'."),
    click.option("--only", metavar="GLOB", help="Take only the recordings whose ids match."),
    click.option("--allow-commands", is_flag=True, help="Run the shell commands in a manifest's piped entries."),
)
formats = _together(
    click.option("--pcm16", is_flag=True, help="Write 16-bit tracks, as Kaldi needs, in place of 32-bit floats."),
    click.option(
        "--raw-in",
        metavar="FORMAT",
        callback=pipes.parse_raw_format,
        help="Standard input is not WAV but, say, s16le,16000,4.",
    ),
)
devices = _together(
    click.option(
        "--accelerator",
        type=click.Choice(["auto", "cpu", "gpu", "cuda"]),
        default="auto",
        help="auto takes a GPU if any.",
    ),
    click.option("--devices", type=click.IntRange(min=1), help="GPUs, or CPU processes. [default: all GPUs, or 1]"),
)
resuming = _together(
    click.option("--refresh", is_flag=True, help="Also redo what another version of torchbss finished."),
    click.option("--dry-run", is_flag=True, help="List what would be done, and write nothing."),
)


def selection(source: Path, given: dict[str, Any]) -> Selection:
    """What IN and the options of `inputs` choose."""
    return Selection(
        source,
        given["channels"],
        given["group"],
        given["only"],
        given["allow_commands"],
        more_sources=given["more_sources"],
        join=given["join"],
        sync=given["sync"],
        sound_tracks=given["sound_track"] and tuple(dict.fromkeys(given["sound_track"])),
    )
