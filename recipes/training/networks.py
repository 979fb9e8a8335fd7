"""Train the two shipped networks. For each, one command records simulated scenes, and another fits it to them.

python recipes/training/networks.py records SPEECH RECORDS --scenes 800 --seed 1 [--held-out] [--weights FILE]
python recipes/training/networks.py source-model OUT.npz RECORDS... --validation RECORDS [--start FILE]
python recipes/training/networks.py offline-records SPEECH RECORDS --scenes 800 --seed 1 [--held-out]
python recipes/training/networks.py offline-network OUT.npz RECORDS... --validation RECORDS [--start FILE]
"""

import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch

from torchbss.training import offline_network, offline_records, records, source_model
from torchbss.training.scenes import Drawn, scenes

parser = ArgumentParser(description=__doc__, formatter_class=RawDescriptionHelpFormatter)
commands = parser.add_subparsers(required=True)


def write_records(args: Namespace) -> None:
    """Simulate the scenes that the source model learns from. Each becomes OUT/SCENE.npy."""
    if args.offline:
        print("--offline has no effect: OfflineSeparator's network needs the command offline-records", file=sys.stderr)
    if args.weights:
        print("--weights has no effect: a record no longer depends on a source model", file=sys.stderr)
    records.write_records(args.speech, args.noise, args.held_out, args.scenes, args.seed, args.out)


def fit_source_model(args: Namespace) -> None:
    """Train the learned source model on those records, through the separator's recursion."""
    training, held_out = files_to_fit(args, "records", ".npy")
    model = source_model.model_to_train(args.start)
    if args.blend:
        model.blend.data = torch.tensor(args.blend).view_as(model.blend)
    try:
        source_model.train(model, training, held_out, args.steps, args.lr, args.out, args.seed, args.checkpoint)
    except ValueError as error:
        parser.error(str(error))


def write_offline_records(args: Namespace) -> None:
    """Record what OfflineSeparator's post-filter is given, and what should come out: OUT/SCENE.npz, about 3 MB."""
    for name, scene, sources, rate, _, random in scenes_to_record(args, offline_records.LENGTHS):
        scene = offline_records.through_equipment(scene, rate, random)
        np.savez(args.out / name, allow_pickle=False, **offline_records.record(scene, sources, rate))


def fit_offline_network(args: Namespace) -> None:
    """Fit the offline post-filter's network to those records."""
    training, held_out = files_to_fit(args, "offline-records", ".npz")
    offline_network.train(args.start, training, held_out, args.steps, args.lr, args.out, args.seed)


def scenes_to_record(args: Namespace, lengths: dict[int, float]) -> Iterator[Drawn]:
    torch.set_grad_enabled(False)
    args.out.mkdir(parents=True, exist_ok=True)
    return scenes(args.speech, args.noise, args.held_out, range(args.scenes), args.seed, lengths)


def files_to_fit(args: Namespace, recorder: str, suffix: str) -> tuple[list[Path], list[Path]]:
    """The records to train on, and those to validate on."""
    torch.set_flush_denormal(True)
    found = {folder: sorted(folder.glob(f"*{suffix}")) for folder in (*args.records, args.validation)}
    for folder, files in found.items():
        if not files:
            parser.error(f"{folder} holds no records; make them with the command {recorder}")
    return [file for folder in args.records for file in found[folder]], found[args.validation]


def add_command(name: str, run: Callable[[Namespace], None]) -> ArgumentParser:
    command = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
    command.set_defaults(run=run)
    command.add_argument("--seed", type=int, default=0)
    return command


def main() -> None:
    causal, model = add_command("records", write_records), add_command("source-model", fit_source_model)
    for command in causal, add_command("offline-records", write_offline_records):
        command.add_argument("speech", type=Path, help="a folder with a subfolder or a file for each speaker")
        command.add_argument("out", type=Path)
        command.add_argument("--noise", type=Path, help="a folder of recorded noises")
        command.add_argument("--scenes", type=int, default=800)
        command.add_argument("--held-out", action="store_true", help="use the speakers that are kept for validation")
    for command, lr in (model, 1e-3), (add_command("offline-network", fit_offline_network), 2e-3):
        command.add_argument("out", type=Path)
        command.add_argument("records", type=Path, nargs="+")
        command.add_argument("--validation", type=Path, required=True)
        command.add_argument("--start", type=Path, help="weights to go on from")
        command.add_argument("--steps", type=int, default=3000)
        command.add_argument("--lr", type=float, default=lr)
    causal.add_argument("--weights", type=Path, help="has no effect")
    causal.add_argument("--offline", type=float, default=0, help="has no effect: see offline-records")
    model.add_argument("--checkpoint", type=Path, help="a file to keep the run in, and to go on from if it exists")
    model.add_argument("--blend", type=float, nargs=6, help="LearnedSourceModel.blend to start from, row by row")
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    args.run(args)


if __name__ == "__main__":
    main()
