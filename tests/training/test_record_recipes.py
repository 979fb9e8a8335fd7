"""The recipes that train the source model on records, against the library's own forms."""

import runpy
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import soundfile
import torch

from torchbss import OfflineSeparator
from torchbss.cli.demo import DRY_TALKERS
from torchbss.evaluate import Conditions, si_sdr, simulate_scene
from torchbss.room import LearnedSourceModel
from torchbss.room.models.features import layout_for
from torchbss.room.models.network import Network
from torchbss.room.models.offline_network import OfflineNetwork
from torchbss.room.stft import to_spectra
from torchbss.training import offline_records, records, source_model
from torchbss.training.scenes import Drawn

pytestmark = pytest.mark.xdist_group("room")


RECIPES = Path(__file__).parents[2] / "recipes/training"


@pytest.fixture(scope="module")
def scene():
    """It lasts one segment."""
    speech, rate = soundfile.read(DRY_TALKERS, frames=65536)
    conditions = Conditions(t60=(0.3, 0.3), snr=(30, 30), moving=0, turns=0)
    return simulate_scene(speech.T, 2, rate, np.random.default_rng(0), conditions)


@pytest.fixture
def record(scene, tmp_path):
    records.write_record(Drawn("scene", scene, 2, 16000, False, None), tmp_path)
    return tmp_path / "scene.npy"


def test_the_models_formula_equals_a_loop_over_bands():
    torch.manual_seed(0)
    given = [torch.randn(2, 1, 2, *shape, requires_grad=True) for shape in ((4, 8, 32), (7, 256))]
    aim, results = torch.randn(2, 1, 2, 4, 256), []
    bands = zip(given[0].unbind(-1), given[1].split(np.diff(layout_for(256, 15.625).served).tolist(), -1), strict=True)
    looped = torch.cat([each[..., :1] + each[..., 1:] @ contrasts for each, contrasts in bands], -1)
    for terms in Network().terms(*given, 15.625), looped:
        results.append((terms, *torch.autograd.grad(terms, given, aim)))
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)


def test_the_losses_are_minus_the_sdr_and_the_colouring(scene, monkeypatch):
    monkeypatch.setattr(source_model, "ERROR_FLOOR", 1e-9)
    monkeypatch.setattr(source_model, "BAND_FLOOR", 0)
    dry = torch.from_numpy(scene.dry)

    def losses(y):
        spectra = to_spectra(y.flip(0)[None], 256)[0, :256]
        return source_model._Judge(scene.dry, scene.dry, 256).losses(spectra, 0).tolist()

    noise = dry.std(1, keepdim=True) * torch.randn(dry.shape)
    assert 10 * losses(dry + 0.1 * noise)[0] / np.log(10) == pytest.approx(-20, abs=0.3)
    assert losses(dry)[2] < 1e-6
    assert losses(2 * dry)[2] == pytest.approx(source_model.LEVEL_SHARE * 6.02**2, rel=0.1)


def test_a_few_steps_from_random_weights_lower_the_loss_and_a_break_changes_nothing(record, monkeypatch):
    monkeypatch.setattr(source_model, "SEGMENTS", 1)
    monkeypatch.setattr("torchbss.training.fitting.WARM_UP", 1)
    monkeypatch.setattr("torchbss.training.fitting.REPORT_EVERY", 3)

    def trained(seed, checkpoint):
        torch.manual_seed(seed)
        model = source_model.model_to_train(None)
        before = source_model.validate(model, [record])
        source_model.train(model, [record], [record], 6, 1e-3, record.with_name("out.npz"), 0, checkpoint)
        return model, before

    whole, before = trained(0, None)
    assert source_model.validate(whole, [record]) @ source_model.SHARES < before @ source_model.SHARES
    with mock.patch.object(LearnedSourceModel, "save", side_effect=InterruptedError), pytest.raises(InterruptedError):
        trained(0, record.with_name("run.pt"))
    resumed, _ = trained(1, record.with_name("run.pt"))
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())


