"""Record what a source model sees inside a separator, and what it should have answered, for train_source_model.py.

    python recipes/train_records.py SPEECH OUT --scenes 400 --seed 1 [--weights FILE] [--offline 0.1] [--held-out]

Each talker of each simulated scene becomes one file, OUT/SCENE-TALKER.npy, of `RECORD` frames.
"""

import argparse
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from numba import njit
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import solve_toeplitz
from scipy.optimize import linear_sum_assignment
from scipy.signal import resample_poly
from torch import Tensor
from tqdm import trange

import torchbss
from torchbss.core.state import map_state
from torchbss.evaluate.rooms_scenes import Conditions, Scene, simulate_scene
from torchbss.lightning.mixing_speech import Speakers, split_speakers
from torchbss.room import BlindSourceModel, Frame, SourceModel, stft
from torchbss.room.kernel.row import frame_loop
from torchbss.room.kernel.step import LEVEL
from torchbss.room.learned import LearnedSourceModel
from torchbss.room.learned_features import BANDS, CONTRASTS, FEATURES, PAST, YOUTH_SPANS, describe, layout_for
from torchbss.room.offline import smoother
from torchbss.room.offline.masking import post_filter

RATE, HOP, RESOLUTION = 16000, 256, 15.625
SEGMENTS, SEGMENT_FRAMES = 3, 256  # a scene is 12.3 s. Outputs are matched with talkers anew in each segment.
FRAMES = SEGMENTS * SEGMENT_FRAMES
HELD_OUT = 0.08
SAMPLED = 4  # bins of each band that the loss is taken on
FILTER_SECONDS = 0.032  # a filter this long on the dry talker is no distortion, as in BSS-eval's SDR
WHITENING = 0.3
VARIANCE_FLOOR, VARIANCE_FLOOR_TILT = 1e-3, 0.7
# Microphones, outputs and talkers, with the share of the scenes that have them.
SETUPS = {
    (2, 2, 2): 0.46,
    (3, 2, 2): 0.10,
    (4, 2, 2): 0.19,
    (3, 3, 3): 0.03,
    (4, 3, 3): 0.04,
    (6, 3, 3): 0.05,
    (2, 1, 1): 0.04,
    (4, 1, 1): 0.02,
    (2, 2, 1): 0.04,
    (4, 3, 2): 0.03,
}
NARROWBAND = 0.08  # the share of the scenes at 8 kHz
RECORD = np.dtype(
    [
        ("bands", "f2", (BANDS, FEATURES)),
        ("youth", "f2", (len(YOUTH_SPANS),)),
        ("contrasts", "f2", (CONTRASTS, SAMPLED, BANDS)),
        # A mask m leaves the error Σ (m · output - wanted)² + beyond_reach. A ratio mask's averages about 1.
        ("output", "f2", (SAMPLED, BANDS)),
        ("wanted", "f2", (SAMPLED, BANDS)),
        ("beyond_reach", "f2"),
        ("log_variance", "f2", (SAMPLED, BANDS)),  # of the true talker, over the anchor
        ("variance_weight", "f2", (BANDS,)),
    ],
    align=True,
)


def draw_scene(
    speakers: Speakers, random: np.random.Generator, segments: int = SEGMENTS, conditions: Conditions | None = None
) -> tuple[Scene, int, int]:
    """A scene, the number of outputs to ask for, and its sample rate."""
    sensors, sources, talkers = list(SETUPS)[random.choice(len(SETUPS), p=list(SETUPS.values()))]
    speech = speakers.draw(talkers, segments * SEGMENT_FRAMES * HOP, RATE, random)
    scene = simulate_scene(speech, sensors, RATE, random, conditions)
    if random.random() < NARROWBAND:
        return Scene(*(resample_poly(signal, 1, 2, axis=-1) for signal in scene)), sources, RATE // 2
    return scene, sources, RATE


@njit
def _watch(run: Any, u: np.ndarray, y: np.ndarray, arguments: Any, powers: np.ndarray, scales: np.ndarray) -> None:
    work = arguments[-1]
    for t in range(len(u)):
        run(u[t : t + 1], y[t : t + 1], *arguments)
        powers[t], scales[t] = work.powers, work.balance[0] / work.summary[LEVEL]


