"""A talker who is suddenly somewhere else, and the places that `Separator` remembers for that."""

import math

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve, resample_poly

from torchbss import Separator
from torchbss.evaluate import sdr
from torchbss.evaluate.simulate.rooms import draw_room
from torchbss.evaluate.simulate.scenes import place_around
from torchbss.room import places
from torchbss.room.settings import CAUSAL

SECOND = 16_000
JUMP = 7 * SECOND


def in_a_room(signals, azimuths, sensors, seed):
    random = np.random.default_rng(seed)
    room = draw_room(sensors, random, (0.3, 0.4))
    responses = [room.response(place_around(room, azimuth, 1.4, 1.5), SECOND, random) for azimuth in azimuths]
    x = sum(fftconvolve(each[None], h)[:, : len(each)] for each, h in zip(signals, responses, strict=True))
    return torch.from_numpy(x + 0.03 * x.std() * random.standard_normal(x.shape)).float()


def with_a_jump(dry, sensors, seed):
    """The second talker passes the first, to their other side."""
    first, second = dry.numpy()
    before = np.arange(len(second)) < JUMP
    return in_a_room([first, second * before, second * ~before], [seed, seed - 1.2, seed + 1.2], sensors, seed)


def frames_forgotten(layer):
    state = layer.get_state()
    return (state["state/heard"] - state["state/age"]).flatten()


@pytest.mark.parametrize("sensors", [2, 4])
def test_the_talker_who_stays_put_keeps_their_track(dry, sensors):
    y = Separator(sensors, 2)(torch.stack([with_a_jump(dry, sensors, seed) for seed in range(5)]))
    before, after = (sdr(y[..., part], dry[0, part]) for part in (slice(4 * SECOND, JUMP), slice(12 * SECOND, None)))
    assert torch.equal(before.argmax(1), after.argmax(1))
    assert after.amax(1).min() > 6


def test_only_a_jump_sets_the_age_back(dry):
    first, second = dry.numpy()
    turn = np.arange(len(second)) < JUMP
    still = in_a_room([first, second], [0, 1.2], 4, 0)
    in_turn = in_a_room([first * turn, second * ~turn], [0, 1.2], 4, 0)
    layer = Separator(4, 2)
    layer.stream(torch.stack([still, in_turn, with_a_jump(dry, 4, 0)]))
    assert (frames_forgotten(layer) > 0).tolist() == [False, False, True]


def test_a_leak_is_least_from_the_place_that_a_track_holds():
    """The first talker stays and the second moves, and then the two trade tracks."""
    old = torch.randn(1, 64, 2, 2, dtype=torch.complex128)
    new = torch.stack([torch.randn_like(old[..., 0]), old[..., 0]], -1)
    leaks = places.leaks(old.inverse().mH, new.inverse().mH, new @ new.mH)[0].flatten()
    assert leaks[1] == pytest.approx(math.log(CAUSAL.least_leak))
    assert (leaks[[0, 2, 3]] > CAUSAL.place_leak).all()


def test_the_backends_agree_on_a_jump_and_on_tracks_that_have_traded(dry):
    x = torch.from_numpy(resample_poly(with_a_jump(dry, 2, 0)[:, : JUMP + SECOND // 4].double(), 1, 8, axis=-1))
    layer, results = Separator(2, 2, 2000, tail_ms=32), []
    layer.stream(x[:, :-1000])
    state = layer.get_state()
    state["state/anchor"] = state["state/anchor"].roll(2, 2)
    for layer.backend in "numba", "torch":
        layer.set_state(state)
        results.append((layer.stream(x[:, -1000:]), layer.get_state()["state/filters"], frames_forgotten(layer)))
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-9)
    filters, anchor = layer.get_state()["state/filters"][:, 2:], state["state/anchor"]
    assert (filters - anchor).norm() < (filters.roll(2, 2) - anchor).norm()
    assert frames_forgotten(layer) > 0
