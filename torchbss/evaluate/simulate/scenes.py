"""Conversations in simulated rooms: talkers who overlap, take turns, walk and change places, in noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from torchbss.evaluate.simulate.noises import draw_noises, random_colour
from torchbss.evaluate.simulate.rooms import LEAD, Room, draw_room

EARLY = 0.04  # seconds after the direct sound that count as the talker, not as reverberation
_FADE = 0.02
_LEVEL = 0.03
_WALL_MARGIN = 0.3
_TO_OWN_MICROPHONE, _OWN_GAINS = (0.07, 0.45), 4.0  # metres, and dB to either side
_QUIETER = (5.0, 18.0)  # dB
_NOISE_PLACES = (1, 1, 2, 4, 6)
Respond = Callable[[np.ndarray, int, np.random.Generator], np.ndarray]  # as `Room.response`


@dataclass(frozen=True)
class Conditions:
    """What scenes are drawn from. Pairs are ranges, and single numbers are shares of the scenes."""

    t60: tuple[float, float] = (0.2, 0.8)  # seconds
    distance: tuple[float, float] = (0.7, 2.2)  # metres from a talker to the array
    snr: tuple[float, float] = (5.0, 40.0)  # dB; the upper end is the likeliest
    moving: float = 0.3
    turns: float = 0.45
    close: float = 0.0  # talker k wears microphone k
    noisy: float = 0.0
    noisy_snr: tuple[float, float] = (-2.0, 15.0)  # dB, of those scenes' loud noise
    uneven: float = 0.0  # the last talker is much quieter

    def __post_init__(self) -> None:
        for name, least in ("t60", 0), ("distance", 0), ("snr", -np.inf), ("noisy_snr", -np.inf):
            low, high = getattr(self, name)
            if not least < low <= high < np.inf:
                raise ValueError(f"{name} must be a finite range (low, high) above {least}, got {(low, high)}")
        for name in "moving", "turns", "close", "noisy", "uneven":
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be a share from 0 to 1, got {getattr(self, name)}")


class Scene(NamedTuple):
    mixture: np.ndarray  # (sensors, time)
    dry: np.ndarray  # (talkers, time): before the room, and zero outside each talker's turns
    early: np.ndarray  # (talkers, time): the direct sound and early reflections at microphone 0, or at their own


def simulate_scene(
    speech: np.ndarray,
    sensors: int,
    sample_rate: int,
    random: np.random.Generator,
    conditions: Conditions | None = None,
    noises: Sequence[np.ndarray] = (),
) -> Scene:
    """Put `speech` (talkers, time) into a random room. As a rule, the talkers arrive within 6 dB of each other.

    A noisy scene has a synthesised noise, or one of the recorded `noises`.
    """
    if speech.ndim != 2 or not speech.size or not (speech.std(1) > 0).all():
        raise ValueError(f"speech must be (talkers, time), finite and with no silent row; got shape {speech.shape}")
    conditions = conditions or Conditions()
    talkers, samples = speech.shape
    if conditions.close and talkers > sensors:
        raise ValueError(f"{talkers} talkers cannot each have one of {sensors} microphones; set close to 0")
    room = draw_room(sensors, random, conditions.t60)
    dry = (speech / speech.std(1, keepdims=True)).astype(np.float32)
    if random.random() < conditions.turns:
        dry *= _turns(talkers, samples, sample_rate, random)
    movers = (random.random() < conditions.moving) & (random.permutation(talkers) <= (random.random() < 0.3))
    azimuths = random.uniform(0, 2 * np.pi) + np.cumsum(random.uniform(0.4, min(2.6, 6 / talkers), talkers))

    images = np.zeros((talkers, sensors + 1, samples), np.float32)  # the last row is the early sound

    def add(talker: int, signal: np.ndarray, response: np.ndarray, reference: int) -> None:
        early = response[reference] * (np.arange(response.shape[1]) < (LEAD + EARLY) * sample_rate)
        add_convolved(images[talker], signal, np.vstack([response, early]))

    def set_level(talker: int, reference: int) -> None:
        level = _LEVEL * 10 ** (random.uniform(-3, 3) / 20)
        images[talker] *= level * dry[talker].std() / (images[talker, reference].std() + 1e-12)

    respond: Respond = room.response
    if conditions.close and random.random() < conditions.close:
        seats, room = _with_own_microphones(room, azimuths, conditions.distance, random)
        respond, gains = room.spaced_response, 10 ** (random.uniform(-_OWN_GAINS, _OWN_GAINS, (sensors, 1)) / 20)
        for talker, seat in enumerate(seats):
            add(talker, dry[talker], (gains * respond(seat, sample_rate, random)).astype(np.float32), talker)
            set_level(talker, talker)
    else:
        for talker, azimuth in enumerate(azimuths):
            turned, shares = _path(samples, sample_rate, random) if movers[talker] else ([0.0], np.ones((1, 1), "f"))
            distance, height = random.uniform(*conditions.distance), random.uniform(1.1, 1.8)
            for angle, share in zip(turned, shares, strict=True):
                place = place_around(room, azimuth + angle, distance, height)
                add(talker, dry[talker] * share, respond(place, sample_rate, random), 0)
            set_level(talker, 0)

    if conditions.uneven and talkers > 1 and random.random() < conditions.uneven:
        images[-1] *= 10 ** (-random.uniform(*_QUIETER) / 20)
    mixture = images[:, :sensors].sum(0)
    low, high = conditions.snr
    snr = high - (high - low) * random.triangular(0, 0.2, 1)
    level = _LEVEL * talkers**0.5 * 10 ** (-snr / 20)
    mixture += _background(room, respond, samples, sample_rate, random) * float(level)
    if conditions.noisy and random.random() < conditions.noisy:
        noise = _from_places(room, respond, samples, sample_rate, noises, random)
        level = mixture.std() * 10 ** (-random.uniform(*conditions.noisy_snr) / 20)
        mixture += noise * float(level / (noise.std() or 1))
    return Scene(mixture, _LEVEL * dry, images[:, sensors].copy())


def _with_own_microphones(
    room: Room, azimuths: np.ndarray, distance: tuple[float, float], random: np.random.Generator
) -> tuple[np.ndarray, Room]:
    """The talkers' seats, and the room with a microphone before each. Spare ones stay in the middle."""
    seats = np.stack([place_around(room, azimuth, random.uniform(*distance), 1.25) for azimuth in azimuths])
    towards = room.centre - seats
    nearest, farthest = _TO_OWN_MICROPHONE
    reach = nearest * (farthest / nearest) ** random.random((len(seats), 1))
    own = seats + reach * towards / np.linalg.norm(towards, axis=1, keepdims=True)
    return seats, replace(room, microphones=np.concatenate([own, room.microphones[len(seats) :]]))


