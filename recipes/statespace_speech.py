"""Two talkers through short minimum-phase filters, separated by StateSpaceDeconvolution(2, 2).

python recipes/statespace_speech.py FOLDER_OF_SPEAKERS
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from speech import SAMPLE_RATE, draw_talkers
from torch import Tensor

from torchbss import StateSpaceDeconvolution
from torchbss.evaluate import best_order, convolve, minimum_phase_channels, signal_to_interference

SAMPLES = 10 * SAMPLE_RATE


def scores(y: Tensor, talkers: Tensor) -> Tensor:
    """SIR and SI-SDR of the second half, and SI-SDR of the whole, against the dry talkers: (3, runs)."""
    late = y[..., SAMPLES // 2 :], talkers[..., SAMPLES // 2 :]
    each = signal_to_interference(*late), best_order(*late).scores, best_order(y, talkers).scores
    return torch.stack(each).mean(-1)


def own_paths_invertible(channels: Tensor) -> Tensor:
    """Whether the filter from each talker to the sensor of the same number is minimum-phase by itself."""
    return torch.tensor([all(abs(np.roots(channel[i, i])).max() < 1 for i in (0, 1)) for channel in channels.numpy()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds a subfolder or a file for each speaker")
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    talkers = draw_talkers(arguments.folder, arguments.runs, 2, SAMPLES, arguments.seed)
    channels = minimum_phase_channels(arguments.runs, 2, seed=arguments.seed)
    mixture = convolve(channels.float(), talkers)
    before = scores(mixture, talkers)
    print("signal | SIR, last 5 s | SI-SDR, last 5 s | SI-SDR, all 10 s")
    print("mixture", *(f"{value:.1f}" for value in before.quantile(0.5, -1)), sep=" | ")
    for density in "super-gaussian", "speech":
        with torch.no_grad():
            after = scores(StateSpaceDeconvolution(2, 2, density=density)(mixture), talkers)
        print(density, *(f"{value:.1f}" for value in after.quantile(0.5, -1)), sep=" | ")
    for name, quantile in ("median", 0.5), ("10th percentile", 0.1):
        print(f"its gain, {name}", *(f"{gain:+.1f}" for gain in (after - before).quantile(quantile, -1)), sep=" | ")
    invertible, gain = own_paths_invertible(channels), (after - before)[0]
    for name, rows in ("minimum-phase", invertible), ("not", ~invertible):
        if rows.any():
            print(f"own paths {name}: {rows.sum()} channels, median SIR gain {gain[rows].quantile(0.5):+.1f}")


if __name__ == "__main__":
    main()