def run_causal(x: np.ndarray, sources: int, rate: int, model: SourceModel) -> tuple[Frame, np.ndarray, Tensor]:
    """`Separator`'s frames, its unmasked outputs, and the factor from the input's power to each frame's units."""
    layer = torchbss.Separator(len(x), sources, rate, source_model=model, post_filter=False)
    state = map_state(lambda tensor: tensor[0].contiguous().numpy(), layer._initial_state(torch.zeros(1, len(x), 0)))
    hop, bins = layer._hop, stft.bins_for(layer._hop)
    padded = np.pad(x, ((0, 0), (0, layer._delay)))
    u = stft.analyse_row(padded, 0, padded.shape[1], state.samples, hop)
    spectra, y = np.zeros((len(u), sources, bins + 1), u.dtype), np.zeros((sources, padded.shape[1]), x.dtype)
    powers, scales = np.zeros((len(u), sources + 3, bins), x.dtype), np.zeros(len(u), x.dtype)
    run, arguments = frame_loop(state, layer._settings, model, bins)
    _watch(run, u, spectra, arguments, powers, scales)
    stft.synthesise_row(spectra, state.unfinished, y, 0)
    talkers, tail, mixture, average = torch.from_numpy(powers[None, :FRAMES]).split([sources, 1, 1, 1], 2)
    elapsed = torch.arange(FRAMES).view(1, -1, 1, 1) * (hop / rate)
    frame = Frame(talkers, tail, mixture, average, elapsed, RESOLUTION)
    return frame, y[:, layer._delay :], torch.from_numpy(scales[:FRAMES])


class _Watcher(SourceModel):
    """Keeps the frames that it is shown, and masks nothing."""

    def over_frames(self, frames: Frame, state: Any) -> tuple[Tensor, Tensor, Any]:
        self.frames = frames
        return frames.talkers, torch.ones_like(frames.talkers), state


def run_offline(x: np.ndarray, sources: int, rate: int, model: SourceModel) -> tuple[Frame, np.ndarray, None]:
    """The frames that `OfflineSeparator` shows its post-filter, and its unmasked outputs."""
    watcher = _Watcher()
    with patch.object(smoother, "post_filter", lambda *given: post_filter(*given[:-1], watcher)):  # type: ignore[call-arg]
        y = torchbss.OfflineSeparator(len(x), sources, rate, source_model=model)(torch.from_numpy(x))
    return Frame._make([*(field[:, :FRAMES] for field in watcher.frames[:-1]), RESOLUTION]), y.numpy(), None


def targets(y: np.ndarray, scene: Scene, rate: int) -> tuple[np.ndarray, np.ndarray]:
    """For each output: the part of it that its dry talker explains, and that talker's early sound."""
    taps, length = round(FILTER_SECONDS * rate), SEGMENT_FRAMES * HOP * rate // RATE
    size, wanted, early = next_fast_len(length + 2 * taps, real=True), np.zeros_like(y), np.zeros_like(y)
    padded = np.pad(scene.dry, ((0, 0), (taps, 0)))
    for start in range(0, y.shape[1], length):
        span = slice(start, start + length)
        dry, outputs = rfft(scene.dry[:, span], size), rfft(y[:, span], size)
        auto = irfft(np.abs(dry).astype(float) ** 2, size)[:, :taps]
        # The loading keeps a talker who barely speaks in this segment from explaining the others.
        auto[:, 0] += 1e-5 * length * scene.dry.var() + 1e-6 * auto[:, 0]
        cross = irfft(outputs * dry.conj()[:, None], size)[..., :taps]
        filters = np.stack([solve_toeplitz(a, c.T).T for a, c in zip(auto, cross, strict=True)])
        for talker, output in zip(*linear_sum_assignment((filters * cross).sum(-1), maximize=True), strict=True):
            spectrum = rfft(padded[talker, start : span.stop + taps], size)
            heard = irfft(spectrum * rfft(filters[talker, output].astype(y.dtype), size), size)
            wanted[output, span], early[output, span] = heard[taps : taps + length], scene.early[talker, span]
    return wanted, early


