"""`torchbss separate`"""

import sys
from pathlib import Path

import click
from tqdm import tqdm

from torchbss.corpus import RecordingError, find_recordings
from torchbss.methods import DEFAULT_METHOD, METHODS


@click.command("separate")
@click.argument("source", metavar="IN", type=click.Path(exists=True, readable=False, path_type=Path))
@click.option(
    "-o", "--output", metavar="OUT", required=True, type=click.Path(file_okay=False, path_type=Path), help="A folder."
)
@click.option("--sources", type=click.IntRange(min=1), default=2, help="How many people talk. 1 only cleans up.")
@click.option("--causal", is_flag=True, help="Use only the past, as a live stream would.")
@click.option("--method", type=click.Choice(list(METHODS)), default=DEFAULT_METHOD, help="The kind of separator.")
@click.option("--report", is_flag=True, help="Also write report.html, with players and spectrograms.")
def command(source: Path, output: Path, sources: int, causal: bool, method: str, report: bool) -> None:
    """Write one track for each talker in IN, a file or a folder.

    IN/a/b.flac becomes OUT/a/b/s1.wav, s2.wav, ... Each channel of a recording is one microphone. Exit status: 0 if
    every recording was written, 1 if some were not, 2 for a wrong call.
    """
    try:
        recordings = find_recordings(source, output)
        output.mkdir(parents=True, exist_ok=True)
    except ValueError as error:
        raise click.UsageError(str(error)) from error
    except OSError as error:
        raise click.UsageError(f"{output} cannot be made ({error.strerror}); choose another output folder") from error

    from torchbss.cli.pipeline import Settings, separate_recording

    settings = Settings(sources, method, causal, report)
    written = 0
    # disable=None shows a bar only on a terminal.
    for recording in tqdm(recordings, unit="file", leave=False, disable=None if len(recordings) > 1 else True):
        try:
            separate_recording(recording.path, output / recording.id, settings)
            written += 1
        except RecordingError as error:
            tqdm.write(click.format_filename(str(error)), sys.stderr)

    if written:
        where = output / recordings[0].id if len(recordings) == 1 else output
        plural = "s" if len(recordings) > 1 else ""
        click.echo(f"Separated {written} of {len(recordings)} recording{plural} into {click.format_filename(where)}")
    if written < len(recordings):
        sys.exit(1)
