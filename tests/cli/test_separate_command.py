import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from torchbss import Separator
from torchbss.cli.demo import MIXTURE
from torchbss.corpus import AudioReader, read_manifest

SPEECH = soundfile.read(MIXTURE, frames=70_001, dtype="float32")[0]  # longer than one block
SHORT = SPEECH[8000:12_000]


def save(name, samples=SHORT, rate=16_000, subtype=None):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(name, samples, rate, subtype)


def contents(folder):
    return sorted(
        path.relative_to(folder).as_posix()
        for path in Path(folder).rglob("*")
        if path.is_file() and path.name != "manifest.jsonl"
    )


def test_tracks_equal_the_layers_output_at_any_level(torchbss):
    loud = 100 * SPEECH[:, :2]
    save("talk.wav", loud, subtype="FLOAT")
    result = torchbss("separate talk.wav -o out --causal")

    assert (result.exit_code, result.stderr) == (0, "")
    assert contents("out") == ["talk/s1.wav", "talk/s2.wav"]
    tracks = np.stack([soundfile.read(f"out/talk/s{number}.wav")[0] for number in (1, 2)])
    with torch.no_grad():
        expected = Separator(2, 2)(torch.from_numpy(loud.T)).numpy()
    assert np.abs(tracks).max() > 10
    assert np.linalg.norm(tracks - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize(("rate", "length"), [(8000, 4000), (44_100, 3999), (16_000, 1)])
def test_tracks_keep_the_rate_and_the_length(torchbss, rate, length):
    save("talk.flac", SHORT[:length], rate)
    assert torchbss("separate talk.flac -o out --sources 1").exit_code == 0
    info = soundfile.info("out/talk/s1.wav")
    assert (info.samplerate, info.frames, info.channels) == (rate, length, 1)


def test_bad_recordings_get_one_line_each_and_the_rest_go_on(torchbss):
    save("in/crowded.wav", np.tile(SHORT, 5))
    save("in/mono.wav", SHORT[:, 0])
    save("in/cut.wav")
    os.truncate("in/cut.wav", 9000)
    save("in/nan.wav", SHORT * np.nan, subtype="FLOAT")
    save("in/silent.wav", 0 * SHORT)
    Path("in/text.wav").write_text("not audio")
    save("in/z/good.flac")
    result = torchbss("separate in -o out")

    assert result.exit_code == 1
    causes = {
        "crowded": "--channels",
        "cut": "truncated",
        "mono": "is mono",
        "nan": "NaN",
        "silent": "is silent",
        "text": "as audio",
    }
    for line, (name, cause) in zip(sorted(result.stderr.splitlines()), causes.items(), strict=True):
        assert line.startswith(f"{Path('in', name)}.wav: ")
        assert cause in line
    assert "1 of 7" in result.stdout
    assert sorted(os.listdir("out")) == ["manifest.jsonl", "z"]
    assert contents("out") == ["z/good/s1.wav", "z/good/s2.wav"]


def test_the_advice_for_a_mono_file_works(torchbss):
    save("take_mA.wav", SHORT[:, 0])
    save("take_mB.wav", SHORT[:, 1])
    refused = torchbss("separate take_mA.wav take_mB.wav -o out --causal")
    assert (refused.exit_code, refused.stderr.count("--join")) == (1, 2)
    assert torchbss("separate take_mA.wav take_mB.wav -o out --causal --join").exit_code == 0
    assert contents("out") == ["take/s1.wav", "take/s2.wav"]


def test_more_sources_than_channels_is_explained(torchbss):
    save("talk.wav")
    result = torchbss("separate talk.wav -o out --sources 5")
    assert result.exit_code == 1
    assert "talk.wav: has 4 channels, too few for 5 sources" in result.stderr


@pytest.mark.parametrize("output", ["out", "-"])
@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        (SPEECH[:, [0, 0]], "", "is in effect mono (channel 1 is a copy of channel 0)"),
        (SHORT * [1, 0, 1, 0], "--sources 3", "has 2 usable channels (channel 1 is dead, channel 3 is dead)"),
        (SHORT * [1, 1, 1, 0], "--channels 2,3", "is in effect mono (channel 3 is dead)"),
    ],
    ids=["copy", "dead", "picked"],
)
def test_too_few_usable_channels_are_refused_before_any_work(torchbss, monkeypatch, samples, options, cause, output):
    monkeypatch.delattr(Separator, "_advance_row")
    save("talk.wav", samples)
    result = torchbss(f"separate talk.wav -o {output} --causal {options}")
    assert (result.exit_code, result.stdout, contents("out")) == (1, "", [])
    assert result.stderr.startswith(f"talk.wav: {cause}")
    assert "--sources" in result.stderr


