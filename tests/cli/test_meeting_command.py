"""`torchbss meeting`, mostly on a stand-in for the separator whose results are known."""

import io
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import lhotse
import numpy as np
import pytest
import soundfile
import torch
from click.testing import CliRunner

import torchbss as package
from torchbss.cli import main
from torchbss.cli.demo import MIXTURE
from torchbss.corpus import read_manifest
from torchbss.turns import Turn

RATE = 1000
GIVEN = "SPEAKER take 1 0 2 <NA> <NA> Ann <NA> <NA>\nSPEAKER take 1 1.5 3 <NA> <NA> Bo <NA> <NA>\n"


class LoudSeconds(torch.nn.Module):
    """Each loud second is a new talker's turn, and a track is the first channel in its turns. It holds all back."""

    gain = 1.0
    heard = 0

    def __init__(self, sensors, sample_rate=16000, *, talkers=None, reference=None):
        super().__init__()
        if sensors > 16 or sample_rate < RATE:
            raise ValueError("too many microphones" if sample_rate >= RATE else "too low a rate")
        self.most, self.reference = talkers and talkers[1], reference or 0
        self.register_buffer("weight", torch.tensor(self.gain), persistent=False)

    def reset(self):
        self.listened, self.streamed = [], []

    def listen(self, chunk):
        LoudSeconds.heard += chunk.shape[1]
        self.listened.append(chunk[0])

    def found_turns(self):
        loud = [start for start, part in enumerate(torch.cat(self.listened).split(RATE)) if part.std() > 0.1]
        return [Turn(f"s{number}", start, start + 1) for number, start in enumerate(loud[: self.most], 1)]

    def guide(self, turns):
        self.turns, self.names = turns, list(dict.fromkeys(turn.speaker for turn in turns))
        return self.names

    def stream(self, chunk):
        self.streamed.append(chunk[self.reference])
        return chunk.new_zeros(len(self.names), 0)

    def flush(self):
        first = self.weight * torch.cat(self.streamed)
        tracks = first.new_zeros(len(self.names), len(first))
        for speaker, start, end in self.turns:
            span = slice(round(start * RATE), round(end * RATE))
            tracks[self.names.index(speaker), span] = first[span]
        return tracks


def audio(loud=(1, 5), seconds=8, channels=2):
    levels = np.repeat([0.5 if second in loud else 0.01 for second in range(seconds)], RATE)[:, None]
    return (levels * np.random.default_rng(0).uniform(-1, 1, (len(levels), channels))).astype(np.float32)


def save(name, samples, rate=RATE):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(name, samples, rate, "FLOAT")


def assert_track(path, start, end):
    expected = np.zeros(8 * RATE)
    span = slice(round(start * RATE), round(end * RATE))
    expected[span] = audio()[span, 0]
    np.testing.assert_array_equal(soundfile.read(path)[0], expected)


def files(folder="out/take"):
    return {name: Path(folder, name).read_bytes() for name in sorted(os.listdir(folder))}


@pytest.fixture
def meeting(torchbss, monkeypatch):
    monkeypatch.setitem(vars(package), "MeetingSeparator", LoudSeconds)
    monkeypatch.setattr(LoudSeconds, "heard", 0)
    save("in/take.wav", audio())
    Path("given.rttm").write_text(GIVEN)

    def run(arguments="", status=0, source="in", **piped):
        result = CliRunner().invoke(main, f"meeting {source} -o out {arguments}", catch_exceptions=False, **piped)
        assert result.exit_code == status, result.output
        return " ".join(result.output.split())

    return run


def piped(samples):
    stream = io.BytesIO()
    soundfile.write(stream, samples, RATE, "FLOAT", format="WAV")
    return {"source": "-", "input": stream.getvalue()}


TWO_PROCESSES = pytest.param("--devices 2", marks=pytest.mark.skipif(sys.platform != "linux", reason="forks"))


