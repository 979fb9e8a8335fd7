"""`torchbss separate` on whole corpora: the manifest, a second run, several processes, kills and full disks."""

import errno
import gc
import itertools
import json
import multiprocessing
import os
import shutil
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

from torchbss import Separator, __version__
from torchbss.cli.demo import MIXTURE
from torchbss.corpus import TrackWriter, read_manifest
from torchbss.jobs import job

SPEECH = soundfile.read(MIXTURE, start=8000, frames=40_000, dtype="float32")[0]
SECONDS = itertools.count(1_700_000_000, 2)
RUN = "separate in -o out --causal --accelerator cpu"

forks = pytest.mark.skipif(sys.platform != "linux", reason="the processes must inherit the test's patches")


def save(name, start=0, frames=3000, channels=slice(2)):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(name, SPEECH[start : start + frames, channels], 16_000)
    os.utime(name, (0, next(SECONDS)))  # two quick writes may fall into one tick of the file system's clock


def save_corpus(count):
    for number in range(count):
        save(f"in/{number}/mix.wav", 2000 * number, 3000 + 700 * number)


def tracks(output="out"):
    paths = sorted(Path(output).rglob("s[0-9].wav"))
    return {path.relative_to(output).as_posix(): soundfile.read(path)[0].tolist() for path in paths}


def statuses(output="out"):
    return {entry["id"]: entry["status"] for entry in read_manifest(Path(output))}


def hidden(output="out"):
    return list(Path(output).rglob(".*"))


@pytest.fixture
def published(tmp_path, monkeypatch):
    """Returns the (process, folder) of each publication since it was last called."""
    log, publish = tmp_path / "published.log", TrackWriter.publish

    def logged(writer):
        publish(writer)
        with log.open("a") as file:
            file.write(f"{os.getpid()} {writer.folder.as_posix()}\n")

    def take():
        lines = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return sorted((tuple(line.split()) for line in lines), key=lambda pair: pair[1])

    monkeypatch.setattr(TrackWriter, "publish", logged)
    return take


def test_the_manifest_has_each_recordings_status_and_settings(torchbss):
    save("in/a.CH1.wav", channels=0)
    save("in/a.CH2.wav", channels=1)
    save("in/mono\n.wav" if sys.platform == "linux" else "in/mono.wav", channels=0)
    result = torchbss(f"{RUN} --channels 1,0 --report")

    assert (result.exit_code, len(result.stderr.splitlines())) == (1, 1)
    assert "Grouped 2 mono files into 1 recording: a = a.CH1.wav + a.CH2.wav" in result.stdout
    good, bad = map(json.loads, Path("out/manifest.jsonl").read_text().splitlines())
    expected = {"version": 1, "id": "a", "status": "done", "tracks": ["a/s1.wav", "a/s2.wav"], "samples": 3000}
    assert good.items() >= (expected | {"channels": [1, 0], "sample_rate": 16_000}).items()
    assert good["inputs"] == [os.path.abspath(f"in/a.CH{number}.wav") for number in (1, 2)]
    assert good["settings"].items() >= {"layer": "Separator", "sources": 2, "causal": True}.items()
    assert (bad["status"], bad["tracks"]) == ("failed", [])
    assert "has no channel 1" in bad["error"]
    assert Path("out/a/report.html").read_text(encoding="utf-8").count("<audio") == 3


def test_a_dry_run_lists_the_work_and_neither_writes_nor_runs_anything(torchbss):
    save("a.wav")
    Path("wav.scp").write_text("done a.wav\n")
    torchbss("separate wav.scp -o out --causal")
    Path("wav.scp").write_text("done a.wav\nnew a.wav\ngone b.wav\npiped touch ran; cat a.wav |\n")
    before = {path: path.stat().st_mtime_ns for path in Path().rglob("*")}
    result = torchbss("separate wav.scp -o out --causal --dry-run --allow-commands")

    assert [line.split()[0] for line in result.stdout.splitlines()] == ["skip", "separate", "fail", "separate", "2"]
    assert f"a.wav (2 channels, 16000 Hz, 0.2 s) -> {Path('out/new')}" in result.stdout
    assert result.exit_code == 1
    assert {path: path.stat().st_mtime_ns for path in Path().rglob("*")} == before


