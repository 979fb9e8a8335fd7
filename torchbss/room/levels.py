"""The running levels, and what they say about each frame and its microphones. In torch."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbss.room.settings import CAUSAL, LEVEL_BANDWIDTH, SILENCE, Settings
from torchbss.room.state import RoomState
from torchbss.room.stft import power_of


class RunningLevels(NamedTuple):
    """Each field starts with the axes (frames, batch)."""

    spectra: Tensor  # (bins, sensors): limited, and zero at microphones that are not in use
    sounding: Tensor  # (1,): false for digital silence
    heard: Tensor  # (1,): earlier frames with sound, since the stream last started afresh
    limiting: Tensor  # (1,): the factor on a frame that is too loud
    alive: Tensor  # (sensors,)
    in_use: Tensor  # (sensors,): false for a dead microphone or a copy, unless the talkers cannot spare it
    adapting: Tensor  # (1,): false while too few microphones carry sound: no demixer learns, and no mask applies
    reference: Tensor  # (1,)
    balance: Tensor  # (sensors,): evens out the microphones' powers
    at_reference: Tensor  # (1,): the reference's balance
    mixture: Tensor  # (bins,): the mean power of the balanced microphones
    average: Tensor  # (bins,): its running mean
    level: Tensor  # (1,): the unit of power


def track_levels(spectra: Tensor, state: RoomState, settings: Settings) -> tuple[RunningLevels, RoomState]:
    """From spectra (frames, batch, bins, sensors). The state that comes back has its levels brought forward."""
    by_sensor = power_of(spectra).mean(2)
    overall = by_sensor.mean(-1, keepdim=True)
    sounding = overall > SILENCE
    overall = torch.where(sounding, overall, 1)
    most_rate, totals = sounding.to(overall.dtype), torch.where(sounding, settings.sensors * overall, torch.inf)
    least_rate, silent = most_rate * min(1, settings.period / CAUSAL.level_memory), 1 - most_rate
    sensor_power, heard, lively, tracked = state.sensor_power, state.heard, state.lively, []
    for now, total, skipped, least, most in zip(by_sensor, totals, silent, least_rate, most_rate, strict=True):
        usual = skipped.addcdiv(sensor_power.sum(-1, keepdim=True), total)  # over this frame's power; 1 in silence
        needed = torch.addcmul(usual, lively, usual, value=CAUSAL.leap_growth / CAUSAL.leap)
        goes_on = (needed >= 1 / CAUSAL.leap) | (lively >= CAUSAL.opening / settings.period)
        stands_out = usual.clamp(1 / CAUSAL.lively, CAUSAL.lively) != usual
        heard, lively = heard * goes_on, (lively + stands_out) * goes_on
        rate = (heard + 1).reciprocal().clamp(least, most)
        allowed = (CAUSAL.loudest_frame * usual).clamp(max=1).masked_fill(heard == 0, 1)
        sensor_power = sensor_power.lerp(now * allowed, rate)
        tracked.append((heard, rate, allowed, sensor_power))
        heard = heard + most
    state = state._replace(heard=heard, lively=lively, sensor_power=sensor_power)
    heard, rates, limits, powers = map(torch.stack, zip(*tracked, strict=True))
    running, limiting = torch.where(sounding, powers, 1), limits.sqrt()
    alive, in_use, enough, reference = _choose_sensors(
        spectra.detach(), torch.where(sounding, by_sensor, 1), running, settings
    )
    balance = 1 / (running / running.mean(-1, keepdim=True) + CAUSAL.quietest_sensor)

    spectra = spectra * (limiting * in_use)[:, :, None]
    mixture, average, averages = (power_of(spectra) * balance[:, :, None]).mean(-1), state.average, []
    for now, rate in zip(mixture, rates, strict=True):
        average = average.lerp(now, rate)
        averages.append(average)
    means = torch.stack(averages)
    level = torch.where(sounding, means.sum(-1, keepdim=True) * (settings.resolution / LEVEL_BANDWIDTH), 1)
    at_reference = balance.take_along_dim(reference, -1)
    adapting = sounding & (enough | (heard == 0))
    of_sensors = alive, in_use, adapting, reference, balance, at_reference
    levels = RunningLevels(spectra, sounding, heard, limiting, *of_sensors, mixture, means, level)
    return levels, state._replace(average=average)


def _choose_sensors(spectra: Tensor, now: Tensor, running: Tensor, settings: Settings) -> tuple[Tensor, ...]:
    loudest, gain = now.amax(-1, keepdim=True), running / running.amax(-1, keepdim=True)
    active = now > (CAUSAL.sensor_fall * gain).clamp(min=CAUSAL.dead_sensor) * loudest
    alive = (now == loudest) | (active & (gain >= CAUSAL.faint_sensor))
    wanted = settings.reference
    reference = torch.where(alive[..., wanted, None], wanted, alive.byte().argmax(-1, keepdim=True))

    scaled = torch.view_as_real(spectra * torch.where(alive, (now.detach() * spectra.shape[2]).rsqrt(), 0)[:, :, None])
    alike = torch.einsum("tbfmc,tbfnc->tbmn", scaled, scaled).square() > 1 - CAUSAL.copy_residual
    rank = torch.arange(settings.sensors, device=now.device)
    rank = torch.where(rank == reference, -1, rank)  # of two that are alike, the reference or the first stays
    useful = alive & ~copies(alike, rank)
    in_use = useful | (useful.sum(-1, keepdim=True) < settings.sources)
    return alive, in_use, active.sum(-1, keepdim=True) >= settings.sources, reference


def copies(alike: Tensor, rank: Tensor) -> Tensor:
    """The channels (..., sensors) that are `alike` (..., sensors, sensors) to one of lower `rank`."""
    return (alike & (rank[..., None, :] < rank[..., None])).any(-1)
