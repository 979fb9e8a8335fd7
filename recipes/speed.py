"""Both separators beside their peers, on one core and in one run.

    python recipes/speed.py [--seconds 20]

Prints seconds of CPU for each second of audio. Needs the `recipes` extra.
"""

import time
from collections.abc import Callable
from functools import partial

import click
import numpy as np
import peers
import torch
from threadpoolctl import threadpool_limits

import torchbss
from torchbss.cli.demo import DRY_TALKERS
from torchbss.corpus import read_audio
from torchbss.evaluate.rooms_scenes import simulate_scene

RATE, SENSORS = 16000, (2, 4, 6)


def cost(run: Callable[[np.ndarray], object], x: np.ndarray) -> float:
    run(x[:, : 4 * RATE])  # compiling is not timed; AuxIVA is singular on much less
    start = time.process_time()
    run(x)
    return (time.process_time() - start) / (x.shape[-1] / RATE)


@click.command(help=__doc__)
@click.option("--seconds", default=20)
def main(seconds: int) -> None:
    torch.set_num_threads(1)
    dry, _ = read_audio(DRY_TALKERS)
    speech = np.stack([np.resize(talker, seconds * RATE) for talker in dry])
    mixtures = [simulate_scene(speech, sensors, RATE, np.random.default_rng(0)).mixture for sensors in SENSORS]
    methods: dict[str, Callable[[np.ndarray], object]] = {
        f"{name}, {model}": partial(torchbss.separate, sample_rate=RATE, causal=causal, source_model=model)
        for name, causal in (("Separator", True), ("OfflineSeparator", False))
        for model in ("blind", "learned")
    }
    methods |= {peer.__name__: partial(peer, talkers=2) for peer in (peers.online_wpe, peers.wpe_auxiva)}
    print("| microphones |", " | ".join(map(str, SENSORS)), "|")
    with threadpool_limits(1):
        for name, run in methods.items():
            print(f"| {name} |", " | ".join(f"{cost(run, x):.3f}" for x in mixtures), "|", flush=True)


if __name__ == "__main__":
    main()