@pytest.mark.parametrize("arguments", ["", TWO_PROCESSES])
def test_each_recording_gets_its_tracks_and_turns(meeting, arguments):
    save("in/a day/my take.wav", audio([2], seconds=3, channels=3))
    meeting(arguments)
    assert list(files()) == ["s1.wav", "s2.wav", "torchbss.json", "turns.rttm"]
    assert_track("out/take/s1.wav", 1, 2)
    assert_track("out/take/s2.wav", 5, 6)
    written = Path("out/a day/my take/turns.rttm")
    assert written.read_text() == "SPEAKER a_day/my_take 1 2.000 1.000 <NA> <NA> s1 <NA> <NA>\n"
    read = lhotse.SupervisionSet.from_rttm("out/take/turns.rttm")
    assert [(turn.speaker, turn.start, turn.end) for turn in read] == [("s1", 1, 2), ("s2", 5, 6)]
    assert [len(entry["tracks"]) for entry in read_manifest(Path("out"))] == [1, 2]
    assert "(2 in an earlier run)" in meeting()


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("", "take.wav: found 2 talkers in 2 turns Separated"),
        ("--talkers 1", "found 1 talker in 1 turn Separated"),
        ("--talkers 3-5", "found 2 talkers in 2 turns; --talkers asks for at least 3"),
    ],
)
def test_it_says_how_many_talkers_it_found(meeting, arguments, said):
    assert said in meeting(arguments)


@pytest.mark.parametrize("samples", [audio([]), 0 * audio(), 0 * audio() + 0.01], ids=["quiet", "zeros", "offset"])
def test_no_speech_gives_no_track_and_is_finished(meeting, samples):
    meeting()
    save("in/take.wav", samples)
    assert "no talker was found, so there is no track" in meeting()
    assert (list(files()), files()["turns.rttm"]) == (["torchbss.json", "turns.rttm"], b"")
    assert "in an earlier run" in meeting()


@pytest.mark.parametrize(
    ("samples", "rate", "said"),
    [
        (audio()[:, [0, 0]], RATE, "in effect mono (channel 1 is a copy of channel 0)"),
        (audio() * [1, 0], RATE, "in effect mono (channel 1 is dead)"),
        (audio()[:, 0], RATE, "is mono"),
        (audio(channels=17), RATE, "too many microphones; pick some with --channels"),
        (audio(), 500, "too low a rate"),
    ],
)
def test_a_refusal_names_only_this_commands_options(meeting, samples, rate, said):
    save("in/take.wav", samples, rate)
    output = meeting(status=1)
    assert said in output
    assert all(word in meeting("--help") for word in output.split() if word.startswith("--"))
    assert ("--channels" in output) == ("--channels" in said)
    assert os.listdir("out") == ["manifest.jsonl"]


def test_spare_channels_may_be_dead_or_copies(meeting):
    save("in/take.wav", audio()[:, [0, 0, 1, 1]] * [1, 1, 1, 0])
    assert "found 2 talkers" in meeting()


def test_given_turns_name_the_tracks_and_spare_the_first_pass(meeting):
    speakers = ["Ann Lee", "../x", "bo", "Bo"]
    turns = [{"speaker": who, "start_time": 2 * at, "end_time": 2 * at + 2.5} for at, who in enumerate(speakers)]
    Path("take.json").write_text(json.dumps(turns))
    assert "given 4 talkers" in meeting("--turns take.json")
    assert LoudSeconds.heard == 0
    written = lhotse.SupervisionSet.from_rttm("out/take/turns.rttm")
    expected = [("Ann_Lee", 0, 2.5), ("_._x", 2, 4.5), ("bo_2", 4, 6.5), ("Bo_3", 6, 8)]
    assert [(turn.speaker, turn.start, turn.end) for turn in written] == expected
    for stem, start, end in expected:
        assert_track(f"out/take/{stem}.wav", start, end)


