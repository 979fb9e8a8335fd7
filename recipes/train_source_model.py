"""Fit the learned source model's network to the records that train_records.py wrote.

    python recipes/train_source_model.py OUT.npz RECORDS... --validation RECORDS --steps 4000 [--start FILE]

Each talker's record is played from its start, a second at a time, with the network's state carried on.
"""

import argparse
import itertools
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from train_optimizer import Soap
from train_records import FRAMES, RECORD

from torchbss.room.learned import LearnedSourceModel
from torchbss.room.learned_features import BANDS
from torchbss.room.learned_network import NARROW, TERMS, WIDE, Dense, Network, mask_and_log_variance

PLAYERS, ROWS, CHUNK = 384, 16, 64
ERROR_FLOOR = 0.3  # keeps a second that is nearly free of error from dominating the logarithm
VARIANCE_SHARE = 0.25
ROBUSTNESS = 0.5  # 1 gives the Itakura-Saito divergence, whose gradient has heavy tails, and 0 the squared log ratio
WARM_UP, REPORT_EVERY = 40, 500

Batch = dict[str, Tensor]
State = tuple[Tensor, Tensor]


def initialise(network: Network) -> None:
    """Random weights, memories from one frame to a second, and at first a ratio mask and the band's own power."""
    for layer in network.children():
        assert isinstance(layer, Dense)
        layer.weight.data.normal_(0, len(layer.weight) ** -0.5)
    network.wide_input.bias.data[:WIDE] = torch.linspace(-3, 2, WIDE)
    network.narrow_input.bias.data[:NARROW] = torch.linspace(-4, 1, NARROW)
    network.wide_feedback.weight.data *= 0.5
    network.coefficients.weight.data *= 0.1
    terms = network.coefficients.bias.data.view(TERMS, -1)
    terms[:, 0] = torch.tensor([1.0, 2.0, -1.0, -4.0])
    terms[0, 2], terms[1, 3], terms[2, 1] = 2.0, 1.0, 2.0


def as_batch(chunks: list[np.ndarray]) -> Batch:
    fields = {name: np.stack([chunk[name] for chunk in chunks], 1) for name in RECORD.names or ()}
    return {name: torch.from_numpy(values).float() for name, values in fields.items()}


class Players:
    """Many records in mid-play, each with the network's state. A batch takes the next second of a few of them.

    If successive batches went on with the same records, the weights would learn those scenes as they played.
    """

    def __init__(self, files: list[Path], random: np.random.Generator) -> None:
        self.random = random
        self.queue = (files[index] for _ in itertools.count() for index in random.permutation(len(files)))
        self.files = list(itertools.islice(self.queue, PLAYERS))
        self.positions = np.zeros(PLAYERS, int)
        self.ends = random.integers(1, FRAMES + 1, PLAYERS)  # first plays of unequal length spread the ages
        self.states = fresh_state(PLAYERS)

    def draw(self) -> tuple[np.ndarray, Batch, State]:
        rows = self.random.choice(PLAYERS, ROWS, replace=False)
        chunks = [np.load(self.files[row], mmap_mode="r")[self.positions[row] :][:CHUNK] for row in rows]
        return rows, as_batch(chunks), (self.states[0][rows], self.states[1][rows])

    def advance(self, rows: np.ndarray, state: State) -> None:
        self.states[0][rows], self.states[1][rows] = state
        self.positions[rows] += CHUNK
        for row in rows[self.positions[rows] >= self.ends[rows]]:
            self.files[row], self.positions[row], self.ends[row] = next(self.queue), 0, FRAMES
            self.states[0][row], self.states[1][row] = 0, 0


def fresh_state(rows: int) -> State:
    return torch.zeros(rows, WIDE), torch.zeros(rows, BANDS, NARROW)