def _turns(talkers: int, samples: int, sample_rate: int, random: np.random.Generator) -> np.ndarray:
    """Gates (talkers, time): one talker opens, and each turn overlaps the last or follows a pause."""
    gates, time = np.zeros((talkers, samples), np.float32), np.arange(samples, dtype=np.float32) / sample_rate
    pace = min(1.0, time[-1] / 10)  # short scenes still hold several turns
    start, talker = pace * random.uniform(0, 1.5) * (random.random() < 0.5), 0
    while start < time[-1]:
        end = start + pace * random.uniform(2.5, 7)
        gates[talker] = np.maximum(gates[talker], (np.minimum(time - start, end - time) / _FADE).clip(0, 1))
        start, talker = end + pace * random.uniform(-2.4, 0.6), (talker + 1) % talkers
    return gates


def _path(samples: int, sample_rate: int, random: np.random.Generator) -> tuple[list[float], np.ndarray]:
    """A jump or a walk around the array: the angles of its stops, and the talker's presence (stops, time) at each."""
    time, side = np.arange(samples, dtype=np.float32), random.choice((-1, 1))
    if random.random() < 0.5:
        jumped = ((time - random.uniform(0.25, 0.75) * samples) / (_FADE * sample_rate)).clip(0, 1)
        return [0.0, side * random.uniform(0.3, 1.5)], np.stack([1 - jumped, jumped])
    stops = np.arange(2 + int(random.uniform(0.15, 0.7) * samples / sample_rate), dtype=np.float32)
    presence = (1 - np.abs(time * (stops[-1] / samples) - stops[:, None])).clip(0)
    return list(side * random.uniform(0.04, 0.14) * stops), presence


def place_around(room: Room, azimuth: float, distance: float, height: float) -> np.ndarray:
    place = np.append(room.centre[:2] + distance * np.array([np.cos(azimuth), np.sin(azimuth)]), height)
    return place.clip(_WALL_MARGIN, room.size - _WALL_MARGIN)


def add_convolved(total: np.ndarray, signal: np.ndarray, responses: np.ndarray) -> None:
    sounding = np.flatnonzero(signal)
    if len(sounding):
        start, end = sounding[0], sounding[-1] + 1
        size = next_fast_len(int(end - start) + responses.shape[1], real=True)
        image = irfft(rfft(signal[start:end], size) * rfft(responses, size), size)[:, : total.shape[1] - start]
        total[:, start : start + image.shape[1]] += image


def _from_places(
    room: Room,
    respond: Respond,
    samples: int,
    sample_rate: int,
    recorded: Sequence[np.ndarray],
    random: np.random.Generator,
) -> np.ndarray:
    noise = np.zeros((len(room.microphones), samples), np.float32)
    for sound in draw_noises(samples, sample_rate, recorded, _NOISE_PLACES, random):
        place = random.uniform(_WALL_MARGIN, room.size - _WALL_MARGIN)
        add_convolved(noise, sound, respond(place, sample_rate, random))
    return noise


def _background(
    room: Room, respond: Respond, samples: int, sample_rate: int, random: np.random.Generator
) -> np.ndarray:
    """Unit power: the microphones' own white noise, and in half of the scenes a coloured source in a far corner."""
    noise = random.standard_normal((len(room.microphones), samples), np.float32)
    if random.random() < 0.5:
        bins = samples // 2 + 1
        tilt = (1 + np.linspace(0, sample_rate / 200, bins, dtype=np.float32)) ** -random.uniform(0, 1.2)
        spectrum = rfft(random.standard_normal(samples, np.float32)) * random_colour(bins, sample_rate, 5, random)
        corner = np.where(random.random(3) < 0.5, _WALL_MARGIN, room.size - _WALL_MARGIN)
        ambient = np.zeros_like(noise)
        add_convolved(ambient, irfft(spectrum * tilt, samples), respond(corner, sample_rate, random))
        noise += ambient * float(10 ** (random.uniform(5, 30) / 20) / (ambient.std() + 1e-12))
    return noise / noise.std()