def test_the_sound_track_is_named_and_another_choice_makes_tracks_stale(torchbss, published):
    with av.open("in", "w", "matroska") as file:
        streams = [file.add_stream("pcm_f32le", 16_000, layout="stereo") for _ in range(2)]
        for stream, samples in zip(streams, np.split(SPEECH[:3000], 2, 1), strict=True):
            frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "flt", "stereo")
            frame.sample_rate, frame.pts = 16_000, 0
            file.mux(stream.encode(frame))
    assert "in: took sound track 0 (2 channels) of its 2" in torchbss(RUN).stdout
    first = published() and tracks()
    assert "took sound track 1" in torchbss(f"{RUN} --sound-track 1").stdout
    assert published()
    assert tracks() != first
    assert (torchbss(f"{RUN} --sound-track 1").exit_code, published()) == (0, [])


def test_tracks_of_another_length_than_is_read_now_are_stale(torchbss, published, monkeypatch):
    save("a.wav")
    source = {"type": "file", "channels": [0, 1], "source": "a.wav"}
    for version, frames, is_redone in (
        ("0.0.1", 3000, True),
        (__version__, 3000, False),
        (__version__, 2000, True),
        (__version__, 3000, True),
    ):
        monkeypatch.setattr(job, "__version__", version)
        Path("in").write_text(json.dumps({"id": "a", "sources": [source], "duration": frames / 16_000}))
        assert (torchbss(RUN).exit_code, bool(published()), len(tracks()["a/s1.wav"])) == (0, is_redone, frames)


def test_runs_on_other_paths_keep_each_others_lines(torchbss):
    for name in "abc":
        save(f"{name}.wav")
    for paths in "a.wav b.wav", "a.wav c.wav":
        torchbss(f"separate {paths} -o out --causal")
    assert statuses() == dict.fromkeys("abc", "done")


def change_a_default(monkeypatch):
    monkeypatch.setitem(Separator.__init__.__kwdefaults__, "memory", 1.234)


@pytest.mark.parametrize(
    ("change", "options", "redone"),
    [
        (lambda _: None, "--batch-size 3", ""),
        (lambda _: save("in/1/mix.wav", 9, 3700), "", "1"),
        (lambda _: os.remove("out/0/mix/s2.wav"), "", "0"),
        (lambda _: os.truncate("out/0/mix/s1.wav", 5000), "", "0"),
        (lambda _: os.replace("out/1/mix/s2.wav", "out/0/mix/s2.wav"), "", "01"),
        (lambda _: None, "--sources 1", "01"),
        (lambda _: None, "--channels 1,0", "01"),
        (lambda _: None, "--pcm16", "01"),
        (change_a_default, "", "01"),
    ],
)
def test_a_second_run_does_only_what_changed(torchbss, published, monkeypatch, change, options, redone):
    save_corpus(2)
    torchbss(RUN)
    published()
    change(monkeypatch)
    assert torchbss(f"{RUN} {options}").exit_code == 0
    assert [folder for _, folder in published()] == [f"out/{number}/mix" for number in redone]
    assert statuses() == {"0/mix": "done", "1/mix": "done"}


@pytest.mark.parametrize(
    ("change", "options", "redone"),
    [
        (lambda: None, "", ""),
        pytest.param(lambda: None, "--devices 2", "", marks=forks),
        (lambda: save("in/1/mix.wav", 9, 3700), "", "1"),
        (lambda: os.remove("out/0/mix/s2.wav"), "", "0"),
        (lambda: None, "--refresh", "01"),
        (lambda: None, "--source-model blind", "01"),
        (lambda: None, "--channels 1,0", "01"),
    ],
)
def test_what_an_earlier_version_finished_is_kept_and_says_so(
    torchbss, published, monkeypatch, change, options, redone
):
    save_corpus(2)
    with monkeypatch.context() as earlier:
        earlier.setattr(job, "__version__", "0.0.1")
        change_a_default(earlier)
        torchbss(RUN)
    published()
    change()
    for expected in redone, "":
        result = torchbss(f"{RUN} {options}")
        assert (result.exit_code, [folder for _, folder in published()]) == (0, [f"out/{n}/mix" for n in expected])
        versions = [entry["settings"]["torchbss"] for entry in read_manifest(Path("out"))]
        assert versions == [__version__ if number in redone else "0.0.1" for number in "01"]
    assert options.startswith("--dev") or ("from torchbss 0.0.1; --refresh" in result.stdout) == (redone != "01")