def losses(network: Network, batch: Batch, state: State) -> tuple[Tensor, State]:
    """The mask's log error and the variance's divergence, and the next state with its graph cut."""
    coefficients, wide, narrow = network(batch["bands"], batch["youth"], *state)
    terms = Terms.apply(coefficients, batch["contrasts"])
    mask, log_variance = mask_and_log_variance(terms.flatten(-2))
    misfit = mask * batch["output"].flatten(-2) - batch["wanted"].flatten(-2)
    error = (misfit.square().sum(-1) + batch["beyond_reach"]).mean(0)
    ratio = ROBUSTNESS * (batch["log_variance"] - log_variance.view_as(batch["log_variance"]))
    divergence = (ratio.exp() - ratio - 1) * batch["variance_weight"][..., None, :]
    both = torch.stack([(error + ERROR_FLOOR).log().mean(), divergence.mean() / ROBUSTNESS**2])
    return both, (wide.detach(), narrow.detach())


class Terms(torch.autograd.Function):
    """(..., TERMS, 1 + CONTRASTS, BANDS) applied to (..., CONTRASTS, SAMPLED, BANDS), without their large product."""

    @staticmethod
    def forward(context: torch.autograd.function.FunctionCtx, coefficients: Tensor, contrasts: Tensor) -> Tensor:
        context.save_for_backward(contrasts)
        offset, *slopes = coefficients[..., None, :].unbind(-3)
        terms = offset.expand(*offset.shape[:-2], *contrasts.shape[-2:]).clone()
        for slope, contrast in zip(slopes, contrasts.split(1, -3), strict=True):
            terms.addcmul_(slope, contrast)
        return terms

    @staticmethod
    def backward(context: torch.autograd.function.FunctionCtx, gradient: Tensor) -> tuple[Tensor, None]:
        (contrasts,) = context.saved_tensors
        slopes = gradient.new_zeros(*gradient.shape[:-2], contrasts.shape[-3], BANDS)
        for part, contrast in zip(gradient.split(1, -2), contrasts.unbind(-2), strict=True):
            slopes.addcmul_(part, contrast[..., None, :, :])
        return torch.cat([gradient.sum(-2, keepdim=True), slopes], -2), None


@torch.no_grad()
def validate(network: Network, files: list[Path]) -> Tensor:
    total = torch.zeros(2)
    for first in range(0, len(files), ROWS):
        records = [np.load(file) for file in files[first : first + ROWS]]
        state = fresh_state(len(records))
        for start in range(0, FRAMES, CHUNK):
            both, state = losses(network, as_batch([record[start : start + CHUNK] for record in records]), state)
            total += both * len(records)
    return total / (len(files) * FRAMES // CHUNK)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("records", type=Path, nargs="+")
    parser.add_argument("--validation", type=Path, required=True)
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--lr", type=float, default=3e-3)
    parser.add_argument("--blend", type=float, nargs=6, help="sets LearnedSourceModel.blend, row by row")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for folder in (*args.records, args.validation):
        if not any(folder.glob("*.npy")):
            parser.error(f"{folder} holds no records; make them with train_records.py")
    torch.manual_seed(args.seed)
    torch.set_flush_denormal(True)
    model = LearnedSourceModel(args.start)
    network = model.network
    if args.start is None:
        initialise(network)
    if args.blend:
        model.blend.data = torch.tensor(args.blend).view_as(model.blend)
    files = [file for folder in args.records for file in sorted(folder.glob("*.npy"))]
    optimizer = Soap(network.parameters(), args.lr, weight_decay=0.03)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / WARM_UP, 1, (1 - step / args.steps) / 0.7)
    )

    players, recent = Players(files, np.random.default_rng(args.seed)), []
    for step in range(1, args.steps + 1):
        rows, batch, state = players.draw()
        both, state = losses(network, batch, state)
        players.advance(rows, state)
        optimizer.zero_grad()
        (both[0] + VARIANCE_SHARE * both[1]).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        optimizer.step()
        schedule.step()
        recent.append(both.detach())
        if step % REPORT_EVERY == 0 or step == args.steps:
            model.save(args.out)
            trained, held_out = torch.stack(recent).mean(0), validate(network, sorted(args.validation.glob("*.npy")))
            print(
                f"step {step}, {time.process_time():.0f} s of CPU: mask {trained[0]:.3f}, variance {trained[1]:.3f}; "
                f"held out {held_out[0]:.3f}, {held_out[1]:.3f}",
                flush=True,
            )
            recent.clear()


if __name__ == "__main__":
    main()
