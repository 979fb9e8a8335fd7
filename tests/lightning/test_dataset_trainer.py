import functools
import os
import runpy
import signal
import sys
from pathlib import Path
from unittest import mock

import fast_bss_eval
import numpy as np
import pytest
import soundfile
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from torchbss import Separator, __version__, separate
from torchbss.cli.demo import DRY_TALKERS, MIXTURE
from torchbss.corpus import read_manifest
from torchbss.jobs import engine, job
from torchbss.lightning import CorpusDataModule, LoopbackDDP, PredictionWriter, SeparationModule

RECIPES = Path(__file__).parents[2] / "recipes"
MICROPHONES, TALKERS = (soundfile.read(path, 60_000, 8000, dtype="float32")[0].T for path in (MIXTURE, DRY_TALKERS))
SPANS = {"a": slice(0, 9000), "b": slice(9000, 12_001), "c": slice(20_000, 26_400)}
TWO_PROCESSES = pytest.param(
    {"devices": 2, "strategy": "ddp_fork"}, marks=pytest.mark.skipif(sys.platform != "linux", reason="forks")
)
ON_CUDA = pytest.param(
    {"accelerator": "cuda"},
    marks=pytest.mark.cuda,
)


@pytest.fixture(autouse=True)
def corpus(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, span in SPANS.items():
        save(f"tt/mix_both_reverb/{name}.wav", MICROPHONES[:2, span])
    with mock.patch.dict(os.environ, {"GLOO_SOCKET_IFNAME": "lo"}):
        os.environ.pop("MASTER_PORT", None)  # an earlier test's Trainer left it, and it may be taken by now
        yield


def save(name, samples, rate=16_000):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(name, samples.T, rate, "FLOAT")


def trainer(*callbacks, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(callbacks=list(callbacks), **{"accelerator": "cpu", "devices": 1} | quiet | options)


def predict(model, options=None, source="tt/mix_both_reverb", **data):
    """The number of failures."""
    runner = trainer(PredictionWriter("out"), **(options or {}))
    assert runner.predict(model, datamodule=CorpusDataModule(source, **data)) is None
    return runner.callback_metrics["failures"]


def written(name):
    return np.stack([soundfile.read(f"out/{name}/s{number}.wav")[0] for number in (1, 2)])


@torch.no_grad()
def alone(name, **options):
    return Separator(2, 2, **options)(torch.from_numpy(MICROPHONES[:2, SPANS[name]])).numpy()


def assert_close(actual, expected, tolerance=1e-5):
    assert actual.shape == expected.shape
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize(("batch_size", "block_seconds"), [(1, 4), (2, 0.2), (3, 0.0071)])
def test_a_result_depends_on_neither_its_batch_nor_the_block(batch_size, block_seconds):
    save("tt/mix_both_reverb/more.wav", MICROPHONES[:3, :2000])
    save("tt/mix_both_reverb/slower.wav", MICROPHONES[:2, :2000], 8000)
    assert predict(SeparationModule(causal=True), batch_size=batch_size, block_seconds=block_seconds) == 0
    for name in SPANS:
        assert_close(written(name), alone(name))
    assert soundfile.info("out/slower/s2.wav").samplerate == 8000


def test_the_default_separator_too_treats_each_row_as_if_alone():
    assert predict(SeparationModule(), batch_size=3, block_seconds=0.2) == 0
    for name, span in SPANS.items():
        assert_close(written(name), separate(MICROPHONES[:2, span], 16_000), 1e-3)


@pytest.mark.parametrize("options", [{}, ON_CUDA])
def test_the_torch_path_gives_the_same(options):
    assert predict(SeparationModule(causal=True, options={"backend": "torch"}), options, batch_size=3) == 0
    for name in SPANS:
        assert_close(written(name), alone(name), 1e-2)


class Hoarder(torch.nn.Module):
    """A layer that returns nothing before the end."""

    sensors = sources = 2

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(2.0))

    def reset(self):
        self.chunks = []

    def stream(self, chunk):
        self.chunks.append(chunk)
        return chunk[..., :0]

    def flush(self):
        return self.gain * torch.cat(self.chunks, -1)


def test_a_given_layer_may_hold_everything_back_and_new_weights_redo_its_tracks():
    model = SeparationModule(Hoarder())
    assert predict(model, batch_size=3, block_seconds=0.1) == 0
    assert_close(written("b"), 2 * MICROPHONES[:2, SPANS["b"]])
    model.layer.gain.data += 1
    assert predict(model) == 0
    assert_close(written("b"), 3 * MICROPHONES[:2, SPANS["b"]])


def test_another_version_keeps_a_given_layers_tracks_only_while_its_weights_stay(monkeypatch):
    model = SeparationModule(Hoarder())
    predict(model)
    monkeypatch.setattr(job, "__version__", "99")
    predict(model)
    assert {entry["settings"]["torchbss"] for entry in read_manifest(Path("out"))} == {__version__}
    model.layer.gain.data += 1
    predict(model)
    assert_close(written("b"), 3 * MICROPHONES[:2, SPANS["b"]])


def test_a_given_layers_tracks_from_an_earlier_release_are_kept(monkeypatch):
    model = SeparationModule(Hoarder())
    with monkeypatch.context() as release:
        release.setattr(job, "__version__", "0.3.1")
        release.setattr(engine, "module_digest", lambda _: "b956504111314a7e")  # what 0.3.1 gives for this layer
        predict(model)
    for gain, version in (2, "0.3.1"), (3, __version__):
        model.layer.gain.data.fill_(gain)
        predict(model)
        assert {entry["settings"]["torchbss"] for entry in read_manifest(Path("out"))} == {version}


@pytest.mark.parametrize("precision", ["bf16-true", "16-true", "64-true", "bf16-mixed"])
@pytest.mark.parametrize("is_given", [False, True])
def test_the_trainers_precision_changes_no_track(precision, is_given):
    model = SeparationModule(Separator(2, 2)) if is_given else SeparationModule(causal=True)
    runner = trainer(PredictionWriter("out"), precision=precision)
    runner.predict(model, datamodule=CorpusDataModule("tt/mix_both_reverb", only="b"))
    np.testing.assert_array_equal(written("b"), alone("b"))
    assert runner.precision == precision


def test_where_the_trainer_picks_mps_the_cpu_does_the_work(monkeypatch):
    """This torch has no MPS, so any tensor that went there would raise."""
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
    assert predict(SeparationModule(Hoarder()), {"strategy": SingleDeviceStrategy("mps")}) == 0
    assert_close(written("b"), 2 * MICROPHONES[:2, SPANS["b"]])


def test_bad_rows_do_not_spoil_their_batch():
    late_nan = MICROPHONES[:2, :7000].copy()
    late_nan[1, 6000] = np.nan
    save("tt/mix_both_reverb/nan.wav", late_nan)
    save("tt/mix_both_reverb/overflow.wav", np.full((2, 5000), 3e38))
    assert predict(SeparationModule(Hoarder()), batch_size=5, block_seconds=0.1) == 2
    assert sorted(os.listdir("out")) == ["a", "b", "c", "manifest.jsonl"]
    assert_close(written("c"), 2 * MICROPHONES[:2, SPANS["c"]])


def test_a_given_layer_refuses_what_it_was_not_built_for():
    save("tt/mix_both_reverb/more.wav", MICROPHONES[:3, :2000])
    save("tt/mix_both_reverb/slower.wav", MICROPHONES[:2, :2000], 8000)
    assert predict(SeparationModule(Separator(2, 2, memory=1.0))) == 2
    errors = {entry["id"]: entry["error"] for entry in read_manifest(Path("out"))}
    assert "the layer takes 2" in errors["more"]
    assert "the layer's is 16000" in errors["slower"]
    assert_close(written("a"), alone("a", memory=1.0))


@pytest.fixture
def no_collecting(monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: 0)  # it takes long among all the tests' objects


@pytest.mark.parametrize("stream", [mock.Mock(side_effect=torch.OutOfMemoryError), lambda *_: torch.empty(2**60)])
@pytest.mark.usefixtures("no_collecting")
def test_running_out_of_memory_names_the_way_out(monkeypatch, capsys, stream):
    monkeypatch.setattr(Hoarder, "stream", stream)
    assert predict(SeparationModule(Hoarder()), batch_size=2) == 3
    assert capsys.readouterr().err.count("fewer --channels") == 3


@pytest.fixture
def room_for_one(monkeypatch, no_collecting):
    """Memory runs out in a batch's very last step, by when Lightning has read ahead."""
    flush = Separator.flush

    def tight(layer):
        if len(tracks := flush(layer)) > 1:
            raise RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")
        return tracks

    monkeypatch.setattr(Separator, "flush", tight)


@pytest.mark.usefixtures("room_for_one")
def test_a_batch_that_does_not_fit_is_halved_for_writing_scoring_and_gathering():
    assert predict(SeparationModule(causal=True), batch_size=3, block_seconds=0.2) == 0
    for name in SPANS:
        assert_close(written(name), alone(name))

    save_references("tt/s{one}_anechoic/{name}.wav")
    assert score("tt/mix_both_reverb") == (pytest.approx(true_scores("abc"), abs=0.05), 0)

    data, pieces = CorpusDataModule("tt/mix_both_reverb", batch_size=3, block_seconds=0.2), {}
    for items, tracks, _ in trainer().predict(SeparationModule(causal=True), datamodule=data):
        for item, piece in zip(items, tracks, strict=True):
            pieces[item.recording.id] = [] if item.error else [*pieces.get(item.recording.id, []), piece]
    for name in SPANS:
        assert_close(np.concatenate(pieces[name], -1), alone(name))


def test_sigterm_stops_the_run_and_leaves_nothing_partial():
    class Terminate(Callback):
        def on_predict_batch_end(self, *_):
            signal.raise_signal(signal.SIGTERM)

    data = CorpusDataModule("tt/mix_both_reverb", block_seconds=0.1)
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with pytest.raises(SystemExit):
            trainer(PredictionWriter("out"), Terminate()).predict(SeparationModule(Hoarder()), datamodule=data)
    finally:
        signal.signal(signal.SIGINT, on_interrupt)
    assert os.listdir("out") == ["manifest.jsonl"]


def true_scores(names):
    before, after = [], []
    for name in names:
        talkers = TALKERS[:, SPANS[name]].astype(float)
        before.append(fast_bss_eval.sdr(talkers, MICROPHONES[[0, 0], SPANS[name]].astype(float)))
        after.append(fast_bss_eval.sdr(talkers, alone(name).astype(float)))
    return {"sdr": np.mean(after), "sdr_gain": np.mean(after) - np.mean(before), "recordings": len(names)}


def save_references(form, names="abc"):
    for name in names:
        for talker, samples in enumerate(TALKERS[:, SPANS[name]]):
            save(form.format(name=name, zero=talker, one=talker + 1), np.stack([samples, samples[::-1]]))


def score(source, options=None, only=None, **model):
    data = CorpusDataModule(source, only=only, batch_size=2, block_seconds=0.2)
    [metrics] = trainer(**(options or {})).test(SeparationModule(causal=True, **model), datamodule=data, verbose=False)
    return {name: metrics[name] for name in ("sdr", "sdr_gain", "recordings")}, metrics["failures"]


@pytest.mark.parametrize("options", [{}, TWO_PROCESSES, ON_CUDA])
@pytest.mark.parametrize("names", ["abc", "c"])
def test_each_recording_is_scored_once(options, names):
    save_references("tt/s{one}_anechoic/{name}.wav")
    metrics, failures = score("tt/mix_both_reverb", options, only=f"[{names}]")
    assert (metrics, failures) == (pytest.approx(true_scores(names), abs=0.05), 0)


def test_sms_wsj_references_are_found_and_gaps_are_counted():
    os.renames("tt/mix_both_reverb", "observation/test_eval92")
    save("observation/test_eval92/mono.wav", MICROPHONES[0, :999])
    save_references("speech_source/test_eval92/{name}_{zero}.wav", "ac")
    assert score("observation") == (pytest.approx(true_scores("ac"), abs=0.05), 2)


def test_references_can_be_anywhere():
    save_references("truth/{name}-{one}.wav")
    metrics, _ = score("tt/mix_both_reverb", references=["truth/{id}-2.wav", "truth/{id}-1.wav"])
    assert metrics == pytest.approx(true_scores("abc"), abs=0.05)


def test_the_data_module_chooses_microphones_as_the_command_does():
    for name, samples in zip("lr", MICROPHONES[:2, SPANS["b"]], strict=True):
        save(f"pair/{name}.wav", samples)
    model = SeparationModule(Separator(2, 2))
    assert predict(model, source="pair", join=True) == 0
    assert_close(written("pair"), alone("b"))
    assert predict(model, source="pair", join=True, sound_tracks=[1]) == 1  # a WAV file has only one
    assert CorpusDataModule("pair", sync=True).selection.sync


def run_recipe(monkeypatch, arguments):
    monkeypatch.setattr(sys, "argv", ["dataset.py", *arguments.split()])
    return runpy.run_path(str(RECIPES / "datasets/dataset.py"))["main"]()


@pytest.mark.parametrize("config", sorted((RECIPES / "configs/layers").glob("*.yaml")), ids=lambda path: path.stem)
def test_each_layers_config_separates(monkeypatch, config):
    save("short.wav", MICROPHONES[:2, :40])
    Path("layer.yaml").write_text(config.read_text())
    # The torch path needs no compiling.
    arguments = "--model.options.backend torch --trainer.accelerator cpu --data.source short.wav --writer.output out"
    assert run_recipe(monkeypatch, f"predict -c layer.yaml {arguments}") == 0
    assert written("short").shape == (2, 40)


@pytest.mark.parametrize("config", sorted((RECIPES / "configs/devices").glob("*.yaml")), ids=lambda path: path.stem)
def test_each_devices_config_is_accepted(monkeypatch, config):
    Path("devices.yaml").write_text(config.read_text())
    here = "--trainer.accelerator cpu --trainer.devices 1 --trainer.num_nodes 1 --trainer.strategy auto"
    arguments = f"test -c devices.yaml {here} --model.causal true --data.source tt/mix_both_reverb"
    save_references("tt/s{one}/{name}.wav", "ab")
    assert run_recipe(monkeypatch, arguments) == 1  # c has no references


@pytest.mark.parametrize("option", ["memry 2", "memory long", "sources 2"])
def test_a_wrong_option_is_a_wrong_call_and_the_right_ones_are_listed(monkeypatch, capsys, option):
    arguments = f"predict --model.causal true --model.options.{option} --data.source tt --writer.output out"
    assert run_recipe(monkeypatch, arguments) == 2
    assert "tail_ms, memory, tail_memory" in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("options", "is_loopback"),
    [("devices 2", True), ("devices 2 --trainer.strategy ddp", True), ("devices 1", False), ("num_nodes 2", False)],
)
def test_the_recipe_keeps_the_processes_of_one_machine_off_the_network(monkeypatch, options, is_loopback):
    strategies = []

    def note(self, **_):
        strategies.append(self.strategy)
        self.callback_metrics["failures"] = 0

    monkeypatch.setattr(Trainer, "predict", functools.wraps(Trainer.predict)(note))
    run_recipe(monkeypatch, f"predict --trainer.accelerator cpu --trainer.{options} --data.source tt --writer.output o")
    assert [isinstance(strategy, LoopbackDDP) for strategy in strategies] == [is_loopback]
