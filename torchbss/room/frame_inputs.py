"""What the torch step can work out ahead of its loop over frames: constant tables, and what the levels decide."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbss.core.algebra import exchanged
from torchbss.core.tables import constant
from torchbss.room import demixer, rates, tail
from torchbss.room.alignment import Aligner
from torchbss.room.levels import RunningLevels
from torchbss.room.settings import CAUSAL, EMPTY_BIN, LEVEL_BANDWIDTH, Settings
from torchbss.room.tiles import TILE, tiles_in


class FrameInputs(NamedTuple):
    """All of a frame that does not depend on the filters, and so is worked out for all frames at once.

    Powers and spectra are relative to the level. For a silent frame, the values leave C and the covariances alone.
    """

    sounding: Tensor  # (batch, 1)
    resting: Tensor  # (batch, 1, 1): the opposite of `RunningLevels.adapting`
    learning: Tensor  # (batch, parts): 1 for each part in `rates` that learns from this frame, else 0
    first: Tensor  # (batch, 1): whether the demixer starts afresh
    going_on: Tensor  # (batch, 1): 0 if so, else 1
    first_filters: Tensor  # (batch, 1, sensors, sources)
    judging: Tensor  # (batch, 1): whether talkers may get or lose a microphone of their own
    spectra: Tensor  # (batch, bins, sensors): in the input's units
    u: Tensor  # (batch, bins, sensors)
    to_unit: Tensor  # (batch, 1, 1): from the input's units
    to_output: Tensor  # (batch, 1, 1): and back
    stand_ins: Tensor  # (batch, 1, sensors): each microphone itself, or the reference if it is dead
    in_use: Tensor  # (batch, 1, sensors)
    reference: Tensor  # (batch, 1, 1)
    balance: Tensor  # (batch, 1, sensors)
    first_projection: Tensor  # (batch, 1, 1)
    mixture: Tensor  # (batch, 1, bins)
    average: Tensor  # (batch, 1, bins)
    quiet: Tensor  # (batch, 1): the power in the bins of the places under which there is no overlap
    least_noise: Tensor  # (batch, bins, 1)
    residual_weights: Tensor  # (batch, sensors, 1)
    prior: Tensor  # (batch, 1, regressors)
    compression: Tensor  # (batch, 1, bins)
    smoothing: Tensor  # (batch, 1, 1, 1, 1)
    start: Tensor  # (batch, 1, 1, sensors, sensors): what the first frame's noise adds to the covariances
    loading: Tensor  # (batch, 1, sources + 1, sensors, sensors)


class Tables(NamedTuple):
    aligner: Aligner
    loading: demixer.Loading
    regressors_in_use: Tensor  # (bins, regressors)
    schedules: Tensor
    own_bins: slice
    place_bins: slice
    tracks: Tensor  # (sources,): their numbers
    exchanges: Tensor  # (sources², sources + 1): for each pair of tracks, the order in which they have traded places


@constant
def tables_for(like: Tensor, bins: int, settings: Settings) -> Tables:
    sensors, device, complex_like = settings.sensors, like.device, torch.view_as_complex(like.new_zeros(2))
    taps = torch.tensor(tail.taps_by_tile(bins, settings).repeat(TILE), device=device)
    bands = (tiles_in(band, bins, settings.resolution) for band in (CAUSAL.own_band, CAUSAL.place_band))
    own_bins, place_bins = (slice(TILE * first, TILE * end) for first, end in bands)
    order = torch.arange(settings.sources + 1, device=device)
    return Tables(
        Aligner(bins, settings, like),
        demixer.loading_for(sensors, settings.sources, complex_like),
        (torch.arange(sensors * settings.taps, device=device) < sensors * taps[:, None]).to(complex_like.dtype),
        torch.tensor(rates.schedules_for(settings), dtype=like.dtype, device=device),
        own_bins,
        place_bins,
        order[:-1].to(like.dtype),
        exchanged(order, order[:-1, None, None], order[:-1, None]).flatten(0, 1),
    )


def _first_filters(levels: RunningLevels, sources: int) -> Tensor:
    """Start on microphones that are alive, and from the same filters whatever their gains are."""
    in_use, filters = levels.in_use, demixer.initial_filters(levels.in_use.shape[-1], sources, levels.balance)
    return filters[in_use.cumsum(-1) - in_use.long()] * (levels.balance.sqrt() * in_use)[..., None]


def frame_inputs(levels: RunningLevels, settings: Settings, tables: Tables) -> FrameInputs:
    """With the frames as a first axis."""
    sounding, heard, level, balance = levels.sounding, levels.heard, levels.level, levels.balance
    unit, sources = level.rsqrt(), settings.sources
    # A silent row's results are thrown away. Stand-ins keep them, and so their gradients, finite.
    mixture = torch.where(sounding, levels.mixture / level, 1)
    average = torch.where(sounding, levels.average / level + EMPTY_BIN, 1)
    loudness = mixture.sum(-1, keepdim=True) * (settings.resolution / LEVEL_BANDWIDTH) + CAUSAL.mixture_floor
    elapsed, first, adapting = heard * settings.period, sounding & (heard == 0), levels.adapting
    first_keep = 1 - (tables.schedules[0] / tables.schedules[1]).maximum(tables.schedules[2])[rates.DEMIXER]
    is_loud = levels.mixture.sum(-1, keepdim=True) > CAUSAL.own_loudness * levels.average.sum(-1, keepdim=True)
    smoothing = CAUSAL.smoothing_share * (-elapsed / CAUSAL.smoothing_span).exp() * (elapsed < CAUSAL.smoothing_end)
    lags = torch.arange(settings.taps, dtype=level.dtype, device=level.device)[:, None]
    prior = (CAUSAL.tail_prior * CAUSAL.tail_prior_decay**lags * balance[..., None, :]).flatten(-2)
    barrier = torch.diag_embed(demixer.BARRIER * (~levels.in_use).to(level.dtype))
    sensors = torch.arange(settings.sensors, device=level.device)
    return FrameInputs(
        sounding=sounding,
        resting=~adapting[..., None],
        learning=torch.cat([adapting, sounding, sounding, sounding, adapting, adapting, adapting], -1).to(level),
        first=first,
        going_on=(~first).to(level),
        first_filters=_first_filters(levels, sources)[:, :, None],
        judging=adapting & is_loud,
        spectra=levels.spectra,
        u=torch.where(sounding[..., None], levels.spectra * unit[..., None], 1),
        to_unit=(unit * sounding)[..., None],
        to_output=(sounding / (unit * levels.limiting))[..., None],
        stand_ins=torch.where(levels.alive, sensors, levels.reference)[..., None, :],
        in_use=levels.in_use[..., None, :],
        reference=levels.reference[..., None],
        balance=balance[..., None, :],
        first_projection=levels.at_reference.rsqrt().to(levels.spectra.dtype)[..., None],
        mixture=mixture[..., None, :],
        average=average[..., None, :],
        quiet=CAUSAL.overlap_floor * average.detach()[..., tables.place_bins].sum(-1, keepdim=True),
        least_noise=(CAUSAL.noise_mixture * mixture + CAUSAL.noise_average * average)[..., None],
        residual_weights=(CAUSAL.noise_residual / settings.sensors * balance)[..., None],
        prior=torch.where(sounding, prior, torch.inf)[..., None, :],
        compression=(loudness**-CAUSAL.mixture_compression).expand_as(mixture)[..., None, :],
        smoothing=(smoothing * adapting)[..., None, None, None],
        start=torch.diag_embed(first_keep * first / balance)[:, :, None, None],
        loading=torch.stack([barrier] * sources + [0 * barrier], -3)[:, :, None] + tables.loading.added,
    )