def test_names_as_people_give_them(torchbss):
    names = {"A.WAV": "A", "my take 2.1.final.Flac": "my take 2.1.final", "会議/שיחה.wav": "会議/שיחה", "-x.wav": "-x"}
    for name in names:
        save(f"in/{name}")
    for clutter in "._A.WAV", ".DS_Store", "A.txt", "A.WAV.json", "notes.docx", "__MACOSX/._A.WAV":
        Path("in", clutter).parent.mkdir(exist_ok=True)
        Path("in", clutter).write_bytes(b"\0\5\26\7 not audio")
    result = torchbss("separate in -o out --causal --sources 1")
    assert (result.exit_code, result.stderr) == (0, "")
    assert contents("out") == sorted(f"{folder}/s1.wav" for folder in names.values())
    assert len({soundfile.read(f"out/{name}")[0].tobytes() for name in contents("out")}) == 1


@pytest.mark.parametrize(
    ("rest", "cause"), [(torch.zeros(1, 2, 0), "held back"), (torch.zeros(1, 2, 9) / 0, "not finite")]
)
def test_a_broken_result_is_not_published(torchbss, monkeypatch, rest, cause):
    monkeypatch.setattr(Separator, "flush", lambda layer: rest)
    save("talk.wav")
    result = torchbss("separate talk.wav -o out --causal")
    assert (result.exit_code, contents("out")) == (1, [])
    assert cause in result.stderr


def test_a_blocked_output_folder_is_explained(torchbss):
    save("talk.wav")
    Path("talk").write_text("in the way")
    result = torchbss("separate talk.wav -o .")
    assert result.exit_code == 1
    assert "talk.wav: cannot write to talk" in result.stderr


def test_a_second_run_replaces_the_first_and_does_not_read_it(torchbss):
    save("in/a.wav")
    save("in/a.flac")
    assert torchbss("separate in -o in/out --sources 3 --report").exit_code == 0
    assert sorted(os.listdir("in/out/a_wav")) == ["report.html", "s1.wav", "s2.wav", "s3.wav"]
    assert torchbss("separate in -o in/out").exit_code == 0
    assert contents("in/out") == ["a_flac/s1.wav", "a_flac/s2.wav", "a_wav/s1.wav", "a_wav/s2.wav"]


def test_ctrl_c_keeps_finished_recordings_and_leaves_nothing_partial(torchbss, monkeypatch):
    read_blocks = AudioReader.blocks

    def interrupted(reader, size):
        for block in read_blocks(reader, size):
            yield block
            if reader.recording.id == "b":
                raise KeyboardInterrupt

    monkeypatch.setattr(AudioReader, "blocks", interrupted)
    for name in "abc":
        save(f"in/{name}.wav", SPEECH[:, :2])
    assert torchbss("separate in -o out --causal --batch-size 1").exit_code == 1
    assert sorted(os.listdir("out")) == ["a", "manifest.jsonl"]
    assert [entry["status"] for entry in read_manifest(Path("out"))] == ["done", "pending", "pending"]
    assert contents("out") == ["a/s1.wav", "a/s2.wav"]


@pytest.mark.parametrize(
    "arguments",
    [
        "missing.wav -o out",
        "in",
        "in -o in",
        "in -o in/a.wav",
        "in -o in/a.wav/out",
        "in -o out --sources 0",
        "in -o out --method magic",
        "empty -o out",
        "in -o out --channels 1,x",
        "in -o out --channels 3-1",
        "in -o out --channels 0,0",
        "in -o out --group (",
        "in -o out --group mic",
        "in -o out --only b*",
        "in - -o out",
        "in -o out --join --group (a)",
        "in -o out --sound-track first",
        "in -o out --source-model magic",
        "in -o out --source-model blind --method npca",
        "in -o out --accelerator gpu --devices 99",
    ],
)
def test_a_wrong_call_exits_with_2_and_writes_nothing(torchbss, arguments):
    save("in/a.wav")
    Path("empty").mkdir()
    assert torchbss(f"separate {arguments}").exit_code == 2
    assert contents(".") == ["in/a.wav"]


def test_help_does_not_load_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torchbss", "separate", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "Usage: torchbss separate" in result.stdout
    assert "click" in imported
    assert not imported & {"torch", "numba", "matplotlib"}


def test_one_device_is_quiet_and_no_part_of_a_job_loads_lightning(tmp_path):
    save(tmp_path / "talk.wav")
    check = """
import importlib, pkgutil, sys, torchbss.cli, torchbss.jobs
torchbss.cli.main(standalone_mode=False)
for module in pkgutil.iter_modules(torchbss.jobs.__path__):
    importlib.import_module(f"torchbss.jobs.{module.name}")
assert "torchbss.jobs.meetings" in sys.modules and not [name for name in sys.modules if "lightning" in name]
"""
    command = [sys.executable, "-c", check, "separate", "talk.wav", "-o", "out", "--causal"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (result.stdout, result.stderr) == (f"Separated 1 of 1 recording into {Path('out/talk')}\n", "")