def test_only_other_turns_talkers_or_weights_make_a_result_stale(meeting, monkeypatch):
    def is_redone(arguments, turns=GIVEN):
        Path("given.rttm").write_text(turns)
        return "earlier run" not in meeting(arguments)

    assert (is_redone(""), is_redone(""), is_redone("--talkers 2")) == (True, False, True)
    assert is_redone("--turns given.rttm")
    assert not is_redone("--turns .", GIVEN + GIVEN.replace("take", "other"))
    assert is_redone("--turns given.rttm", GIVEN.replace("1.5", "1.6"))
    assert is_redone("--turns given.rttm", GIVEN.replace("Bo", "Cy"))
    assert list(files()) == ["Ann.wav", "Cy.wav", "torchbss.json", "turns.rttm"]
    assert is_redone("")
    monkeypatch.setattr(LoudSeconds, "gain", 0.5)
    assert is_redone("")


def test_the_reference_reaches_the_separator_and_must_be_a_channel(meeting):
    meeting("--reference 1")
    np.testing.assert_array_equal(soundfile.read("out/take/s1.wav")[0][RATE : 2 * RATE], audio()[RATE : 2 * RATE, 1])
    assert "choose a --reference from 0 to 1" in meeting("--reference 2", status=1)


def test_naming_a_talker_keeps_the_tracks_though_options_are_left_out(meeting):
    meeting("--talkers 1 --reference 1")
    assert "earlier run" in meeting("--name s1=Ann")
    assert "found 2 talkers" in meeting("--name s1=Ann --talkers 2")


def test_memory_that_runs_out_in_the_second_pass_costs_only_time(meeting, monkeypatch):
    errors, flush = [torch.OutOfMemoryError()], LoudSeconds.flush

    def tight(separator):
        if errors:
            raise errors.pop()
        return flush(separator)

    monkeypatch.setattr(LoudSeconds, "flush", tight)
    monkeypatch.setattr("gc.collect", lambda: 0)  # it is slow
    meeting()
    assert (errors, list(files())) == ([], ["s1.wav", "s2.wav", "torchbss.json", "turns.rttm"])
    assert_track("out/take/s2.wav", 5, 6)
    errors.extend([MemoryError(), MemoryError()])
    assert "does not fit in the memory of cpu even alone" in meeting("--talkers 1", status=1)


def test_turns_that_do_not_fit_fail_their_recording_alone(meeting):
    save("in/unknown.wav", audio())
    save("in/short.wav", audio(seconds=1))
    save("in/zeros.wav", 0 * audio())
    Path("given.rttm").write_text(GIVEN + GIVEN.replace("take", "short") + GIVEN.replace("take", "zeros"))
    assert "2 to separate (0.00 hours), 0 finished, 2 that would fail" in meeting("--turns given.rttm --dry-run", 1)
    meeting("--turns given.rttm", 1)
    errors = {entry["id"]: entry["error"] for entry in read_manifest(Path("out"))}
    assert errors["take"] is None
    assert "has no turns in given.rttm" in errors["unknown"]
    assert "Bo ends at 4.50 s, and the recording at 1.00 s" in errors["short"]
    assert "is silent" in errors["zeros"]


@pytest.mark.parametrize("arguments", ["", TWO_PROCESSES])
def test_a_kaldi_folders_segments_are_its_turns_if_given_as_such(meeting, arguments):
    Path("in/wav.scp").write_text("day take.wav\n")
    Path("in/segments").write_text("u1 day 0 2\nu2 day 3 7\n")
    Path("in/utt2spk").write_text("u1 Ann\nu2 Bo\n")
    meeting(f"--turns in {arguments}")
    assert [entry["tracks"] for entry in read_manifest(Path("out"))] == [["day/Ann.wav", "day/Bo.wav"]]
    assert_track("out/day/Bo.wav", 3, 7)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("-o -", "a pipe cannot carry"),
        ("--talkers 2 --turns given.rttm", "leave out --talkers"),
        ("--talkers 0", "such as 4"),
        ("--talkers 5-3", "such as 3-6"),
        ("--turns missing.rttm", "does not exist"),
        ("--turns in", "in holds no turns"),
        ("--turns in/take.wav", "take.wav"),
        ("--raw-in s16le,16000,2", "give - as IN"),
    ],
)
def test_a_wrong_call_writes_nothing(meeting, arguments, said):
    assert said in meeting(arguments, 2)
    assert not Path("out").exists()


