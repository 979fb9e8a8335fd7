"""The room recursion in plain torch: batched, differentiable, and free of branches on data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbss.core.algebra import exchanged
from torchbss.core.precision import in_precision
from torchbss.core.state import where_rows
from torchbss.core.tables import constant
from torchbss.room import demixer, own_microphones, places, rates, stft, tail
from torchbss.room.alignment import Aligner
from torchbss.room.levels import RunningLevels, track_levels
from torchbss.room.models.protocol import Frame, SourceModel
from torchbss.room.own_microphones import COMMON
from torchbss.room.settings import CAUSAL, DELAY, EMPTY_BIN, LEAST_VARIANCE, LEVEL_BANDWIDTH, Settings
from torchbss.room.state import RoomState, pack, unpack
from torchbss.room.stft import power_of
from torchbss.room.tiles import TILE, tiles_in

_FRAMES_A_CHECKPOINT = 16


class FrameInputs(NamedTuple):
    """All of a frame that does not depend on the filters, and so is worked out for all frames at once.

    Powers and spectra are relative to the level. For a silent frame, the values leave C and the covariances alone.
    """

    sounding: Tensor  # (batch, 1)
    adapting: Tensor  # (batch, 1, 1)
    learning: Tensor  # (batch, parts): whether each part in `rates` learns from this frame
    first: Tensor  # (batch, 1): whether the demixer starts afresh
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
    least_noise: Tensor  # (batch, bins, 1)
    residual_weights: Tensor  # (batch, 1, sensors)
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


Frames = Callable[[Tensor, RoomState], tuple[Tensor, RoomState]]  # as `over_frames`, with its other arguments bound


def advance(x: Tensor, state: RoomState, hop: int, frames: Frames) -> tuple[Tensor, RoomState]:
    """Whole hops (batch, sensors, time) to (batch, sources, time)."""
    spectra, samples = stft.analyse(x, state.samples, hop)
    outputs, after = frames(spectra, state)
    y = stft.synthesise(outputs, state.unfinished, hop)
    return y[..., : x.shape[-1]], after._replace(samples=samples, unfinished=y[..., x.shape[-1] :])


def over_frames(
    spectra: Tensor, state: RoomState, settings: Settings, source_model: SourceModel
) -> tuple[Tensor, RoomState]:
    """Spectra (batch, sensors, frames, bins) to (batch, sources, frames, bins)."""
    like = state.age
    levels, state = track_levels(spectra.permute(2, 0, 3, 1), unpack(state, settings), settings)
    tables, source_model = _tables(like, spectra.shape[-1], settings), in_precision(source_model, like.dtype)
    outputs = []
    for inputs in zip(*(field.unbind() for field in _frame_inputs(levels, settings, tables)), strict=True):
        y, state = step(FrameInputs(*inputs), state, settings, source_model, tables)
        outputs.append(y)
    return torch.stack(outputs, 2), pack(state)


def recomputed(frames: Frames, spectra: Tensor, state: RoomState) -> tuple[Tensor, RoomState]:
    """`frames`, but the graph keeps only a state now and then. The backward pass works out the rest again."""
    *blocks, last = spectra.split(_FRAMES_A_CHECKPOINT, 2)
    outputs = []
    for block in blocks:
        y, state = checkpoint(frames, block, state, use_reentrant=False)
        outputs.append(y)
    y, state = frames(last, state)
    return torch.cat([*outputs, y], 2), state


@constant
def _tables(like: Tensor, bins: int, settings: Settings) -> Tables:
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


def _frame_inputs(levels: RunningLevels, settings: Settings, tables: Tables) -> FrameInputs:
    """With the frames as a first axis."""
    sounding, heard, level, balance = levels.sounding, levels.heard, levels.level, levels.balance
    unit, sources = level.rsqrt(), settings.sources
    # A silent row's results are thrown away. Stand-ins keep them, and so their gradients, finite.
    mixture = torch.where(sounding, levels.mixture / level, 1)
    average = torch.where(sounding, levels.average / level + EMPTY_BIN, 1)
    loudness = mixture.sum(-1, keepdim=True) * (settings.resolution / LEVEL_BANDWIDTH) + CAUSAL.mixture_floor
    elapsed, first, adapting = heard * settings.period, sounding & (heard == 0), levels.adapting
    first_keep = 1 - (tables.schedules[0] / tables.schedules[1]).maximum(tables.schedules[2])[rates.DEMIXER]
    is_loud = levels.mixture.sum(-1, keepdim=True) > levels.average.sum(-1, keepdim=True)
    smoothing = CAUSAL.smoothing_share * (-elapsed / CAUSAL.smoothing_span).exp() * (elapsed < CAUSAL.smoothing_end)
    lags = torch.arange(settings.taps, dtype=level.dtype, device=level.device)[:, None]
    prior = (CAUSAL.tail_prior * CAUSAL.tail_prior_decay**lags * balance[..., None, :]).flatten(-2)
    barrier = torch.diag_embed(demixer.BARRIER * (~levels.in_use).to(level.dtype))
    sensors = torch.arange(settings.sensors, device=level.device)
    return FrameInputs(
        sounding=sounding,
        adapting=adapting[..., None],
        learning=torch.cat([adapting, sounding, sounding, sounding, adapting, adapting, adapting], -1),
        first=first,
        first_filters=_first_filters(levels, sources)[:, :, None],
        judging=adapting & is_loud & ~first,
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
        least_noise=(CAUSAL.noise_mixture * mixture + CAUSAL.noise_average * average)[..., None],
        residual_weights=(CAUSAL.noise_residual / settings.sensors * balance)[..., None, :],
        prior=torch.where(sounding, prior, torch.inf)[..., None, :],
        compression=(loudness**-CAUSAL.mixture_compression).expand_as(mixture)[..., None, :],
        smoothing=(smoothing * adapting)[..., None, None, None],
        start=torch.diag_embed(first_keep * first / balance)[:, :, None, None],
        loading=torch.stack([barrier] * sources + [0 * barrier], -3)[:, :, None] + tables.loading.added,
    )


def step(
    inputs: FrameInputs, state: RoomState, settings: Settings, source_model: SourceModel, tables: Tables
) -> tuple[Tensor, RoomState]:
    """One frame to outputs (batch, sources, bins), on an unpacked state. Each operation here is a launch a frame."""
    sensors, first = settings.sensors, inputs.first
    state = state._replace(
        age=state.age.detach().masked_fill(first, 0),
        filters=torch.where(first[..., None, None], inputs.first_filters, state.filters),
        projection=torch.where(first[..., None], inputs.first_projection, state.projection),
        overlap=state.overlap.masked_fill(first, 0),
    )
    gain, offset, least, start = tables.schedules
    rate = (gain / (state.age + offset).clamp(min=1)).maximum(least).clamp(max=1)
    rate = (rate * (inputs.learning & (state.age >= start))).split(1, -1)
    references = loudest = inputs.reference
    if settings.own_microphones:
        references = inputs.stand_ins.gather(-1, own_microphones.microphones_of(state.own, tables.tracks)[:, None])
        loudest = references.gather(-1, inputs.balance.gather(-1, references).argmin(-1, keepdim=True))

    # z = u - C x, and what the present filters make of it.
    x = state.history[..., (DELAY - 1) * sensors :] * inputs.to_unit * tables.regressors_in_use
    predicted = (state.tail * x[..., None, :]).sum(-1) * inputs.in_use
    z = inputs.u - predicted
    conjugate = z.conj().resolve_conj()[..., None, :]
    talkers = (conjugate.mT * state.filters).sum(-2).conj() * state.projection
    powers = power_of(torch.cat([talkers, predicted.take_along_dim(loudest, -1)], -1))
    powers = powers * inputs.balance.gather(-1, loudest)
    elapsed = (state.age * settings.period)[..., None]
    frame = Frame(powers.mT[:, :-1], powers.mT[:, -1:], inputs.mixture, inputs.average, elapsed, settings.resolution)
    variance, mask, source = call_source_model(source_model, frame, state.source)

    # The Kalman filter on C: the talkers are its measurement noise.
    noise = inputs.least_noise.add(powers[..., :-1].sum(-1, keepdim=True), alpha=CAUSAL.noise_talkers)
    noise = noise + ((z * conjugate[..., 0, :]).real * inputs.residual_weights).sum(-1, keepdim=True)
    error_scale = torch.minimum(state.error_scale * rate[rates.TAIL].exp()[..., None], inputs.prior)
    error_factor, error_scale, gain, innovation = tail.condition_on(state.error_factor, error_scale, x, noise)
    predictor = torch.addcmul(state.tail, (z / innovation)[..., None], gain.conj()[..., None, :])

    # One covariance a talker, weighted by 1 / variance, and one for the mixture.
    weights = torch.cat([variance.clamp(min=LEAST_VARIANCE).reciprocal(), inputs.compression], 1).mT[..., None, None]
    take = rate[rates.DEMIXER]
    keep = (1 - take).masked_fill(first, 0)
    news = torch.addcmul(
        inputs.start * noise[..., None, None], (take[..., None] * z)[..., None, :, None], conjugate[:, :, None]
    )
    covariances = torch.addcmul(keep[..., None, None, None] * state.covariances, weights, news)
    beside = torch.cat([covariances[:, :1], covariances, covariances[:, -1:]], 1)
    covariances = torch.addcmul(covariances, inputs.smoothing, beside.diff(2, 1))
    filters, steering = demixer.project(state.filters, covariances, tables.loading._replace(added=inputs.loading))
    projection = steering.take_along_dim(references[:, :, None], -2)

    # z · noise / α is what the updated C leaves of this frame.
    scale = (noise / innovation * inputs.to_output).mT
    y = ((conjugate.mT * filters).sum(-2).conj() * projection[..., 0, :]).mT
    y = y * (torch.where(inputs.adapting, scale * mask, scale) if settings.post_filter else scale)

    heard = (each.detach()[..., tables.place_bins] for each in (frame.talkers, mask, frame.average))
    learned = filters.detach(), covariances.detach()[:, :, -1], places.overlap_of(*heard)
    state, tracks = _follow_talkers(inputs, state, *learned, rate, settings, tables)
    agreeing, aligning = rate[rates.AGREEMENT], rate[rates.ALIGNMENT]
    agreement, order = tables.aligner(state.agreement, frame.talkers, frame.average, agreeing, aligning, tracks)
    demixing = torch.cat([filters, projection], -2).take_along_dim(order[:, :, None, :-1], -1)
    filters, projection, source = where_rows(
        inputs.sounding[:, 0],
        (demixing[..., :-1, :], demixing[..., -1, :], source),
        (state.filters, state.projection, state.source),
    )
    return y, state._replace(
        history=torch.cat([inputs.spectra, state.history[..., :-sensors]], -1),
        tail=predictor,
        error_factor=error_factor,
        error_scale=error_scale,
        covariances=covariances.take_along_dim(order[..., None, None], 2),
        filters=filters,
        projection=projection,
        agreement=agreement,
        source=source,
    )


def _follow_talkers(
    inputs: FrameInputs,
    state: RoomState,
    filters: Tensor,
    mixture: Tensor,
    overlap: Tensor,
    rate: tuple[Tensor, ...],
    settings: Settings,
    tables: Tables,
) -> tuple[RoomState, Tensor]:
    """Who has which microphone and place, and the next age. Also returns the order that the tracks should take."""
    age = state.age + inputs.sounding
    if settings.sources == 1:
        return state._replace(age=age), tables.exchanges
    now = filters[:, tables.place_bins], mixture[:, tables.place_bins], overlap
    known = places.Places(state.anchor, state.overlap, state.usual_leak)
    known, jumped, moves = places.watch(known, *now, rate)
    own = state.own
    if settings.own_microphones:
        own = own_microphones.choose(own, filters[:, tables.own_bins], mixture[:, tables.own_bins], inputs.judging)
        by_place = (own.amax(-1) == COMMON)[:, None, None]
        moves = torch.where(by_place, moves, own_microphones.misplaced(own, tables.tracks))
    tracks = tables.exchanges[(moves & inputs.adapting).flatten(1).max(-1).indices]  # the first, or else (0, 0)
    age = age.masked_fill(jumped & inputs.adapting[:, 0], round(CAUSAL.age_after_jump / settings.period))
    known = known._replace(usual_leak=known.usual_leak.where(inputs.adapting[:, 0], state.usual_leak))
    return state._replace(age=age, own=own.gather(-1, tracks[:, :-1]), **known._asdict()), tracks


def call_source_model(source_model: SourceModel, frame: Frame, state: Any) -> tuple[Tensor, Tensor, Any]:
    variance, mask, state = source_model(frame, state)
    if variance.shape != frame.talkers.shape or mask.shape != frame.talkers.shape:
        raise ValueError(
            f"source_model must return a variance and a mask shaped like frame.talkers, {tuple(frame.talkers.shape)}, "
            f"and its state; got {tuple(variance.shape)} and {tuple(mask.shape)}"
        )
    return variance, mask, state
