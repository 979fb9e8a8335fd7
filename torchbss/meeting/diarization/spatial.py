"""Where the sound in each bin comes from, with its loudness and the array's geometry taken out.

A Hermitian matrix is kept as the M² real numbers Re + Im. The dot product of two such is the trace of their product.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize

from torchbss.core.algebra import cholesky, solve_lower
from torchbss.meeting.diarization.bands import LOWEST, SPACING, speech_bins
from torchbss.meeting.settings import MEETING
from torchbss.room.offline.backend import Backend
from torchbss.room.offline.dereverberation import without_tail
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.microphones import ranked
from torchbss.room.stft import OVERLAP, to_spectra, total_power

_BINS_A_PASS = 16


class Bearings(NamedTuple):
    """A window of a recording, on M of its microphones."""

    outer: Tensor  # (bins, frames, M²): v vᴴ for the whitened microphone vector v of unit length
    power: Tensor  # (frames, bins): the mean over microphones, without the reverberation
    loud: Tensor  # (frames, bins): from 0 at the noise floor to 1 far above it
    whitener: Tensor  # (bins, M, sensors): makes diffuse sound equally strong in all directions
    start: float  # seconds into the recording
    period: float  # seconds from frame to frame


def bearings_of(x: Tensor, start: float, hop: int, sample_rate: int, backend: Backend) -> Bearings:
    """From samples (sensors, time) that have no offset."""
    order, usable = ranked(x[None], hop, 0, 2)
    count = min(int(usable), MEETING.most_microphones)
    spread = torch.linspace(0, int(usable) - 1, count, dtype=x.dtype, device=x.device)
    chosen = order[0, spread.round().long()]
    powers = x[chosen].square().mean(-1, keepdim=True)
    gains = (powers + 1e-6 * powers.mean()).rsqrt()
    u = speech_bins(to_spectra(x[None, chosen] * gains, hop), sample_rate / (OVERLAP * hop))
    levels = WindowLevels(u, SPACING)
    noise = (levels.mixture + MEETING.listening_floor * levels.average) * levels.level
    z = without_tail(u, u, noise, MEETING.listening_regressors, levels, backend)
    power, sounding = total_power(z)[0, :, 0] / count, levels.sounding.flatten()
    dry, tail = _unit(z[0].permute(2, 0, 1)), _unit((u - z)[0].permute(2, 0, 1))
    del u, z
    outer, whitener = _whitened_outer_products(dry, tail)

    floor = smoothed(power.T, 2)[:, sounding].kthvalue(1 + int(sounding.sum()) // 10).values
    loud = (power / (power + MEETING.over_noise * floor + 1e-20)).square()
    picking = gains * (chosen[:, None] == torch.arange(len(x), device=x.device))
    return Bearings(outer, power, loud, whitener @ picking.to(whitener.dtype), start, hop / sample_rate)


def _whitened_outer_products(dry: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
    """The reverberant `tail` (bins, frames, M) shows the diffuse field, and is the same whoever speaks."""
    diffuse = with_unit_trace(tail.mT @ tail.conj() + MEETING.direct_share * dry.mT @ dry.conj())
    identity = torch.eye(dry.shape[-1], dtype=dry.dtype, device=dry.device)
    factor = cholesky(diffuse + MEETING.whitening_loading * identity)
    whitener = solve_lower(factor, identity)
    outer = dry.real.new_empty(*dry.shape[:2], identity.numel())
    for place, part, matrix in in_slices(outer, dry, whitener):
        real, imag = torch.view_as_real(_unit(part @ matrix.mT)).permute(3, 0, 2, 1).contiguous()
        products = (real[:, :, None] * (real - imag)[:, None]).addcmul_(imag[:, :, None], (real + imag)[:, None])
        place.copy_(products.flatten(1, 2).mT)
    return outer, whitener


def in_slices(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Tensors (bins, ...) side by side, a few bins at a time: that bounds the memory, and fits a CPU's cache."""
    return zip(*(tensor.split(_BINS_A_PASS) for tensor in tensors), strict=True)


def _unit(vectors: Tensor) -> Tensor:
    parts = torch.view_as_real(vectors.contiguous())
    return torch.view_as_complex(normalize(parts.flatten(-2), dim=-1).view(parts.shape))


def signatures(numbers: Tensor) -> Tensor:
    """Matrices (bins, places, M²) to unit vectors (places, bins · M²). Their dot product says how alike places are."""
    hertz = LOWEST + SPACING * torch.arange(len(numbers), dtype=numbers.dtype, device=numbers.device)
    emphasis = (1 + (hertz / MEETING.speech_corner).square()).rsqrt()[:, None, None]
    return normalize((directional(numbers) * emphasis).transpose(0, 1).flatten(1), dim=1)


def directional(numbers: Tensor) -> Tensor:
    """Matrices less their isotropic part, which all places share."""
    size = round(numbers.shape[-1] ** 0.5)
    identity = torch.eye(size, dtype=numbers.dtype, device=numbers.device).flatten()
    return numbers - (numbers @ identity / size)[..., None] * identity


def smoothed(values: Tensor, reach: int) -> Tensor:
    """Means over the last of two axes, `reach` to either side."""
    return avg_pool1d(values, 2 * reach + 1, 1, reach, count_include_pad=False)


def with_unit_trace(matrices: Tensor) -> Tensor:
    return matrices / (matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None] + 1e-30)


def to_matrices(numbers: Tensor) -> Tensor:
    square = numbers.unflatten(-1, (round(numbers.shape[-1] ** 0.5), -1))
    return torch.complex(square + square.mT, square - square.mT) / 2


def to_numbers(matrices: Tensor) -> Tensor:
    return (matrices.real + matrices.imag).flatten(-2)


def transformed(numbers: Tensor, matrices: Tensor) -> Tensor:
    """T S Tᴴ with the trace of S, for S (places, bins, N²) and T (bins, M, N)."""
    before = to_matrices(numbers)
    trace = before.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
    matrices = matrices / matrices.abs().amax((1, 2), keepdim=True)
    return to_numbers(with_unit_trace(matrices @ before @ matrices.mH)) * trace
