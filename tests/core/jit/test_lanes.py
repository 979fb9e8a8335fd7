import platform

import numpy as np
import pytest
from numba import njit

from torchbss.core.jit.denormals import flush_denormals, restore_mode
from torchbss.core.jit.halves import halve
from torchbss.core.jit.lane_math import exp, log, sqrt
from torchbss.core.jit.lanes import (
    ABREAST,
    CPU_FEATURES,
    LANES,
    abs2,
    complexes,
    conj,
    from_pairs,
    group,
    imag,
    maximum,
    minimum,
    multiply_add,
    real,
    reals,
    scratch,
    times_i,
    total,
    twin,
    vectors,
)


@njit
def arithmetic(z, r, out):
    a, b, c = complexes(z)[0], complexes(z, 1)[0], reals(r)[0]
    result = complexes(out)
    result[0] = 2 - a * conj(b) + c
    result[1] = (c - a) * 0.5 / c
    result[2] = minimum(abs2(a), c) + maximum(real(b), 0)
    return total(c)


@njit
def functions(x, out):
    for i in range(len(x)):
        reals(out, 0)[i] = sqrt(reals(x)[i])
        reals(out, 1)[i] = log(reals(x)[i])
        reals(out, 2)[i] = exp(reals(out, 1)[i])


def test_operators_equal_numpy():
    rng = np.random.default_rng(0)
    z, c, out = rng.standard_normal((2, 2, LANES)), rng.uniform(0.5, 2, LANES), np.ones((3, 2, LANES))
    a, b = z[:, 0] + 1j * z[:, 1]
    assert arithmetic(z, c, out) == pytest.approx(c.sum())
    expected = [2 - a * b.conj() + c, (c - a) * 0.5 / c, np.minimum(abs(a) ** 2, c) + np.maximum(b.real, 0)]
    np.testing.assert_allclose(out[:, 0] + 1j * out[:, 1], expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_functions_are_accurate_to_rounding(dtype):
    x = np.concatenate([np.geomspace(1e-37, 1e37, 500 * LANES), np.linspace(0.5, 2, 100 * LANES)]).astype(dtype)
    out = np.empty((3, len(x)), dtype)
    functions(x.reshape(-1, LANES), out)
    exact = [np.sqrt(x.astype(float)), np.log(x.astype(float)), np.exp(out[1].astype(float))]
    np.testing.assert_allclose(out, exact, rtol=3 * np.finfo(dtype).eps)


@njit
def in_twins(z, second):
    pointer = twin(complexes(z, 0), complexes(z, second))
    kept = scratch(pointer, 1)
    kept[0] = multiply_add(pointer[0], 2 - 1j, times_i(pointer[1]))
    pointer[0] = kept[0] + imag(pointer[0])


@pytest.mark.parametrize("second", [0, 2])
def test_a_twin_works_on_both_its_places_and_no_other(second):
    z = np.random.default_rng(0).standard_normal((3, 2, 2, LANES))
    expected = z[:, :, 0] + 1j * z[:, :, 1]
    a, b = expected[[0, second]].swapaxes(0, 1)
    expected[[0, second], 0] = a * (2 - 1j) + 1j * b + a.imag
    in_twins(z, second)
    np.testing.assert_allclose(z[:, :, 0] + 1j * z[:, :, 1], expected)


@njit
def in_groups(z, x, end):
    for first in range(0, end, 4):
        tiles = group(first, end, 4)
        reals(x)[tiles] = log(reals(x)[tiles]) + imag(from_pairs(complexes(z, tiles)[0]))
    vectors(reals(x, end))[0, 1] = 0.0


@pytest.mark.parametrize("end", [1, 4, 7])
def test_groups_cover_each_tile_once(end):
    rng = np.random.default_rng(0)
    z, x = rng.standard_normal((end, 2 * LANES)).view(complex), rng.uniform(1, 2, (12, LANES))
    expected = np.concatenate([np.log(x[:end]) + z.imag, np.zeros((2 * ABREAST, LANES)), x[end + 2 * ABREAST :]])
    in_groups(z, x, end)
    np.testing.assert_allclose(x, expected)


@njit
def try_halves(values, halves):
    return halve(values, halves)


@pytest.mark.parametrize("last", [0.25, 2.0**-24, 0.1, 1e6, 1e-9, np.nan])
def test_only_numbers_that_fit_float16_count_as_halved(last):
    values, halves = np.append(np.arange(-7, 8) / 64, last).astype(np.float32), np.zeros(2 * LANES, np.uint16)
    halved = try_halves(values, halves)
    assert halved == (last in (0.25, 2.0**-24) and "+f16c" in CPU_FEATURES)
    assert halved == np.array_equal(halves.view(np.float16), values)


@njit
def halved_with_flushing(x):
    mode = flush_denormals()
    for i in range(len(x)):
        x[i] *= 0.5
    restore_mode(mode)


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="other cores need no flushing")
def test_denormals_are_flushed_inside_a_kernel_only():
    x = np.array([1.0, np.finfo(float).tiny])
    halved_with_flushing(x)
    assert x.tolist() == [0.5, 0]
    assert np.finfo(float).tiny / 2 > 0
