"""The room recursion in plain torch: batched, differentiable, and free of branches on data."""

from typing import Any

import torch
from torch import Tensor

from torchbss.core.precision import call_in_precision
from torchbss.core.state import where_rows
from torchbss.room import demixer, stft, tail
from torchbss.room import settings as s
from torchbss.room.alignment import Aligner
from torchbss.room.source_model import Frame, SourceModel
from torchbss.room.state import RoomState, pack, unpack


def _power(z: Tensor) -> Tensor:
    return (z * z.conj()).real


def advance(
    x: Tensor, state: RoomState, settings: s.Settings, source_model: SourceModel, hop: int
) -> tuple[Tensor, RoomState]:
    """Whole hops (batch, sensors, time) to (batch, sources, time)."""
    spectra, samples = stft.analyse(x, state.samples, hop)
    aligner = Aligner(spectra.shape[-1], settings, x)
    state, outputs = unpack(state, settings), []
    for frame in spectra.permute(2, 0, 3, 1):
        y, state = step(frame, state, settings, source_model, aligner)
        outputs.append(y)
    y, unfinished = stft.synthesise(torch.stack(outputs, 2), state.unfinished, hop)
    return y, pack(state)._replace(samples=samples, unfinished=unfinished)


def step(
    u: Tensor, state: RoomState, settings: s.Settings, source_model: SourceModel, aligner: Aligner
) -> tuple[Tensor, RoomState]:
    """One frame (batch, bins, sensors) to (batch, sources, bins), on an unpacked state."""
    sensors, sources = settings.sensors, settings.sources
    history = torch.cat([u, state.history[..., :-sensors]], -1)
    sounding = _power(u).mean((1, 2)) > s.SILENCE
    # A silent row's results are thrown away. A stand-in keeps them, and so their gradients, finite.
    u = torch.where(sounding[:, None, None], u, 1)

    # Running levels. `balance` evens out the microphones' gains, and `unit` takes the input's scale away.
    rate = (1 / (state.age + 1)).clamp(min=min(1, settings.period / s.LEVEL_MEMORY))
    power = _power(u)
    by_sensor = power.mean(1)
    sensor_power = state.sensor_power.lerp(by_sensor, rate)
    balance = 1 / (sensor_power / sensor_power.mean(-1, keepdim=True) + s.QUIETEST_SENSOR)[:, None]
    mixture = (power * balance).mean(-1)
    average = state.average.lerp(mixture, rate)
    level = average.sum(-1, keepdim=True) * (settings.resolution / s.LEVEL_BANDWIDTH)
    unit = level.rsqrt()[..., None]
    alive = by_sensor > s.DEAD_SENSOR * by_sensor.amax(-1, keepdim=True)
    reference = torch.where(alive[:, settings.reference], settings.reference, alive.int().argmax(-1))[:, None, None]

    # z = u - C x, and what the present filters make of it.
    x = state.history[..., (s.DELAY - 1) * sensors :] * unit
    predicted = (state.tail * x[..., None, :]).sum(-1)
    z = u * unit - predicted
    at_reference = balance.take_along_dim(reference, -1)
    frame = Frame(
        talkers=(_power((state.filters.conj() * z[..., None]).sum(-2) * state.projection) * at_reference).mT,
        tail=(_power(predicted.take_along_dim(reference, -1)) * at_reference).mT,
        mixture=(mixture / level)[:, None],
        average=(average / level + s.EMPTY_BIN)[:, None],
        elapsed=state.age[..., None] * settings.period,
        resolution=settings.resolution,
    )
    variance, mask, source = call_source_model(source_model, frame, state.source)
    agreement, order = aligner(state.agreement, frame.talkers, frame.average, state.age)

    # The Kalman filter on C: the talkers are its measurement noise.
    noise = (
        s.NOISE_TALKERS * frame.talkers.sum(1, keepdim=True)
        + s.NOISE_MIXTURE * frame.mixture
        + s.NOISE_AVERAGE * frame.average
    ).mT + s.NOISE_RESIDUAL * (_power(z) * balance).mean(-1, keepdim=True)
    lags = torch.arange(settings.taps, dtype=level.dtype, device=level.device)[:, None]
    prior = (s.TAIL_PRIOR * s.TAIL_PRIOR_DECAY**lags * balance[:, :, None]).flatten(-2)
    error_scale = torch.minimum(state.error_scale * settings.growth, prior)
    error_factor, error_scale, gain, innovation = tail.condition_on(state.error_factor, error_scale, x, noise)
    predictor = state.tail + (z / innovation)[..., None] * gain.conj()[..., None, :]

    # One covariance a talker, weighted by 1 / variance, and one for the mixture.
    loudness = frame.mixture.sum(-1, keepdim=True) * (settings.resolution / s.LEVEL_BANDWIDTH) + s.MIXTURE_FLOOR
    compression = (loudness**-s.MIXTURE_COMPRESSION).expand_as(frame.mixture)
    weights = torch.cat([1 / variance.clamp(min=s.LEAST_VARIANCE), compression], 1).mT[..., None, None]
    keep = (1 - s.HASTE / (state.age + s.HASTE + s.PATIENCE)).clamp(max=settings.keep)
    start = torch.diag_embed(noise / balance * (keep * (state.age == 0))[..., None])
    news = start + (1 - keep)[..., None, None] * z[..., None] * z.conj()[..., None, :]
    covariances = keep[..., None, None, None] * state.covariances + weights * news[:, :, None]
    filters, steering = demixer.project(state.filters, covariances)
    projection = steering.take_along_dim(reference[..., None], -2)[..., 0, :]

    # z · noise / α is what the updated C leaves of this frame.
    y = ((filters.conj() * z[..., None]).sum(-2) * projection * (noise / innovation / unit)).mT
    y = y * mask if settings.post_filter else y
    talkers_covariances = covariances[:, :, :sources].take_along_dim(order[..., None, None], 2)
    learned = state._replace(
        age=state.age + 1,
        sensor_power=sensor_power,
        average=average,
        tail=predictor,
        error_factor=error_factor,
        error_scale=error_scale,
        covariances=torch.cat([talkers_covariances, covariances[:, :, sources:]], 2),
        filters=filters.take_along_dim(order[:, :, None], -1),
        projection=projection.take_along_dim(order, -1),
        agreement=agreement,
        source=source,
    )
    return y * sounding[:, None, None], where_rows(sounding, learned, state)._replace(history=history)


def call_source_model(source_model: SourceModel, frame: Frame, state: Any) -> tuple[Tensor, Tensor, Any]:
    variance, mask, state = call_in_precision(source_model, frame.talkers.dtype, frame, state)
    if variance.shape != frame.talkers.shape or mask.shape != frame.talkers.shape:
        raise ValueError(
            f"source_model must return a variance and a mask shaped like frame.talkers, {tuple(frame.talkers.shape)}, "
            f"and its state; got {tuple(variance.shape)} and {tuple(mask.shape)}"
        )
    return variance, mask, state
