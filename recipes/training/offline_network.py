"""Train the offline network from random weights. Run it again after a break, and it goes on where it was.

python recipes/training/offline_network.py SPEECH NOISE WORK OUT.npz
"""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchbss.evaluate.simulate.scenes import Conditions
from torchbss.room.models.offline_network import OfflineNetwork
from torchbss.training import offline_network, offline_records
from torchbss.training.scenes import CONDITIONS, scenes


class Stage(NamedTuple):
    """It records new scenes, and trains on those and all earlier ones."""

    scenes: int
    steps: int
    learning_rate: float
    conditions: Conditions
    second_passes: float  # the share of its records that show what the network's second pass is given


# The first stage's network makes the first pass for the second stage's records.
STAGES = [
    Stage(576, 10000, 3e-3, CONDITIONS, 0.5),
    Stage(512, 4000, 1.2e-3, replace(CONDITIONS, moving=0.45, noisy=0.4, close=0.2, uneven=0.1), 0.7),
]
SCENES, STEPS = sum(stage.scenes for stage in STAGES), sum(stage.steps for stage in STAGES)
SCENES_A_HELD_OUT_ONE = 32


@torch.no_grad()
def recorded(speech: Path, noise: Path, work: Path, index: int, count: int, held_out: bool) -> list[Path]:
    """The files of `count` records for the stage `index`. Those that `work` lacks are made."""
    stage, folder = STAGES[index], work / f"{'held-out' if held_out else 'records'}-{index}"
    network = OfflineNetwork(work / f"stage-{index - 1}.npz") if index else None
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / f"{number:05}.npz" for number in range(count)]
    missing = [number for number, file in enumerate(files) if not file.exists()]
    seed = index + (100 if held_out else 1)
    drawn = scenes(speech, noise, held_out, missing, seed, offline_records.LENGTHS, stage.conditions)
    for number, (_, scene, sources, rate, _, random) in zip(missing, drawn, strict=False):
        scene = offline_records.through_equipment(scene, rate, random)
        record = offline_records.record(scene, sources, rate, random.random() < stage.second_passes, network)
        with (unfinished := files[number].with_suffix(".part")).open("wb") as file:
            np.savez(file, **record)
        unfinished.replace(files[number])
    return files


def train(speech: Path, noise: Path, work: Path, out: Path, count: int, steps: int, dtype: torch.dtype) -> None:
    """The stages share the `count` of scenes and the `steps` as they do by default."""
    training, held_out, start = [], [], None
    for index, stage in enumerate(STAGES):
        own_count, own_steps = ceil(count * stage.scenes / SCENES), ceil(steps * stage.steps / STEPS)
        held_out += recorded(speech, noise, work, index, ceil(own_count / SCENES_A_HELD_OUT_ONE), True)
        training += recorded(speech, noise, work, index, own_count, False)
        weights, checkpoint = work / f"stage-{index}.npz", work / f"stage-{index}.pt"
        offline_network.train(
            start, training, held_out, own_steps, stage.learning_rate, weights, index, checkpoint, dtype
        )
        start = weights
    save_mean(work, out)


def save_mean(work: Path, out: Path) -> None:
    """The last stage alone is better in the noises that it has heard. The mean of the stages is safer in others."""
    networks = [OfflineNetwork(work / f"stage-{index}.npz") for index in range(len(STAGES))]
    for weights in zip(*(network.buffers() for network in networks), strict=True):
        weights[0].copy_(torch.stack(weights).mean(0))
    networks[0].save(out)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ArgumentParser(description=__doc__, formatter_class=RawDescriptionHelpFormatter)
    parser.add_argument("speech", type=Path, help="a folder with a subfolder or a file for each speaker")
    parser.add_argument("noise", type=Path, help="a folder of recorded noises")
    parser.add_argument("work", type=Path, help="for the checkpoints and the records, about 4 MB a scene")
    parser.add_argument("out", type=Path)
    parser.add_argument("--scenes", type=int, default=SCENES)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--float32", action="store_true", help="faster than bfloat16 on a CPU without AVX512-BF16")
    args = parser.parse_args(arguments)
    if min(args.scenes, args.steps) < 1:
        parser.error("--scenes and --steps must be at least 1")
    train(
        args.speech,
        args.noise,
        args.work,
        args.out,
        args.scenes,
        args.steps,
        torch.float32 if args.float32 else torch.bfloat16,
    )


if __name__ == "__main__":
    main()
