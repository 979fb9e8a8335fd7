"""A job whose tracks depend on the recording, which reads it twice and writes a text file too."""

import json
import multiprocessing
import os
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import soundfile

from torchbss.cli.running import run_corpus
from torchbss.corpus import Selection, load_corpus, read_manifest
from torchbss.corpus.microphones import MicrophoneCheck
from torchbss.jobs.engine import Engine
from torchbss.jobs.protocol import Processor

LENGTHS = {"none": 900, "one": 9000, "two": 4100}  # a block has 4000 samples
LOUD = {"none": [], "one": [1], "two": [0, 2]}
OPTIONS = dict.fromkeys(["report", "pcm16", "refresh", "dry_run"], False) | {"accelerator": "cpu", "export": ()}


class LoudChannels(Processor):
    """A track for each channel that passes 0.5, scaled to a peak of 1. Only the whole recording tells either."""

    passes = 2

    def __init__(self, **given_names):
        self.given_names, self.peaks = given_names, {}

    def requested(self):
        return {"threshold": 0.5}

    def guidance(self, item):
        if len(names := self.given_names.get(item.recording.id, [])) > item.channels:
            raise ValueError("it has more names than channels")
        return names or None

    def new_check(self):
        return MicrophoneCheck()

    def step(self, block, device):
        for item, audio in zip(block.items, block.audio, strict=True):
            peaks = self.peaks.setdefault(item, np.zeros((item.channels, 1), np.float32))
            if block.passes_left:
                np.maximum(peaks, np.abs(audio).max(1, keepdims=True, initial=0), out=peaks)
            else:
                yield audio[self.loud(item)] / peaks[self.loud(item)]

    def loud(self, item):
        return np.flatnonzero(self.peaks[item] > 0.5)

    def names(self, item):
        return self.guidance(item) or [f"s{number + 1}" for number in range(len(self.loud(item)))]

    def texts(self, item):
        return {"channels.txt": list(map(str, self.loud(item)))}


def samples(name):
    audio = np.random.default_rng(0).uniform(-0.1, 0.1, (3, LENGTHS[name])).astype(np.float32)
    audio[LOUD[name], -1] = 2
    return audio


@pytest.fixture(autouse=True)
def corpus(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for name in LENGTHS:
        soundfile.write(f"in/{name}.wav", samples(name).T, 1000, "FLOAT")
    with mock.patch.dict(os.environ):  # Lightning leaves its port there
        os.environ.pop("MASTER_PORT", None)
        yield


def run(processor=None, devices=1, **options):
    given = OPTIONS | {"devices": devices} | options
    return run_corpus(Selection(Path("in")), Path("out"), lambda: processor or LoudChannels(), given)


def files(name):
    return sorted(os.listdir(f"out/{name}"))


def manifest(field):
    return {entry["id"]: entry[field] for entry in read_manifest(Path("out"))}


def redone(**given_names):
    processor = LoudChannels(**given_names)
    assert run(processor) == 0
    return sorted(item.recording.id for item in processor.peaks)


TWO_PROCESSES = pytest.param({"devices": 2}, marks=pytest.mark.skipif(sys.platform != "linux", reason="forks"))


@pytest.mark.parametrize("options", [{}, {"batch_size": 3}, TWO_PROCESSES])
def test_each_recording_gets_its_own_tracks_and_text_and_is_then_finished(options):
    assert run(**options, export=("kaldi",)) == 0
    assert manifest("tracks") == {"none": [], "one": ["one/s1.wav"], "two": ["two/s1.wav", "two/s2.wav"]}
    for name, tracks in manifest("tracks").items():
        assert files(name) == ["channels.txt", *(Path(track).name for track in tracks), "torchbss.json"]
        assert Path("out", name, "channels.txt").read_text().split() == list(map(str, LOUD[name]))
        for track, channel in zip(tracks, LOUD[name], strict=True):
            np.testing.assert_array_equal(soundfile.read(f"out/{track}")[0], samples(name)[channel] / 2)
    assert len(Path("out/kaldi/wav.scp").read_text().splitlines()) == 3
    before = Path("out/manifest.jsonl").read_text()
    os.remove("out/manifest.jsonl")
    assert (redone(), Path("out/manifest.jsonl").read_text()) == ([], before)


def test_a_recording_without_tracks_says_so(capsys):
    run()
    assert capsys.readouterr().err == f"{Path('in/none.wav')}: no talker was found, so there is no track\n"


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda: os.remove("out/two/s2.wav"), "two"),
        (lambda: os.truncate("out/one/s1.wav", 999), "one"),
        (lambda: os.remove("out/none/channels.txt"), "none"),
        (lambda: os.utime("in/none.wav", (0, 0)), "none"),
    ],
)
def test_a_second_run_does_only_what_changed(change, expected):
    run()
    change()
    assert (redone(), redone()) == ([expected], [])


