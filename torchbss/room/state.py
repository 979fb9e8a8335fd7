"""What the room recursion carries from frame to frame, and how it is laid out."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbss.room.alignment import bands_for
from torchbss.room.demixer import initial_filters
from torchbss.room.own_microphones import COMMON
from torchbss.room.settings import CAUSAL, DELAY, Settings
from torchbss.room.stft import OVERLAP, bins_for
from torchbss.room.tiles import TILE, from_tiles, tiles_in, to_tiles


class RoomState(NamedTuple):
    """M microphones, K talkers, N = M · taps regressors.

    A field that differs by bin is stored in the form of `to_tiles`, and its comment gives the entries.
    """

    samples: Any  # (batch, M, window - hop): input that later frames overlap
    unfinished: Any  # (batch, K, window - hop): output that later frames add to
    age: Any  # (batch, 1): as `heard`, but set back when a talker jumps
    sensor_power: Any  # (batch, M): running mean over time and frequency
    average: Any  # (batch, bins): running mean over time and microphones
    history: Any  # M · (taps + delay - 1): past frames, newest first
    tail: Any  # M · N: the predictor C
    error_factor: Any  # N (N - 1) / 2: U above its diagonal by columns, where C's error covariance is U diag(d) Uᴴ
    error_scale: Any  # N, real: d
    covariances: Any  # (K + 1) · M (M + 1) / 2: lower triangles by rows, one a talker and one for the mixture
    filters: Any  # K · M: talker k is filters[k]ᴴ z
    projection: Any  # K: the gain from each talker's output to the reference microphone
    agreement: Any  # (batch, bands · K + 1, bands · K): the means, then the covariances, of the talkers' shares
    source: Any  # the source model's own state
    # A pickle of state version 1 lacks the rest.
    heard: Any = None  # (batch, 1): frames that were not silent, since the stream last started afresh
    lively: Any = None  # (batch, 1): those that stood out from the running power
    own: Any = None  # (batch, K): each talker's own microphone, or COMMON
    anchor: Any = None  # K · M, in some of the tiles. This and the next two are `Places`.
    overlap: Any = None
    usual_leak: Any = None


def initial_state(like: Tensor, settings: Settings, hop: int, source: Any) -> RoomState:
    batch, sensors, sources, bins = len(like), settings.sensors, settings.sources, bins_for(hop)
    regressors, shares = sensors * settings.taps, bands_for(bins, settings.resolution).moved.shape[1] * sources

    def tiles(entries: int) -> Tensor:
        """A view of one zero: the layer makes its own copy, and to touch fresh memory is slow."""
        return like.new_zeros(()).expand(batch, bins // TILE, entries, 2, TILE)

    filters = initial_filters(sensors, sources, like).mT.expand(batch, bins, -1, -1)
    return RoomState(
        samples=like.new_zeros(batch, sensors, (OVERLAP - 1) * hop),
        unfinished=like.new_zeros(batch, sources, (OVERLAP - 1) * hop),
        age=like.new_zeros(batch, 1),
        sensor_power=like.new_zeros(batch, sensors),
        average=like.new_zeros(batch, bins),
        history=tiles(regressors + sensors * (DELAY - 1)),
        tail=tiles(sensors * regressors),
        error_factor=tiles(regressors * (regressors - 1) // 2),
        error_scale=like.new_full((batch, bins // TILE, regressors, TILE), CAUSAL.tail_prior / CAUSAL.quietest_sensor),
        covariances=tiles((sources + 1) * sensors * (sensors + 1) // 2),
        filters=to_tiles(filters),
        projection=to_tiles(torch.ones_like(filters[..., 0])),
        agreement=like.new_zeros(batch, shares + 1, shares),
        source=source,
        **fields_since_version_1(like.new_zeros(batch, 1), settings, bins),
    )


def fields_since_version_1(age: Tensor, settings: Settings, bins: int) -> dict[str, Tensor]:
    """With its `age`, an older stream goes on as it was: past its opening, and at the common reference."""
    first, end = tiles_in(CAUSAL.place_band, bins, settings.resolution)
    return {
        "heard": age.clone(),
        "lively": age.clone(),
        "own": age.new_full((len(age), settings.sources), COMMON),
        "anchor": age.new_zeros(len(age), end - first, settings.sources * settings.sensors, 2, TILE),
        "overlap": torch.zeros_like(age),
        "usual_leak": torch.zeros_like(age),
    }


def _from_lower(entries: Tensor, size: int, offset: int) -> Tensor:
    row, column = torch.tril_indices(size, size, offset, device=entries.device)
    square = entries.new_zeros(*entries.shape[:-1], size * size).index_copy(-1, row * size + column, entries)
    return square.unflatten(-1, (size, size))


def _lower(square: Tensor, offset: int) -> Tensor:
    row, column = torch.tril_indices(square.shape[-1], square.shape[-1], offset, device=square.device)
    return square[..., row, column]


def unpack(state: RoomState, settings: Settings) -> RoomState:
    """The state with whole complex matrices, (batch, bins, ...), as the torch step takes it."""
    sensors, regressors = settings.sensors, settings.sensors * settings.taps
    lower = _from_lower(from_tiles(state.covariances).unflatten(-1, (settings.sources + 1, -1)), sensors, 0)
    factor = _from_lower(from_tiles(state.error_factor), regressors, -1).mT
    return state._replace(
        history=from_tiles(state.history),
        tail=from_tiles(state.tail).unflatten(-1, (sensors, regressors)),
        error_factor=factor.contiguous() + torch.eye(regressors, dtype=factor.dtype, device=factor.device),
        error_scale=from_tiles(state.error_scale),
        covariances=lower + lower.tril(-1).mH,
        filters=from_tiles(state.filters).unflatten(-1, (-1, sensors)).mT,
        projection=from_tiles(state.projection),
        anchor=from_tiles(state.anchor).unflatten(-1, (-1, sensors)).mT,
    )


def pack(state: RoomState) -> RoomState:
    """The inverse of `unpack`."""
    return state._replace(
        history=to_tiles(state.history),
        tail=to_tiles(state.tail),
        error_factor=to_tiles(_lower(state.error_factor.mT, -1)),
        error_scale=to_tiles(state.error_scale),
        covariances=to_tiles(_lower(state.covariances + state.covariances.mH, 0) / 2),  # with a real diagonal
        filters=to_tiles(state.filters.mT),
        projection=to_tiles(state.projection),
        anchor=to_tiles(state.anchor.mT),
    )
