"""The room recursion in plain torch: batched, differentiable, and free of branches on data."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbss.core.algebra import taken
from torchbss.core.precision import in_precision
from torchbss.core.state import where_rows
from torchbss.room import demixer, own_microphones, places, rates, stft, tail
from torchbss.room.frame_inputs import FrameInputs, Tables, frame_inputs, tables_for
from torchbss.room.levels import track_levels
from torchbss.room.models.protocol import Frame, SourceModel
from torchbss.room.own_microphones import COMMON
from torchbss.room.settings import CAUSAL, DELAY, LEAST_VARIANCE, Settings
from torchbss.room.state import RoomState, pack, unpack
from torchbss.room.stft import power_of

_FRAMES_A_CHECKPOINT = 16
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
    tables, source_model = tables_for(like, spectra.shape[-1], settings), in_precision(source_model, like.dtype)
    outputs = []
    for inputs in zip(*(field.unbind() for field in frame_inputs(levels, settings, tables)), strict=True):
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
    rate = rates.rates_at(state.age, inputs.learning, tables.schedules)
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
    powers = power_of(torch.cat([talkers, taken(predicted, loudest, -1)], -1))
    powers = powers * inputs.balance.gather(-1, loudest)
    elapsed = (state.age * settings.period)[..., None]
    frame = Frame(powers.mT[:, :-1], powers.mT[:, -1:], inputs.mixture, inputs.average, elapsed, settings.resolution)
    variance, mask, source = call_source_model(source_model, frame, state.source)

    # The Kalman filter on C: the talkers are its measurement noise.
    noise = inputs.least_noise.add(powers[..., :-1].sum(-1, keepdim=True), alpha=CAUSAL.noise_talkers)
    noise = noise.baddbmm((z * conjugate[..., 0, :]).real, inputs.residual_weights)
    error_scale = torch.minimum(state.error_scale * rate[rates.TAIL].exp()[..., None], inputs.prior)
    error_factor, error_scale, gain, innovation = tail.condition_on(state.error_factor, error_scale, x, noise)
    predictor = torch.addcmul(state.tail, (z / innovation)[..., None], gain.conj()[..., None, :])

    # One covariance a talker, weighted by 1 / variance, and one for the mixture.
    weights = torch.cat([variance.clamp(min=LEAST_VARIANCE).reciprocal(), inputs.compression], 1).mT[..., None, None]
    take = rate[rates.DEMIXER]
    keep = inputs.going_on.addcmul(inputs.going_on, take, value=-1)
    news = torch.addcmul(
        inputs.start * noise[..., None, None], (take[..., None] * z)[..., None, :, None], conjugate[:, :, None]
    )
    covariances = torch.addcmul(keep[..., None, None, None] * state.covariances, weights, news)
    beside = torch.cat([covariances[:, :1], covariances, covariances[:, -1:]], 1)
    covariances = torch.addcmul(covariances, inputs.smoothing, beside.diff(2, 1))
    filters, steering = demixer.project(state.filters, covariances, tables.loading._replace(added=inputs.loading))
    projection = taken(steering, references[:, :, None], -2)

    # z · noise / α is what the updated C leaves of this frame.
    scale = (noise / innovation * inputs.to_output).mT
    y = ((conjugate.mT * filters).sum(-2).conj() * projection[..., 0, :]).mT
    y = y * (scale * mask.masked_fill(inputs.resting, 1) if settings.post_filter else scale)

    overlap = places.overlap_of(frame.talkers[..., tables.place_bins], mask[..., tables.place_bins], inputs.quiet)
    learned = filters.detach(), covariances.detach()[:, :, -1], overlap
    state, tracks = _follow_talkers(inputs, state, *learned, rate, settings, tables)
    agreeing, aligning = rate[rates.AGREEMENT], rate[rates.ALIGNMENT]
    agreement, order = tables.aligner(state.agreement, frame.talkers, frame.average, agreeing, aligning, tracks)
    demixing = taken(torch.cat([filters, projection], -2), order[:, :, None, :-1], -1)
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
        covariances=taken(covariances, order[..., None, None], 2),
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
    known, jumped, moves = places.watch(known, *now, rate, inputs.learning[:, rates.USUAL_LEAK, None])
    own = state.own
    if settings.own_microphones:
        own = own_microphones.choose(own, filters[:, tables.own_bins], mixture[:, tables.own_bins], inputs.judging)
        by_place = (own.amax(-1) == COMMON)[:, None, None]
        moves = torch.where(by_place, moves, own_microphones.misplaced(own, tables.tracks))
    tracks = tables.exchanges[
        moves.masked_fill(inputs.resting, False).flatten(1).max(-1).indices
    ]  # the first, or else (0, 0)
    age = age.masked_fill(jumped, round(CAUSAL.age_after_jump / settings.period))
    return state._replace(age=age, own=own.gather(-1, tracks[:, :-1]), **known._asdict()), tracks


def call_source_model(source_model: SourceModel, frame: Frame, state: Any) -> tuple[Tensor, Tensor, Any]:
    variance, mask, state = source_model(frame, state)
    if variance.shape != frame.talkers.shape or mask.shape != frame.talkers.shape:
        raise ValueError(
            f"source_model must return a variance and a mask shaped like frame.talkers, {tuple(frame.talkers.shape)}, "
            f"and its state; got {tuple(variance.shape)} and {tuple(mask.shape)}"
        )
    return variance, mask, state