def run(monkeypatch, name, *arguments):
    monkeypatch.setattr("sys.argv", ["networks.py", name, *map(str, arguments)])
    monkeypatch.setattr("torch.set_flush_denormal", lambda _: None)
    with torch.enable_grad(), torch.random.fork_rng([]):  # restores what a recipe changes
        runpy.run_path(str(RECIPES / "networks.py"), run_name="__main__")


def test_a_segment_whose_gradient_overflows_is_left_out(monkeypatch, record):
    model = source_model.model_to_train(None)
    size = sum(weight.numel() for weight in model.compiled_twin().weights)
    segments = [(torch.ones(3), torch.full((size,), value)) for value in (torch.nan, 1e30, *[1.0] * 6)]
    monkeypatch.setattr(source_model, "play", lambda *_: segments)
    shares = source_model.SHARES
    (source_model.losses(model, [record], shares, np.random.default_rng(0)) @ shares).backward()
    torch.testing.assert_close(model.blend.grad, torch.full_like(model.blend, 6 / 8))


def test_records_go_on_after_a_break_and_accept_the_earlier_flags(monkeypatch, speech_folder, tmp_path, capsys):
    monkeypatch.setattr(records, "LENGTHS", {1: 1.0})
    run(monkeypatch, "records", speech_folder, tmp_path, "--scenes", 2)
    second = (tmp_path / "00001.npy").read_bytes()
    (tmp_path / "00001.npy").unlink()
    run(monkeypatch, "records", speech_folder, tmp_path, "--scenes", 2, "--weights", "any.npz", "--offline", 0.1)
    assert (tmp_path / "00001.npy").read_bytes() == second != (tmp_path / "00000.npy").read_bytes()
    assert capsys.readouterr().err.count("has no effect") == 2


def test_training_starts_from_the_blend_that_is_asked_for(monkeypatch, record):
    out, blend = record.with_name("out.npz"), [0.5, 0.25, 1.0, 0.0, 0.75, 2.0]
    run(monkeypatch, "source-model", out, record.parent, "--validation", record.parent, "--steps", 0, "--blend", *blend)
    assert LearnedSourceModel(out).blend.flatten().tolist() == blend


@pytest.mark.parametrize(("kept", "message"), [(None, "before version 0.4.0"), (200, "a whole"), (0, "a whole")])
def test_an_old_or_cut_record_is_refused_by_name(monkeypatch, tmp_path, capsys, kept, message):
    file = tmp_path / "00000-0.npy"
    np.save(file, np.zeros(768, [("bands", "f2", (32, 8)), ("beyond_reach", "f2")]))
    file.write_bytes(file.read_bytes()[:kept])
    with pytest.raises(SystemExit):
        run(monkeypatch, "source-model", tmp_path / "out.npz", tmp_path, "--validation", tmp_path)
    error = capsys.readouterr().err
    assert str(file) in error
    assert message in error


def test_an_offline_record_holds_the_tracks_that_the_post_filter_gets(scene):
    recorded = torch.from_numpy(offline_records.record(scene, 2, 16000)["tracks"]).float()
    unfiltered = OfflineSeparator(2, 2, post_filter=False)(torch.from_numpy(scene.mixture))
    assert si_sdr(recorded, unfiltered).min() > 50


def test_the_offline_network_is_trained_from_speech(monkeypatch, speech_folder, tmp_path):
    monkeypatch.setattr(offline_records, "LENGTHS", {1: 1.0})
    monkeypatch.setattr("torchbss.training.offline_network.ROWS", 1)
    tracks, out = tmp_path / "tracks", tmp_path / "out.npz"
    run(monkeypatch, "offline-records", speech_folder, tracks, "--scenes", 1)
    run(monkeypatch, "offline-network", out, tracks, "--validation", tracks, "--steps", 1)
    assert OfflineNetwork(out).last.bias.any()  # it starts at zero