def test_given_names_are_made_safe_and_make_only_their_recording_stale():
    run()
    assert redone(two=["../Ann", "Bob"]) == ["two"]
    assert files("two") == ["Bob.wav", "_._Ann.wav", "channels.txt", "torchbss.json"]
    assert redone(two=["../Ann", "Bob"]) == []
    assert redone(two=["cy", "Cy"]) == ["two"]
    assert manifest("tracks")["two"] == ["two/cy_0.wav", "two/Cy_1.wav"]
    assert files("two") == ["Cy_1.wav", "channels.txt", "cy_0.wav", "torchbss.json"]
    with pytest.raises(ValueError, match="only separated tracks"):
        load_corpus(Selection(Path("out")))


def test_another_version_keeps_the_results_unless_told_to_refresh(monkeypatch):
    run(LoudChannels(one=["Ann"]))
    monkeypatch.setattr("torchbss.jobs.job.__version__", "99")
    assert redone(one=["Bob"]) == ["one"]
    run(refresh=True)
    assert {settings["torchbss"] for settings in manifest("settings").values()} == {"99"}


def test_bad_recordings_get_one_line_each_and_the_rest_go_on(capsys):
    soundfile.write("in/none.wav", np.full((900, 3), np.nan), 1000, "FLOAT")
    assert run(LoudChannels(one=list("abcd")), batch_size=3) == 2
    assert manifest("status") == {"none": "failed", "one": "failed", "two": "done"}
    refused, broken = capsys.readouterr().err.splitlines()
    assert refused == f"{Path('in/one.wav')}: cannot be separated: it has more names than channels"
    assert "NaN" in broken
    assert sorted(os.listdir("out")) == ["manifest.jsonl", "two"]


def test_a_file_of_the_users_is_never_replaced():
    Path("out/one").mkdir(parents=True)
    Path("out/one/Ann.wav").write_text("her headset")
    assert run(LoudChannels(one=["Ann"])) == 1
    assert "Ann.wav is no earlier result" in manifest("error")["one"]
    assert (files("one"), Path("out/one/Ann.wav").read_text()) == (["Ann.wav"], "her headset")


def test_an_index_removes_nothing_outside_its_folder():
    run()
    index = Path("out/one/torchbss.json")
    listed = json.loads(index.read_text())
    index.write_text(json.dumps(listed | {"files": [*listed["files"], "../../in/two.wav"]}))
    assert redone(one=["Ann"]) == ["one"]
    assert Path("in/two.wav").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_run_that_dies_at_any_rename_or_removal_is_completed_by_the_next():
    def die_at(moment):
        def count(function):
            return lambda *given, **more: function(*given, **more) if next(left, None) else os._exit(1)

        left = iter(range(1, moment + 1))
        os.replace, os.unlink = count(os.replace), count(os.unlink)
        os._exit(run(LoudChannels(two=["Cy", "Di"])))

    for moment in range(99):
        assert run(LoudChannels(two=["Ann", "Bob"])) == 0
        assert files("two") == ["Ann.wav", "Bob.wav", "channels.txt", "torchbss.json"]
        process = multiprocessing.get_context("fork").Process(target=die_at, args=[moment])
        process.start()
        process.join()
        if "channels.txt" in files("two"):
            assert len(list(Path("out/two").glob("*.wav"))) == 2
        if process.exitcode == 0:
            break
    assert 8 < moment < 98


def test_a_fixed_number_of_tracks_replaces_such_a_result_and_is_replaced_by_it():
    run(LoudChannels(two=["Ann", "Bob"]))
    assert run(Engine(sources=1, causal=True)) == 0
    assert files("two") == ["s1.wav"]
    assert redone() == sorted(LENGTHS)
    assert files("none") == ["channels.txt", "torchbss.json"]
