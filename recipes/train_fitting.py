"""The options and the loop that fit either network to its records."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from train_optimizer import Soap

WARM_UP, DECAY_SHARE, REPORT_EVERY = 40, 0.7, 250


def fitting_parser(description: str, lr: float) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("records", type=Path, nargs="+")
    parser.add_argument("--validation", type=Path, required=True)
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--lr", type=float, default=lr)
    parser.add_argument("--seed", type=int, default=0)
    return parser


def fitting_arguments(parser: argparse.ArgumentParser, recorder: str, suffix: str) -> argparse.Namespace:
    """The command line, in which `records` and `validation` have become lists of files."""
    args = parser.parse_args()

    def files(folder: Path) -> list[Path]:
        found = sorted(folder.glob(f"*{suffix}"))
        if not found:
            parser.error(f"{folder} holds no records; make them with {recorder}")
        return found

    args.records, args.validation = [file for folder in args.records for file in files(folder)], files(args.validation)
    torch.manual_seed(args.seed)
    torch.set_flush_denormal(True)
    return args


def fit(
    optimizer: Soap,
    steps: int,
    losses: Callable[[], Tensor],
    shares: Tensor,
    largest_norm: float,
    validate: Callable[[], Tensor],
    save: Callable[[], None],
) -> None:
    """Descend on `losses() @ shares`, which draws a new batch each time."""
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / WARM_UP, 1, (1 - step / steps) / DECAY_SHARE)
    )
    recent = []
    with torch.no_grad():
        print(f"at the start: held out {validate().numpy().round(3)}", flush=True)
    for step in range(1, steps + 1):
        each = losses()
        optimizer.zero_grad()
        (each @ shares).backward()
        torch.nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], largest_norm, error_if_nonfinite=True)
        optimizer.step()
        schedule.step()
        recent.append(each.detach())
        if step % REPORT_EVERY == 0 or step == steps:
            save()
            with torch.no_grad():
                trained, tested = (t.numpy().round(3) for t in (torch.stack(recent).mean(0), validate()))
            print(f"step {step}, {time.process_time():.0f} s of CPU: losses {trained}, held out {tested}", flush=True)
            recent.clear()
