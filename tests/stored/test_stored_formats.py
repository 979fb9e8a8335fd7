"""What each release stored opens whole, and goes on working. `write.py` made the archives."""

import hashlib
import io
import json
import lzma
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from click.testing import CliRunner
from stored_cases import BLANKS, FOLDERS, MODULES, PICKLED, RATE, STREAMS, fit, resumed, score

from torchbss import NaturalGradient, Separator
from torchbss.cli import main
from torchbss.corpus import read_manifest
from torchbss.lightning import TrainingModule
from torchbss.room import LearnedSourceModel

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.xz"))
KEPT_SHARE = 0.6  # of the release's SI-SDR in dB: more than the mixture has, with room for new weights


@pytest.fixture(scope="module", params=ARCHIVES, ids=lambda path: path.name.removesuffix(".tar.xz"))
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(request.param) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python 3.11.4 added it
        archive.extractall(folder)
    return folder


def load(path, name):
    entries = torch.load(path, weights_only=True)
    if name not in entries:
        pytest.skip("this call is newer than the release")
    return entries[name]


def assert_kept(now, stored):
    """A later format may hold more."""
    torch.testing.assert_close({name: now[name] for name in stored}, dict(stored), rtol=0, atol=0)


def beside_its_kernels(package, *values):
    return pytest.param(*values, marks=pytest.mark.xdist_group(package))


@pytest.mark.parametrize("name", [beside_its_kernels(package, name) for name, (package, *_) in STREAMS.items()])
def test_a_paused_stream_goes_on_separating(release, name):
    """Against the true sources and not the release's output, which a later version may improve on."""
    stream, layer = load(release / "streams.pt", name), STREAMS[name][2]()
    layer.set_state(stream["state"])
    if layer.state_version == stream["state"]["version"]:
        assert_kept(layer.get_state(), stream["state"])
    y = resumed(layer, stream["rest"])
    assert y.shape == stream["sources"].shape
    assert score(y, stream["sources"]) > KEPT_SHARE * stream["score"]


@pytest.mark.parametrize("name", BLANKS)
def test_the_default_arguments_still_fit_a_stored_state(release, name):
    layer = BLANKS[name]()
    layer.set_state(load(release / "blanks.pt", name))
    assert layer.get_state()["clocks"].shape == (1,)


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("*.pickles.xz")), ids=lambda path: path.name)
@pytest.mark.parametrize("name", [beside_its_kernels(package, name) for name, (package, _) in PICKLED.items()])
def test_a_layer_that_was_pickled_whole_works_like_a_new_one(path, name):
    stored = torch.load(io.BytesIO(lzma.decompress(path.read_bytes())), weights_only=False)[name]
    old, new = torch.load(io.BytesIO(stored), weights_only=False), PICKLED[name][1]()
    if hasattr(old, "source_model"):
        new.source_model = old.source_model
    new.load_state_dict(old.state_dict())
    new.set_state(old.get_state())
    x = torch.randn(old.sensors, 600, generator=torch.Generator().manual_seed(0))
    y = resumed(old, x)
    assert y.abs().max() > 0
    torch.testing.assert_close(y, resumed(new, x))


@pytest.mark.parametrize("name", MODULES)
def test_a_state_dict_loads(release, name):
    weights, module = load(release / "state_dicts.pt", name), MODULES[name]()
    module.load_state_dict(weights)
    assert_kept(module.state_dict(), weights)


@pytest.mark.xdist_group("room")
@pytest.mark.parametrize("file", ["state_dicts.pt", "source-model.npz", "training.ckpt"])
def test_a_stored_source_model_still_separates(release, file):
    if file == "state_dicts.pt":
        layer = Separator(2, 2, RATE)
        layer.load_state_dict(load(release / file, "Separator"))
    elif file == "source-model.npz":
        layer = Separator(2, 2, RATE, source_model=LearnedSourceModel(release / file))
    else:
        layer = Separator(2, 2, RATE, source_model=TrainingModule.load_from_checkpoint(release / file).source_model)
    assert_kept(layer.state_dict(), load(release / "state_dicts.pt", "Separator"))
    stream = load(release / "streams.pt", "Separator")
    layer.set_state(stream["state"])
    assert score(resumed(layer, stream["rest"]), stream["sources"]) > KEPT_SHARE * stream["score"]


def test_an_optimizer_resumes(release):
    layer = MODULES["qam"]()
    optimizer = NaturalGradient([layer.C, layer.D])
    optimizer.load_state_dict(torch.load(release / "natural_gradient.pt", weights_only=True))
    layer.D.grad = torch.eye(2, dtype=layer.D.dtype)
    optimizer.step()
    torch.testing.assert_close(layer.D, 0.97 * layer.D.grad)


@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
def test_training_resumes(release):
    module = TrainingModule.load_from_checkpoint(release / "training.ckpt")
    assert (module.truncation, module.lr, module.separator_options) == (0.6, 3e-4, {"tail_ms": 32.0})
    before = torch.nn.utils.parameters_to_vector(module.parameters()).detach()
    trainer = fit(module, release / "speech", 2, release / "training.ckpt")
    assert trainer.global_step == 2
    assert max(moments["step"] for moments in trainer.optimizers[0].state.values()) == 2
    assert 0 < (torch.nn.utils.parameters_to_vector(module.parameters()) - before).abs().max() < 0.01


def digest(entry, path, status):
    """The digest in a track's "torchbss stamp 1", for a whole file."""
    origin = [[[str(path), status.st_size, status.st_mtime_ns]], None, 0.0, None, 0.0, entry["settings"]]
    return hashlib.sha256(json.dumps(origin, sort_keys=True).encode()).hexdigest()[:32].encode()


def moved(release, name, place):
    """The output folder as the release would have written it in `place`: its stamps and manifest hold full paths."""
    for folder in "recordings", name:
        shutil.copytree(release / folder, place / folder)
    manifest, recording = place / name / "manifest.jsonl", place / "recordings/monday/a.flac"
    (done,) = (entry for entry in map(json.loads, manifest.read_text().splitlines()) if entry["status"] == "done")
    old, new = (digest(done, path, recording.stat()) for path in (done["inputs"][0], recording))
    for track in (place / name / track for track in done["tracks"]):
        assert old in track.read_bytes()
        track.write_bytes(track.read_bytes().replace(old, new))
    manifest.write_text(manifest.read_text().replace(done["corpus"], (place / "recordings").as_posix()))
    return place / name


@pytest.mark.parametrize("name", [beside_its_kernels(name.removeprefix("out-"), name) for name in FOLDERS])
def test_a_run_goes_on_in_a_stored_output_folder(release, name, tmp_path):
    output = moved(release, name, tmp_path.resolve())
    before = {entry["id"]: entry for entry in read_manifest(output)}
    assert {key: entry["status"] for key, entry in before.items()} == {"broken": "failed", "monday/a": "done"}
    track = output / before["monday/a"]["tracks"][0]
    inode, recordings = track.stat().st_ino, output.with_name("recordings")
    soundfile.write(recordings / "broken.wav", np.random.default_rng(0).laplace(0, 0.05, (500, 2)), RATE)

    result = CliRunner().invoke(main, ["separate", str(recordings), "-o", str(output), *FOLDERS[name]])
    assert result.exit_code == 0, result.output
    after = {entry["id"]: entry for entry in read_manifest(output)}
    assert {key: entry["status"] for key, entry in after.items()} == {"broken": "done", "monday/a": "done"}
    assert after["monday/a"].keys() >= before["monday/a"].keys()
    assert after["monday/a"]["settings"] == before["monday/a"]["settings"]
    assert track.stat().st_ino == inode
