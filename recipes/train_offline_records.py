"""Record what OfflineSeparator hands to its post-filter, and what should come out, for train_offline_network.py.

    python recipes/train_offline_records.py SPEECH OUT --scenes 800 --seed 1 [--held-out]

Each simulated scene becomes one file, OUT/SCENE.npz, of about 3 MB.
"""

import argparse
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from scipy.fft import irfft, rfft
from tqdm import trange
from train_records import HELD_OUT, draw_scene, targets

import torchbss
from torchbss.evaluate.rooms_scenes import Conditions, Scene, random_colour
from torchbss.lightning.mixing_speech import split_speakers
from torchbss.room.offline import smoother

LENGTHS = {1: 0.1, 2: 0.15, 3: 0.3, 4: 0.25, 5: 0.2}  # in segments of 4.1 s, with the share of the scenes
CONDITIONS = Conditions(t60=(0.22, 0.9), distance=(0.7, 2.8), snr=(8, 42), moving=0.25, turns=0.3)
COLOURED, COLOUR_DB = 0.5, 3.0  # the share of the scenes whose microphones have a response of their own, and its spread
LOW_PASSED, LOWEST_CUT = 0.08, 0.45  # the share that lack the top of the band, and the least of it that is left


def through_equipment(scene: Scene, rate: int, random: np.random.Generator) -> Scene:
    spectra = rfft(scene.mixture)
    bins = spectra.shape[-1]
    if random.random() < COLOURED:
        spectra *= random_colour(bins, rate, COLOUR_DB, random)
        spectra *= np.stack([random_colour(bins, rate, COLOUR_DB / 2, random) for _ in spectra])
    if random.random() < LOW_PASSED:
        above = np.linspace(0, 1, bins) - random.uniform(LOWEST_CUT, 1)
        spectra *= 10 ** (-100 * above).clip(-random.uniform(2, 5), 0)
    return scene._replace(mixture=irfft(spectra))


def record(scene: Scene, sources: int, rate: int) -> dict[str, np.ndarray]:
    """The tracks, the part of each that its dry talker explains, and the magnitudes of the tail and the mixture."""
    with patch.object(smoother, "post_filter", side_effect=lambda y, *_: y) as post_filter:
        torchbss.OfflineSeparator(len(scene.mixture), sources, rate)(torch.from_numpy(scene.mixture))
    y, tail, _, levels, *_ = post_filter.call_args.args
    tracks = y[0, :, : scene.mixture.shape[1]].numpy()
    return {
        "tracks": tracks,
        "wanted": targets(tracks, scene, rate)[0],
        "tail": tail[0].sqrt().numpy(),
        "mixture": (levels.mixture * levels.level)[0].sqrt().numpy(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("speech", type=Path, help="a folder with a subfolder or a file for each speaker")
    parser.add_argument("out", type=Path)
    parser.add_argument("--scenes", type=int, default=800)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--held-out", action="store_true", help="use the speakers that are kept for validation")
    args = parser.parse_args()
    torch.set_grad_enabled(False)
    speakers = split_speakers(args.speech, HELD_OUT, 3)[args.held_out]
    args.out.mkdir(parents=True, exist_ok=True)
    for index in trange(args.scenes, unit="scene", mininterval=5):
        random = np.random.default_rng([args.seed, index])
        segments = random.choice(list(LENGTHS), p=list(LENGTHS.values()))
        scene, sources, rate = draw_scene(speakers, random, segments, CONDITIONS)
        arrays = record(through_equipment(scene, rate, random), sources, rate)
        halves = {name: torch.from_numpy(array).half().numpy() for name, array in arrays.items()}
        np.savez(args.out / f"{index:05}.npz", allow_pickle=False, **halves)


if __name__ == "__main__":
    main()
