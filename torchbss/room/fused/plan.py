"""What the kernels are told: the sizes that they are compiled for, their tables and their work space."""

from collections import namedtuple
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from triton import next_power_of_2

from torchbss.core.tables import constant
from torchbss.room.alignment import bands_for
from torchbss.room.demixer import initial_filters
from torchbss.room.fused.constants import RATES
from torchbss.room.models.blind import speech_weights
from torchbss.room.models.features import layout_for, tables_for
from torchbss.room.rates import schedules_for
from torchbss.room.settings import BLIND, CAUSAL, DELAY, Settings
from torchbss.room.state import RoomState
from torchbss.room.tail import taps_by_tile
from torchbss.room.tiles import TILE, tiles_in

# A program that sums over a row's bins takes a span of them at a time, short enough to stay in registers.
_LONGEST_SPAN, _NUMBERS_A_BLOCK = 256, 2048


@cache
def plan_for(settings: Settings, bins: int) -> Any:
    """The `settings` and the sizes that follow, as one named tuple. M, K, N and B are padded to powers of two."""
    sensors, sources, regressors = settings.sensors, settings.sources, settings.sensors * settings.taps
    bands = bands_for(bins, settings.resolution)
    judged, watched = (tiles_in(band, bins, settings.resolution) for band in (CAUSAL.own_band, CAUSAL.place_band))
    M, K, N, B = (max(2, next_power_of_2(n)) for n in (sensors, sources, regressors, bands.moved.shape[1]))
    fields = settings._asdict() | {
        "M": M,
        "K": K,
        "N": N,
        "B": B,  # the bands of alignment
        "bins": bins,
        "group": min(bins & -bins, max(TILE, 256 // M**2)),  # bins a program, where bins are independent
        "span": min(next_power_of_2(bins), _LONGEST_SPAN, _NUMBERS_A_BLOCK // max(M * M, B * K)),
        "regressors": regressors,
        "remembered": regressors + sensors * (DELAY - 1),
        "triangle": sensors * (sensors + 1) // 2,
        "bands": bands.moved.shape[1],
        "ranges": len(bands.across),
        "widest_band": TILE * int(np.bincount(bands.of_tile).max()),
        "first_judged": TILE * judged[0],
        "end_judged": TILE * judged[1],
        "first_watched": TILE * watched[0],
        "end_watched": TILE * watched[1],
        "age_after_jump": round(CAUSAL.age_after_jump / settings.period),
    }
    return namedtuple("Plan", fields)(**fields)


class ModelPlan(NamedTuple):
    """The same for the source models, whose kernels so serve any number of microphones."""

    sources: int
    period: float
    bins: int
    span: int
    reach: int  # bins to either side in the blind model's neighbourhood
    widest_pool: int  # bins in the widest band of the learned model


@cache
def model_plan_for(settings: Settings, bins: int) -> ModelPlan:
    reach, pooled = round(BLIND.neighbourhood / settings.resolution), layout_for(bins, settings.resolution).pooled
    span = min(next_power_of_2(bins), _LONGEST_SPAN)
    return ModelPlan(settings.sources, settings.period, bins, span, reach, int(np.diff(pooled).max()))


class Tables(NamedTuple):
    first_filters: Any  # (sensors, sources, 2)
    schedules: Any  # of the rates
    regressors_in_use: Any  # (bins,)
    tail_prior: Any  # (regressors,)
    band_of_bin: Any  # (bins,): for alignment
    band_edges: Any  # (bands + 1,)
    moved: Any  # as in `Bands`
    across: Any
    speech_weights: Any  # (bins, 1)
    pooled: Any  # (BANDS, 2): as in the learned model's `Layout`
    pool_of_bin: Any  # (bins,): the band of that model that serves each bin


@constant
def tables_of(like: Tensor, settings: Settings, bins: int) -> Tables:
    def table(values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=like.dtype if values.dtype.kind == "f" else torch.int32, device=like.device)

    bands, lags = bands_for(bins, settings.resolution), np.arange(settings.taps).repeat(settings.sensors)
    return Tables(
        first_filters=torch.view_as_real(initial_filters(settings.sensors, settings.sources, like)),
        schedules=table(schedules_for(settings)),
        regressors_in_use=table(settings.sensors * taps_by_tile(bins, settings).repeat(TILE)),
        tail_prior=table(CAUSAL.tail_prior * CAUSAL.tail_prior_decay**lags),
        band_of_bin=table(bands.of_tile.repeat(TILE)),
        band_edges=table(TILE * np.append(0, np.bincount(bands.of_tile).cumsum())),
        moved=table(bands.moved),
        across=table(bands.across),
        speech_weights=speech_weights(like, bins, settings.resolution),
        pooled=table(layout_for(bins, settings.resolution).pooled),
        pool_of_bin=tables_for(like, bins, settings.resolution).band_of_bin.int(),
    )


class Work(NamedTuple):
    """What the kernels of a frame hand to each other, with the batch first. Nothing in it outlives the frame."""

    # From `track_levels`, as in `RunningLevels` and `FrameInputs`.
    sounding: Any
    adapting: Any
    first: Any
    judging: Any
    heard: Any
    age: Any
    rates: Any  # (RATES,)
    level: Any
    limiting: Any
    compression: Any
    reference: Any
    references: Any  # (sources,): the microphone at which each talker comes out
    loudest: Any  # the one of those that evens out the powers
    in_use: Any  # (sensors,)
    balance: Any  # (sensors,)
    mixture: Any  # (bins,): in the input's units
    # From `observe` and `adapt_tail`.
    powers: Any  # (sources + 3, bins): the talkers, tail, mixture and average of a `Frame`
    residual: Any  # z, in tiles
    noise: Any  # (bins,)
    left: Any  # (bins,): noise / α
    # From the source model.
    whitened: Any  # (sources, 2, bins): the blind model's power of this talker, and of all
    variance: Any  # (sources, bins)
    mask: Any  # (sources, bins)
    # From `demix` and `choose_order`: parts of the next state, before the talkers are put in `order`.
    covariances: Any
    filters: Any
    projection: Any
    agreement: Any
    order: Any  # (bands, sources)


def work_for(state: RoomState, plan: Any) -> Work:
    def empty(*shape: int, dtype: torch.dtype | None = None) -> Tensor:
        return state.age.new_empty(len(state.age), *shape, dtype=dtype)

    sensors, sources, bins = plan.sensors, plan.sources, plan.bins
    return Work(
        **{name: empty(dtype=torch.bool) for name in ("sounding", "adapting", "first", "judging")},
        **{name: empty() for name in ("heard", "age", "level", "limiting", "compression")},
        **{name: empty(bins) for name in ("mixture", "noise", "left")},
        **{name: empty(sources, bins) for name in ("variance", "mask")},
        **{name: torch.empty_like(getattr(state, name)) for name in ("covariances", "filters", "projection")},
        **{name: empty(dtype=torch.int32) for name in ("reference", "loudest")},
        rates=empty(int(RATES)),
        references=empty(sources, dtype=torch.int32),
        in_use=empty(sensors, dtype=torch.bool),
        balance=empty(sensors),
        powers=empty(sources + 3, bins),
        residual=empty(bins // TILE, sensors, 2, TILE),
        whitened=empty(sources, 2, bins),
        agreement=torch.empty_like(state.agreement),
        order=empty(plan.bands, sources, dtype=torch.int32),
    )