@forks
def test_several_processes_listen_only_on_the_loopback_interface(torchbss, monkeypatch):
    publish = TrackWriter.publish

    def publish_and_note_own_listeners(writer):
        for descriptor in os.listdir("/proc/self/fd"):
            with suppress(OSError):
                if not os.readlink(f"/proc/self/fd/{descriptor}").startswith("socket:"):
                    continue
                with socket.socket(fileno=os.dup(int(descriptor))) as own, open("listeners", "a") as log:
                    if own.family != socket.AF_UNIX and own.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                        print(*own.getsockname()[:2], file=log)
        publish(writer)

    monkeypatch.setattr(TrackWriter, "publish", publish_and_note_own_listeners)
    save_corpus(2)
    assert torchbss(f"{RUN} --devices 2").exit_code == 0
    hosts, ports = zip(*map(str.split, Path("listeners").read_text().splitlines()), strict=True)
    assert os.environ["MASTER_PORT"] in ports
    assert set(hosts) <= {"127.0.0.1", "::1"}


def test_naming_the_default_source_model_redoes_nothing(torchbss, published):
    save_corpus(1)
    torchbss(RUN)
    [entry] = read_manifest(Path("out"))
    assert torchbss(f"{RUN} --source-model {entry['settings']['source_model']}").exit_code == 0
    assert len(published()) == 1


def test_an_edited_segment_or_a_commands_file_is_redone(torchbss, published):
    save("in/a.wav")
    save("in/b.wav")
    Path("in/wav.scp").write_text("a a.wav\nb cat in/b.wav |\n")
    Path("in/segments").write_text("same a 0 0.1\nmoved a 0 0.1\npiped b 0 0.1\n")
    torchbss(f"{RUN} --allow-commands")
    assert len(published()) == 3
    Path("in/segments").write_text("same a 0 0.1\nmoved a 0.05 0.15\npiped b 0 0.1\n")
    save("in/b.wav", 99)
    assert torchbss(f"{RUN} --allow-commands").exit_code == 0
    assert [folder for _, folder in published()] == ["out/moved", "out/piped"]


def test_the_manifest_keeps_other_inputs_and_drops_what_left_this_one(torchbss):
    save_corpus(3)
    save("extra.wav")
    torchbss("separate extra.wav -o out --causal")
    torchbss(f"{RUN} --only 0/*")
    torchbss(f"{RUN} --only 1/*")
    assert list(statuses()) == ["extra", "0/mix", "1/mix"]
    torchbss(RUN)
    os.remove("in/2/mix.wav")
    torchbss(RUN)
    assert list(statuses()) == ["extra", "0/mix", "1/mix"]


def test_tracks_of_an_earlier_output_are_not_input(torchbss):
    save_corpus(1)
    torchbss("separate in -o in/first --causal")
    assert torchbss(RUN).exit_code == 0
    assert list(statuses()) == ["0/mix"]


@pytest.mark.parametrize(
    ("name", "text", "arguments"),
    [
        ("out/manifest.jsonl", '{"audio_filepath": "a.wav"}', "out/manifest.jsonl"),
        ("out/manifest.jsonl", '{"audio_filepath": "a.wav"}', "a.wav"),
        ("out/manifest.jsonl", '{"format": "torchbss-manifest", "version": 2}', "a.wav"),
        ("out/kaldi/wav.scp", "a a.wav", "out/kaldi --export kaldi"),
    ],
)
def test_a_users_manifest_is_never_replaced(torchbss, name, text, arguments):
    save("a.wav")
    Path(name).parent.mkdir(parents=True)
    Path(name).write_text(text)
    assert torchbss(f"separate {arguments} -o out").exit_code == 2
    assert (Path(name).read_text(), tracks()) == (text, {})


def test_lhotse_reads_both_exports(torchbss):
    import lhotse

    for start, name in enumerate(["in/a b.wav", "in/a_b.wav", "in/Z/語.wav"]):
        save(name, 1000 * start, 3001 + start)
    save("in/mono.wav", channels=0)
    torchbss(f"{RUN} --export lhotse --export kaldi --pcm16")

    recordings, cuts = (lhotse.load_manifest(f"out/lhotse/{name}.jsonl.gz") for name in ("recordings", "cuts"))
    from_kaldi, supervisions, _ = lhotse.load_kaldi_data_dir("out/kaldi", 16_000)
    for manifest in recordings, cuts, from_kaldi:
        lhotse.validate(manifest, read_data=True)
        assert sorted(entry.load_audio()[0].tolist() for entry in manifest) == sorted(tracks().values())
    assert len(supervisions) == 6
    assert {cut.mixture_id for cut in cuts} == {"a b", "a_b", "Z/語"}
    assert soundfile.info("out/a b/s1.wav").subtype == "PCM_16"
    keys = [line.split()[0] for line in Path("out/kaldi/wav.scp").read_bytes().splitlines()]
    assert keys == sorted(set(keys))


