"""Take noise and crosstalk out of tracks (batch, frames, sources, bins), by the offline network or by masks."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.core.checks import has_values
from torchbss.room.models.offline_features import context_of
from torchbss.room.models.offline_network import SIGHT, OfflineNetwork
from torchbss.room.models.protocol import Frame, SourceModel
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.settings import OFFLINE
from torchbss.room.stft import power_of

_SETTLED = 20.0  # the seconds that a source model is told have elapsed, so that it has left its start-up
_FRAMES_A_PASS = 700  # bounds the network's memory. It is a multiple of the network's stride.


def masks(tracks: Tensor, tail: Tensor, levels: WindowLevels, source_model: SourceModel) -> Tensor:
    """The model is run over the frames that are not silent, as it is in a stream."""
    talkers, tail = power_of(tracks) / levels.level, tail.mean(2, keepdim=True) / levels.level
    talkers, tail, mixture = map(levels.without_silence, (talkers, tail, levels.mixture))
    average, elapsed = levels.average.expand_as(tail), torch.full_like(levels.loudness, _SETTLED)
    frames = Frame(talkers, tail, mixture, average, elapsed, levels.resolution)
    return levels.with_silence(source_model.window_masks(frames))


def cleaned(tracks: Tensor, tail: Tensor, chosen: Tensor, levels: WindowLevels, network: OfflineNetwork) -> Tensor:
    """The network's tracks in the `chosen` frames (batch, frames, sources, 1), and silence in the others.

    It sees each track's chosen frames as if they adjoined. Counting them synchronises.
    """
    (batch, frames, sources, _), unit = tracks.shape, levels.level.rsqrt()
    chosen = (chosen & levels.sounding).expand(-1, -1, sources, -1)
    context = context_of(power_of(tracks), tail, levels.mixture, levels.sounding, levels.level)
    counts = chosen.sum((1, 3)).amax(0).tolist() if has_values(tracks) else [frames] * sources
    orders = (~chosen[..., 0]).int().argsort(dim=1, stable=True)
    rows, clean = torch.arange(batch, device=tracks.device)[:, None], torch.zeros_like(tracks)
    for track, count in enumerate(counts):
        for start in range(0, count, _FRAMES_A_PASS):
            first = max(0, start - SIGHT)
            seen = orders[:, first : min(count, start + _FRAMES_A_PASS + SIGHT), track]
            flags, kept = chosen[rows, seen, track, None], slice(start - first, start - first + _FRAMES_A_PASS)
            own = context._replace(tail=context.tail[rows, seen], mixture=context.mixture[rows, seen])
            piece = network.clean_track(tracks[rows, seen].mul_(flags * unit), own, flags, track)
            clean[rows, seen[:, kept], track] = (piece * (flags / unit)[:, :, 0])[:, kept]
    return clean


def loudest_stretches(tracks: Tensor, levels: WindowLevels) -> Tensor:
    """(batch, frames, sources, 1): of every few stretches, the one in which a track is loudest."""
    (size, count), frames = OFFLINE.stretches, tracks.shape[1]
    loudness = torch.linalg.vector_norm(torch.view_as_real(tracks).flatten(-2), dim=-1, keepdim=True).square()
    loudness = pad(levels.without_silence(loudness * levels.sounding), (0, 0, 0, 0, 0, -frames % (count * size)))
    loudest = loudness.unflatten(1, (-1, count, size)).sum(3).argmax(2, keepdim=True)
    chosen = loudest == torch.arange(count, device=tracks.device)[:, None, None]
    return levels.with_silence(chosen.flatten(1, 2).repeat_interleave(size, 1)[:, :frames])
