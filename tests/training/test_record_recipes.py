"""The recipes that train the source model on records, against the library's own forms."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from torchbss.cli.demo import DRY_TALKERS
from torchbss.evaluate import Conditions, simulate_scene
from torchbss.room import LearnedSourceModel
from torchbss.room.demixer import initial_filters
from torchbss.room.state import to_tiles

pytestmark = pytest.mark.xdist_group("room")


@pytest.fixture
def recipe(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "recipes")
    return importlib.import_module


@pytest.fixture
def record(recipe, tmp_path):
    """The file of a scene that lasts two chunks."""
    speech, rate = soundfile.read(DRY_TALKERS, frames=65536)
    conditions = Conditions(t60=(0.3, 0.3), snr=(30, 30), moving=0, turns=0)
    scene = simulate_scene(speech.T, 2, rate, np.random.default_rng(0), conditions)
    np.save(tmp_path / "scene.npy", recipe("train_records").record(scene, 2, rate))
    return tmp_path / "scene.npy"


@pytest.mark.parametrize(("sensors", "sources"), [(2, 1), (2, 2), (4, 2), (3, 3)])
def test_the_demixers_gradient_equals_finite_differences(recipe, sensors, sources):
    """In float32, which spares a second compilation."""
    torch.manual_seed(0)
    frames, demix = 20, recipe("train_demixer").Demix.apply
    z, aim = torch.randn(frames, 1, 2, 2, sensors, 2, 8), torch.randn(frames, 1, 2, sources, 2, 2, 8)

    def loss(logs):
        filters = to_tiles(initial_filters(sensors, sources, z).mT.expand(1, 16, -1, -1))
        covariances, total = torch.zeros(1, 2, (sources + 1) * sensors * (sensors + 1) // 2, 2, 8), 0
        # Talker k is quiet in every frame but those that leave k, so the filters have an answer to settle on.
        quiet = 2.0 * (torch.arange(frames)[:, None] % (sources + 1) != torch.arange(sources))[:, None, :, None]
        for t, weights in enumerate((logs + quiet).exp()):
            weights = torch.cat([weights if t else torch.ones_like(weights), torch.ones(1, 1, 16)], 1)
            y, filters, covariances = demix(weights, filters, covariances, z[t], torch.tensor([float(t)]))
            total = total + (y * aim[t]).double().sum()
        return total

    logs = torch.zeros(frames, 1, sources, 16, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(logs), logs)
    step = 1e-2 * (torch.randn_like(logs).abs() * gradient.sign()) / logs.numel() ** 0.5
    assert (loss(step) - loss(-step)).item() / 2 == pytest.approx((gradient * step).sum().item(), rel=0.02)


def test_the_compiled_formula_equals_the_models(recipe):
    torch.manual_seed(0)
    given = [torch.randn(2, 1, 2, *shape, requires_grad=True) for shape in ((4, 8, 32), (7, 256))]
    aim, results = torch.randn(2, 1, 2, 4, 256), []
    for model in LearnedSourceModel(None), recipe("train_terms").QuickModel(None):
        terms = model._terms(*given, 15.625)
        results.append((terms, *torch.autograd.grad(terms, given, aim)))
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)


@torch.no_grad()
def test_a_replayed_record_is_separated(recipe, record):
    training, model = recipe("train_source_model"), LearnedSourceModel()
    play = training.Play(record, model)
    first, second = (training.losses(model, [play]) for _ in range(2))
    assert (second < first).all()
    assert second[0] < np.log(0.25)  # the error is 6 dB under the talkers, where the mixture has none to spare


def run(recipe, monkeypatch, name, *arguments):
    monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
    monkeypatch.setattr("torch.set_flush_denormal", lambda _: None)
    with torch.enable_grad():  # restores what a recipe turns off
        recipe(name).main()


def test_records_are_made_with_the_weights_that_are_asked_for(recipe, monkeypatch, speech_folder, tmp_path, capsys):
    other = LearnedSourceModel()
    other.blend.data.zero_()
    other.save(tmp_path / "other.npz")
    monkeypatch.setattr("train_records.LENGTHS", {1: 1.0})
    for out, flags in ("shipped", []), ("other", ["--weights", tmp_path / "other.npz", "--offline", 0.1]):
        run(recipe, monkeypatch, "train_records", speech_folder, tmp_path / out, "--scenes", 1, *flags)
    first, second = (np.load(tmp_path / out / "00000.npy") for out in ("shipped", "other"))
    assert np.array_equal(first["average"], second["average"])
    assert not np.array_equal(first["residual"], second["residual"])
    assert capsys.readouterr().err.count("--offline has no effect") == 1


def test_training_starts_from_the_blend_that_is_asked_for(recipe, monkeypatch, record):
    monkeypatch.setattr("train_source_model.fit", lambda *arguments: arguments[-1]())
    out, blend = record.with_name("out.npz"), [0.5, 0.25, 1.0, 0.0, 0.75, 2.0]
    run(recipe, monkeypatch, "train_source_model", out, record.parent, "--validation", record.parent, "--blend", *blend)
    assert LearnedSourceModel(out).blend.flatten().tolist() == blend


@pytest.mark.parametrize(("kept", "message"), [(None, "before version 0.3.0"), (200, "a whole"), (0, "a whole")])
def test_an_old_or_cut_record_is_refused_by_name(recipe, monkeypatch, tmp_path, capsys, kept, message):
    file = tmp_path / "00000-0.npy"
    np.save(file, np.zeros(768, [("bands", "f2", (32, 8)), ("beyond_reach", "f2")]))
    file.write_bytes(file.read_bytes()[:kept])
    with pytest.raises(SystemExit):
        run(recipe, monkeypatch, "train_source_model", tmp_path / "out.npz", tmp_path, "--validation", tmp_path)
    error = capsys.readouterr().err
    assert str(file) in error
    assert message in error
