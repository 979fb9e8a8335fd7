"""What the learned source model sees of a frame: a summary of each band, and a few contrasts in each bin."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbss.core.tables import constant
from torchbss.room.models.protocol import Frame

_WIDTHS = [4] * 12 + [8] * 6 + [12] * 4 + [16] * 3 + [32] * 2 + [40, 48, 48, 56, 64]
BAND_EDGES = 15.625 * np.cumsum([0, *_WIDTHS])  # Hz, up to 8000
BANDS, FEATURES, CONTRASTS, PAST = len(_WIDTHS), 8, 7, 2
FLOOR, AVERAGE_FLOOR = 1e-4, 1e-5
LOG_SCALE, LOG_CENTRE = 0.3, -3.0  # bring logarithms of power to about unit range
START_UP_SPANS = (0.5, 2.5)  # seconds. exp(-elapsed / span) tells the network how new the stream is.


class Layout(NamedTuple):
    """How bins and bands meet. A band over half the sample rate is empty, and bins over 8 kHz follow the top band."""

    pooled: np.ndarray  # (BANDS, 2): the first bin and the end of those that a band summarises
    served: np.ndarray  # (BANDS + 1,): the edges of the bins that take each band's coefficients


class Features(NamedTuple):
    """Leading axes are (batch, time, sources)."""

    bands: Tensor  # (..., BANDS, FEATURES)
    start_up: Tensor  # (..., len(START_UP_SPANS))
    contrasts: Tensor  # (..., CONTRASTS, bins)
    anchor: Tensor  # (..., bins): the logarithm of the power that a variance is relative to


@cache
def layout_for(bins: int, resolution: float) -> Layout:
    edges = np.rint(BAND_EDGES / resolution).astype(np.int64)
    pooled = np.stack([edges[:-1], np.maximum(edges[1:], edges[:-1] + 1)], 1).clip(max=bins)
    return Layout(pooled, np.append(edges[:-1].clip(max=bins), bins))


class Tables(NamedTuple):
    """A `Layout` as tensors."""

    band_of_bin: Tensor  # (bins,)
    spread: Tensor  # (BANDS, bins): from each band to the bins that it serves
    pool: Tensor  # (bins, BANDS): the mean over each band
    filled: Tensor  # (BANDS, 1), boolean


@constant
def tables_for(like: Tensor, bins: int, resolution: float) -> Tables:
    layout, device = layout_for(bins, resolution), like.device
    band_of_bin = torch.tensor(np.arange(BANDS).repeat(np.diff(layout.served)), device=device)
    first, end = torch.tensor(layout.pooled.T, device=device)
    index = torch.arange(bins, device=device)[:, None]
    pool = ((first <= index) & (index < end)).to(like.dtype) / (end - first).clamp(min=1)
    spread = (band_of_bin == torch.arange(BANDS, device=device)[:, None]).to(like.dtype)
    return Tables(band_of_bin, spread, pool, (end > first)[:, None])


def describe(frame: Frame, past: Tensor) -> tuple[Features, Tensor]:
    """The features of frames (batch, time, sources, bins) that follow `past`, and the next `past`.

    `past` (batch, PAST, sources, bins) holds the talkers' log power in the last frames, oldest first.
    """
    sources, bins = frame.talkers.shape[-2:]
    band_of_bin, _, pool, filled = tables_for(past, bins, frame.resolution)

    # Taking a talker from the sum would leave its rounding error, which can exceed the floor.
    others = (1 - torch.eye(sources, dtype=past.dtype, device=past.device)) @ frame.talkers
    powers = torch.stack(torch.broadcast_tensors(frame.talkers, others, frame.tail, frame.mixture))
    powers = powers / frame.average + FLOOR
    (own, others), (log_own, *log_rest) = powers[:2], powers.log()
    levels = (powers @ pool).clamp(min=FLOOR).log()
    summaries = [
        *LOG_SCALE * (levels - LOG_CENTRE),
        LOG_SCALE * ((frame.average @ pool + AVERAGE_FLOOR).log() - LOG_CENTRE),
        4 * (own / (own + others)) @ pool - 2,
        levels[0] - log_own @ pool,  # how peaked the talker is within the band
        4 - 4 * ((own * others).sqrt() @ pool) * (-0.5 * (levels[0] + levels[1])).exp(),  # and how unlike the others
    ]
    bands = torch.stack(torch.broadcast_tensors(*summaries), -1) * filled

    level = levels[0].index_select(-1, band_of_bin)
    history = torch.cat([past, log_own], 1)
    beside = torch.cat([log_own[..., :1], log_own, log_own[..., -1:]], -1)
    neighbours = 0.5 * (beside[..., :-2] + beside[..., 2:])
    against = [level, *log_rest, history[:, :-PAST], history[:, 1:-1], neighbours]
    contrasts = LOG_SCALE * (log_own[..., None, :] - torch.stack(torch.broadcast_tensors(*against), -2))
    start_up = torch.cat([(frame.elapsed / -span).exp() for span in START_UP_SPANS], -1).expand(*own.shape[:-1], -1)
    return Features(bands, start_up, contrasts, level + frame.average.log()), history[:, -PAST:]