@forks
@pytest.mark.parametrize(("count", "processes"), [(5, 2), (1, 1)])
def test_two_processes_write_the_same_tracks_as_one_each_once(torchbss, published, count, processes):
    save_corpus(count)
    torchbss("separate in -o alone --causal --accelerator cpu")
    published()
    assert torchbss(f"{RUN} --devices 2 --batch-size 2").exit_code == 0

    writers, folders = zip(*published(), strict=True)
    assert list(folders) == [f"out/{number}/mix" for number in range(count)]
    assert len(set(writers) - {str(os.getpid())}) == processes
    assert tracks() == tracks("alone")
    assert Path("out/manifest.jsonl").read_text() == Path("alone/manifest.jsonl").read_text()


@forks
def test_a_failure_in_either_process_reaches_the_manifest_and_the_status(torchbss):
    save_corpus(1)
    for name in "xy":
        soundfile.write(f"in/{name}.wav", np.zeros((9000, 2)), 16_000)
    assert torchbss(f"{RUN} --devices 2").exit_code == 1
    assert statuses() == {"0/mix": "done", "x": "failed", "y": "failed"}


@forks
def test_a_process_that_dies_ends_the_run_cleanly(torchbss, monkeypatch):
    monkeypatch.setattr(TrackWriter, "publish", lambda _: os.kill(os.getpid(), signal.SIGKILL))
    save_corpus(1)
    result = torchbss(f"{RUN} --devices 2")
    assert (result.exit_code, hidden(), statuses()) == (1, [], {"0/mix": "pending"})
    assert "SIGKILL; run again" in result.stderr


def strike_at(moment, monkeypatch, strike):
    """Call `strike` before each change to the disk from the `moment`-th on."""
    counter = itertools.count()

    def guarded(function):
        def call(*arguments, **options):
            if next(counter) >= moment:
                strike()
            return function(*arguments, **options)

        return call

    monkeypatch.setattr(soundfile.SoundFile, "write", guarded(soundfile.SoundFile.write))
    for name in "mkdir", "replace", "fsync", *(("unlink", "rmdir") if strike is kill else ()):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def fill_the_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@forks
@pytest.mark.parametrize("strike", [kill, fill_the_disk])
def test_a_run_struck_at_any_moment_leaves_whole_tracks_and_the_next_completes_it(torchbss, monkeypatch, strike):
    for number in range(2):
        save(f"in/{number}.wav", 2000 * number, 1200)
    # This makes a hundred runs, so they load no weights. Nor do they wait for the disk, as only a power cut would tell.
    run_into = "separate in --method npca --accelerator cpu -o"
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(soundfile.SoundFile, "flush", lambda _: None)
    torchbss(f"{run_into} new")
    torchbss(f"{run_into} old --channels 1,0")
    new, old = tracks("new"), tracks("old")
    assert all(new[name] != old[name] for name in new)

    def run_and_be_struck(moment):
        gc.disable()  # it would copy every page of the parent
        strike_at(moment, monkeypatch, strike)
        sys.exit(torchbss(f"{run_into} out").exit_code)

    for moment in itertools.count():
        shutil.rmtree("out", ignore_errors=True)
        shutil.copytree("old", "out")
        process = multiprocessing.get_context("fork").Process(target=run_and_be_struck, args=[moment])
        process.start()
        process.join()
        if process.exitcode == 0:
            break
        left = {name: samples for name, samples in tracks().items() if "/." not in name}
        assert all(samples in (old[name], new[name]) for name, samples in left.items())
        for first, second in (("0/s1.wav", "0/s2.wav"), ("1/s1.wav", "1/s2.wav")):
            if first in left:
                assert (left[first], left[second]) in [(run[first], run[second]) for run in (old, new)]
        for entry in read_manifest(Path("out")):
            run = old if entry["channels"] == [1, 0] else new
            assert all(left[track] == run[track] for track in entry["tracks"])

        assert torchbss(f"{run_into} out").exit_code == 0
        assert (tracks(), hidden(), set(statuses().values())) == (new, [], {"done"})
    assert moment > 12


@pytest.mark.cuda
@pytest.mark.parametrize("devices", ["", "--devices 1 --batch-size 2"])
def test_gpus_give_the_cpus_tracks(torchbss, devices):
    save_corpus(3)
    torchbss(RUN)
    assert torchbss(f"separate in -o gpu --causal --accelerator gpu {devices}").exit_code == 0
    on_gpu = tracks("gpu")
    for name, expected in tracks().items():
        assert np.linalg.norm(np.subtract(on_gpu[name], expected)) < 1e-2 * np.linalg.norm(expected)
