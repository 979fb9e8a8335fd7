"""The one command that trains the offline network."""

import runpy
from pathlib import Path

import pytest
import torch

from torchbss.room.models.offline_network import OfflineNetwork
from torchbss.training import fitting, offline_network, offline_records, scenes

pytestmark = pytest.mark.xdist_group("room")
RECIPE = Path(__file__).parents[2] / "recipes/training/offline_network.py"


def test_a_run_that_broke_off_ends_with_the_same_weights(monkeypatch, speech_folder, tmp_path):
    monkeypatch.setattr(offline_records, "LENGTHS", {1: 1.0})
    monkeypatch.setattr(offline_network, "VALIDATION_BATCHES", 1)
    monkeypatch.setattr(offline_network, "ROWS", 1)
    monkeypatch.setattr(scenes, "CROWD_SECONDS", 1)
    monkeypatch.setattr(fitting, "REPORT_EVERY", 1)
    main, work, save = runpy.run_path(str(RECIPE))["main"], tmp_path / "work", OfflineNetwork.save
    monkeypatch.setitem(main.__globals__, "STAGES", [s._replace(second_passes=1) for s in main.__globals__["STAGES"]])

    def run(out):
        main(
            list(map(str, [speech_folder, speech_folder, work, tmp_path / out, "--scenes=1", "--steps=2", "--float32"]))
        )
        return torch.cat([weight.flatten() for weight in OfflineNetwork(tmp_path / out).buffers()])

    def interrupt(*_):
        raise KeyboardInterrupt

    whole, made = run("whole.npz"), (work / "records-0/00000.npz").stat().st_mtime_ns
    for checkpoint in work.glob("*.pt"):
        checkpoint.unlink()
    monkeypatch.setattr(OfflineNetwork, "save", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run("resumed.npz")
    assert torch.load(work / "stage-0.pt")["step"] == 1
    monkeypatch.setattr(OfflineNetwork, "save", save)
    torch.testing.assert_close(run("resumed.npz"), whole, rtol=0, atol=1e-3)
    assert (work / "records-0/00000.npz").stat().st_mtime_ns == made
    assert OfflineNetwork(tmp_path / "whole.npz").last.bias.any()  # it starts at zero