def test_written_turns_can_be_given_again_but_are_not_replaced_as_input(meeting):
    meeting()
    before = files()
    assert "would replace the input" in meeting("--turns out", 2)
    meeting("--turns out -o again")
    assert files() == before
    assert files("again/take")["turns.rttm"] == before["turns.rttm"]


def test_a_users_file_with_a_tracks_name_costs_neither_that_nor_the_earlier_result(meeting):
    meeting()
    Path("out/take/Ann.wav").write_text("her headset")
    before = files()
    assert "Ann.wav is no earlier result" in meeting("--turns given.rttm", 1)
    assert files() == before


def test_a_later_versions_result_is_left_alone(meeting):
    meeting()
    index = json.loads(files()["torchbss.json"])
    assert (index["format"], index["version"]) == ("torchbss-result", 1)
    Path("out/take/torchbss.json").write_text(json.dumps(index | {"version": 2}))
    before = files()
    assert "has version 2; upgrade torchbss" in meeting(status=1)
    assert files() == before


def test_standard_input_is_stored_for_both_passes_and_then_removed(meeting, monkeypatch):
    Path("scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", os.path.abspath("scratch"))
    assert "standard input: found 2 talkers" in meeting("--channels 2,1", **piped(audio()[:, [1, 1, 0]]))
    assert_track("out/stdin/s2.wav", 5, 6)
    assert os.listdir("scratch") == []
    assert "may be the only copy" in meeting(status=2, **piped(audio()))


def test_raw_standard_input_takes_the_only_turns_there_are(meeting):
    meeting(f"--raw-in f32le,{RATE},2 --turns given.rttm", source="-", input=audio().astype("<f4").tobytes())
    assert_track("out/stdin/Bo.wav", 1.5, 4.5)


def test_a_stream_that_breaks_keeps_what_came(meeting):
    samples = audio()
    samples[3 * RATE] = np.nan
    assert "Only the first 3.00 s were taken" in meeting(status=1, **piped(samples))
    np.testing.assert_array_equal(
        soundfile.read("out/stdin/s1.wav")[0][RATE:], [*samples[RATE : 2 * RATE, 0], *[0] * RATE]
    )


@pytest.mark.parametrize(
    ("samples", "arguments", "said"),
    [(audio()[:, 0], "", "is mono"), (audio(), "--channels 0,2", "has no channel 2"), (audio()[:0], "", "holds no")],
)
def test_a_useless_stream_is_refused(meeting, samples, arguments, said):
    assert f"standard input: {said}" in meeting(arguments, 1, **piped(samples))
    assert os.listdir("out") == []


def test_the_help_of_separate_leads_here(torchbss):
    assert "`torchbss meeting`" in " ".join(torchbss("separate --help").output.split())


def test_the_real_separator_writes_what_the_function_gives_and_loads_no_more_than_it_needs(tmp_path):
    samples, rate = soundfile.read(MIXTURE, frames=80_000, dtype="float32")
    save(tmp_path / "take.wav", samples[:, :2], rate)
    program = """
import sys
from torchbss.cli import main
assert "torch" not in sys.modules
main(["meeting", sys.argv[1] + "/take.wav", "-o", sys.argv[1] + "/out"], standalone_mode=False)
assert not {"lightning", "matplotlib", "torchbss.evaluate"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program, str(tmp_path)], check=True)
    expected = package.separate_meeting(samples[:, :2].T, rate)
    assert expected.names
    for name, track in zip(expected.names, expected.tracks, strict=True):
        np.testing.assert_allclose(soundfile.read(tmp_path / f"out/take/{name}.wav")[0], track, atol=1e-4)
    written = lhotse.SupervisionSet.from_rttm(tmp_path / "out/take/turns.rttm")
    assert [turn.speaker for turn in written] == [turn.speaker for turn in expected.turns]
    np.testing.assert_allclose([(t.start, t.end) for t in written], [t[1:] for t in expected.turns], atol=1e-3)
