"""The gradient of the tail predictor's update."""

import math

import numpy as np

from torchbss.core.jit.compiling import routine
from torchbss.core.jit.lanes import abs2, complexes, conj, minimum, multiply_add, reals, scratch, total, zero
from torchbss.room.kernel.backward.algebra import along, positive
from torchbss.room.kernel.demixer import inner, triangle
from torchbss.room.kernel.step import Work, fill_tail_prior
from torchbss.room.rates import TAIL
from torchbss.room.settings import DELAY, Settings
from torchbss.room.state import RoomState


@routine
def adapt_tail_backward(before: RoomState, settings: Settings, work: Work, bar: RoomState, work_bar: Work) -> None:
    """Bierman's update runs again up to its gain, and is then undone column by column."""
    sensors, size = settings.sensors, settings.sensors * settings.taps
    like, real_like = complexes(work.residual), reals(work.noise)
    f, gain, gain_bar = scratch(like, size), scratch(like, size), scratch(like, size)
    prior, d, alphas = scratch(real_like, size), scratch(real_like, size), scratch(real_like, size + 1)
    growth = math.exp(work.rates[TAIL])
    fill_tail_prior(settings, work.balance, prior)
    for tile in range(len(before.history)):
        used, past = sensors * work.taps[tile], np.int64((DELAY - 1) * sensors)
        x, x_bar = complexes(before.history, tile, past), complexes(bar.history, tile, past)
        factor, factor_bar = complexes(before.error_factor, tile), complexes(bar.error_factor, tile)
        scale, scale_bar = reals(before.error_scale, tile), reals(bar.error_scale, tile)
        alphas[0] = reals(work.noise)[tile]
        for j in range(used):
            column = factor + triangle(j - 1)
            f[j], d[j] = x[j] + inner(column, x, j), minimum(scale[j] * growth, prior[j])
            alphas[j + 1], gain[j], gain_bar[j] = alphas[j] + d[j] * abs2(f[j]), d[j] * f[j], zero(like)
            for i in range(j):
                gain[i] = multiply_add(column[i], gain[j], gain[i])

        # C ← C + z gainᴴ / α, and left = noise / α.
        inverse, log_inverse_bar = 1 / alphas[used], reals(work_bar.left)[tile]
        for m in range(sensors):
            row_bar, step_bar = complexes(bar.tail, tile, m * size), zero(like)
            step = complexes(work.residual, tile)[m] * inverse
            for i in range(used):
                gain_bar[i] = multiply_add(conj(row_bar[i]), step, gain_bar[i])
                step_bar = multiply_add(row_bar[i], gain[i], step_bar)
            complexes(work_bar.residual, tile)[m] += step_bar * inverse
            log_inverse_bar += along(step_bar, step)
        alpha_bar = 0 - log_inverse_bar * inverse

        for j in range(used - 1, -1, -1):
            column, column_bar = factor + triangle(j - 1), factor_bar + triangle(j - 1)
            v, pull, v_bar, pull_bar = d[j] * f[j], (0 - conj(f[j])) / alphas[j], gain_bar[j], zero(like)
            for i in range(j):
                gain[i] -= column[i] * v
                v_bar = multiply_add(conj(column[i]), gain_bar[i], v_bar)
                pull_bar = multiply_add(conj(gain[i]), column_bar[i], pull_bar)
                column_bar[i], gain_bar[i] = (
                    multiply_add(gain_bar[i], conj(v), column_bar[i]),
                    multiply_add(column_bar[i], conj(pull), gain_bar[i]),
                )
            log_scale_bar = scale_bar[j] * d[j] * (alphas[j] / alphas[j + 1])
            alpha_bar -= log_scale_bar / alphas[j + 1]
            f_bar = d[j] * v_bar + 2 * alpha_bar * v - conj(pull_bar) / alphas[j]
            log_d_bar = log_scale_bar + along(v_bar, v) + alpha_bar * d[j] * abs2(f[j])
            alpha_bar += (log_scale_bar - along(pull_bar, pull)) / alphas[j]
            grown = log_d_bar * positive(prior[j] - d[j])
            scale_bar[j] = grown / scale[j]
            work_bar.balance[j % sensors] += total(log_d_bar - grown)
            x_bar[j] += f_bar
            for i in range(j):
                x_bar[i] = multiply_add(column[i], f_bar, x_bar[i])
                column_bar[i] = multiply_add(x[i], conj(f_bar), column_bar[i])
        reals(work_bar.noise)[tile] += reals(work_bar.left)[tile] + alpha_bar * alphas[0]