def records(
    frame: Frame, y: np.ndarray, scales: Tensor | None, scene: Scene, rate: int, random: np.random.Generator
) -> np.ndarray:
    """(sources, FRAMES) of `RECORD`. Without `scales` the variances are not trained."""
    sources, bins = frame.talkers.shape[-2:]
    signals, hop = torch.from_numpy(np.stack([y, *targets(y, scene, rate)])), HOP * rate // RATE
    spectra = stft.analyse(signals, torch.zeros(3, sources, (stft.OVERLAP - 1) * hop), hop)[0].transpose(1, 2)
    features = describe(frame, torch.zeros(1, PAST, sources, bins))[0]

    # One bin from each quarter of a band stands for that quarter.
    first, end = layout_for(bins, RESOLUTION).pooled.T
    quarter = (end - first) // SAMPLED
    drawn = first + quarter * np.arange(SAMPLED)[:, None] + (quarter * random.random((SAMPLED, BANDS))).astype(int)
    chosen = torch.from_numpy(drawn.clip(max=bins - 1))
    output, wanted, early = spectra[..., chosen]
    average = frame.average[0][..., chosen]
    weight = (torch.from_numpy(quarter) * average[-1] ** -WHITENING).sqrt()
    aligned = wanted * output.sgn().conj() * weight
    output, wanted, beyond_reach = output.abs() * weight, aligned.real, aligned.imag.square().sum((-2, -1))

    talkers = frame.talkers[0][..., chosen] + 1e-9
    error = ((talkers / talkers.sum(1, keepdim=True)).sqrt() * output - wanted).square().sum((-2, -1)) + beyond_reach
    unit = error.unflatten(0, (SEGMENTS, -1)).mean(1).repeat_interleave(SEGMENT_FRAMES, 0)
    unit = unit + 3e-3 * output.square().sum((-2, -1)).mean()
    power = early.abs().square() * (0 if scales is None else scales[:, None, None, None])
    variance = power + VARIANCE_FLOOR * average**VARIANCE_FLOOR_TILT
    fields = {
        "bands": features.bands[0],
        "youth": features.youth[0],
        "contrasts": features.contrasts[0][..., chosen],
        "output": output * unit.rsqrt()[..., None, None],
        "wanted": wanted * unit.rsqrt()[..., None, None],
        "beyond_reach": beyond_reach / unit,
        "log_variance": variance.log() - features.anchor[0][..., chosen],
        "variance_weight": torch.from_numpy((quarter > 0) & (scales is not None)),
    }
    table = np.zeros((FRAMES, sources), RECORD)
    for name, values in fields.items():
        table[name] = values.half().numpy()
    return table.T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("speech", type=Path, help="a folder with a subfolder or a file for each speaker")
    parser.add_argument("out", type=Path)
    parser.add_argument("--scenes", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--weights", type=Path, help="the learned model to run in the separator, not the blind one")
    parser.add_argument("--offline", type=float, default=0, help="the share of scenes that OfflineSeparator takes")
    parser.add_argument("--held-out", action="store_true", help="use the speakers that are kept for validation")
    args = parser.parse_args()
    torch.set_grad_enabled(False)
    speakers = split_speakers(args.speech, HELD_OUT, 3)[args.held_out]
    model = BlindSourceModel() if args.weights is None else LearnedSourceModel(args.weights)
    args.out.mkdir(parents=True, exist_ok=True)
    for index in trange(args.scenes, unit="scene", mininterval=5):
        random = np.random.default_rng([args.seed, index])
        scene, sources, rate = draw_scene(speakers, random)
        run = run_offline if random.random() < args.offline else run_causal
        for talker, record in enumerate(records(*run(scene.mixture, sources, rate, model), scene, rate, random)):
            np.save(args.out / f"{index:05}-{talker}.npy", np.ascontiguousarray(record))


if __name__ == "__main__":
    main()
