"""Records for the offline network: what the steps before the post-filter make of a scene, and what should come out."""

import numpy as np
import torch
from scipy.fft import irfft, rfft
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchbss.evaluate.simulate.noises import random_colour
from torchbss.evaluate.simulate.scenes import Scene
from torchbss.room.models.blind import BlindSourceModel
from torchbss.room.models.offline_network import OfflineNetwork
from torchbss.room.offline.backend import COMPILED
from torchbss.room.offline.dereverberation import without_own_tails
from torchbss.room.offline.microphones import centred, reliable
from torchbss.room.offline.own_microphones import own_first
from torchbss.room.offline.post_filter.passes import first_pass
from torchbss.room.offline.post_filter.refitting import refit
from torchbss.room.offline.settings import plan_for
from torchbss.room.offline.window import separate_window
from torchbss.room.settings import SILENCE
from torchbss.room.stft import hop_for, power_of, to_signal, to_spectra
from torchbss.training.scenes import explained

WINDOW_MS, BLOCK = 64.0, 30.0  # the defaults of `OfflineSeparator`, under which a scene is one window
LENGTHS = {1: 0.15, 2: 0.3, 3: 0.3, 4: 0.15, 5: 0.1}  # in segments of 4.1 s, with the share of the scenes
STAND_IN_SPAN = 10, 3  # frames before and after, of the filter that is fitted to an ideal mask's tracks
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


def record(
    scene: Scene, sources: int, rate: int, second_pass: bool = False, network: OfflineNetwork | None = None
) -> dict[str, np.ndarray]:
    """The tracks, the part of each that its dry talker explains, and the magnitudes of the tail and the mixture.

    For a `second_pass`, the `network` makes the first. Until there is one, an ideal mask stands in for it.
    """
    plan, *_ = plan_for(rate, hop_for(rate, WINDOW_MS), BLOCK, post_filter=False)
    length = scene.mixture.shape[1]
    x = centred(pad(torch.from_numpy(scene.mixture)[None], (0, -length % plan.grid)), plan.hop)
    ((_, microphones),) = reliable(x, plan.hop, 0, sources)
    x = x[:, microphones[0]]
    order, own = own_first(x, torch.zeros_like(microphones, dtype=torch.bool), sources, plan)
    y, _, clues = separate_window(
        x[:, order[0]], torch.arange(sources).minimum(own), plan, BlindSourceModel(), COMPILED
    )
    tail, _, levels = clues

    def wanted_of(tracks: Tensor) -> Tensor:
        return torch.from_numpy(explained(tracks[0, :, :length].numpy(), scene.dry, rate))

    if second_pass and network is not None:
        spectra, *_ = first_pass(to_spectra(y, plan.hop), clues, COMPILED, network, BlindSourceModel())
        y = to_signal(spectra, plan.hop, length)
    elif second_pass:
        spectra, wanted = (
            to_spectra(each, plan.hop) for each in (y, pad(wanted_of(y), (0, -length % plan.grid))[None])
        )
        speech, rest = (avg_pool2d(power_of(each).transpose(1, 2), 3, 1, 1) for each in (wanted, spectra - wanted))
        clean = spectra * (speech / (speech + rest + SILENCE)).transpose(1, 2)
        spectra = refit(spectra, clean, STAND_IN_SPAN, levels, COMPILED) * levels.sounding
        y = to_signal(without_own_tails(spectra, power_of(clean), levels, COMPILED), plan.hop, length)
    tensors = {
        "tracks": y[0, :, :length],
        "wanted": wanted_of(y),
        "tail": tail[0].sqrt(),
        "mixture": (levels.mixture * levels.level)[0].sqrt(),
    }
    return {name: tensor.half().numpy() for name, tensor in tensors.items()}
