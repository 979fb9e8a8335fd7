"""The smoother's hot loops in plain torch. `compiled.py` has the same interface."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.room import demixer
from torchbss.room import settings as s
from torchbss.room.offline.spectra import Levels, power_of
from torchbss.room.source_model import Frame, blind

NEIGHBOURS = 16  # bins to either side in the blind variances
SETTLED = 20.0  # the seconds that a source model is told have elapsed
_BINS_A_PASS = 64  # bounds the memory of the stacked regressors


def regress(inputs: Tensor, targets: Tensor, weights: Tensor, precision: Tensor, oldest: int) -> Tensor:
    """C xₜ in each bin, where C minimises Σₜ weightₜ |targetₜ - C xₜ|² + Σᵢ precisionᵢ |cᵢ|².

    `inputs` and `targets` are (batch, frames, channels, bins), and `weights` (batch, frames, bins). xₜ stacks the
    inputs from `oldest` frames before t on, with as many entries as `precision` (batch, regressors) has.
    """
    frames, channels = inputs.shape[1:3]
    regressors, fitted = precision.shape[-1], []
    parts = (part.permute(0, 3, 1, 2).split(_BINS_A_PASS, 1) for part in (inputs, targets, weights[:, :, None]))
    for given, wanted, weight in zip(*parts, strict=True):
        x = pad(given.flatten(-2), (oldest * channels, regressors)).unfold(-1, regressors, channels)[:, :, :frames]
        weighted = (x * weight).mH
        covariance = demixer.loaded(weighted @ x + torch.diag_embed(precision)[:, None])
        fitted.append(x @ torch.linalg.solve_ex(covariance, weighted @ wanted).result)
    return torch.cat(fitted, 1).permute(0, 2, 3, 1)


class Segments:
    """Spectra cut into segments of `size` frames, each with its own demixer.

    Covariances are real tensors (batch, segments, ...) that may be mixed along the segment axis. A demixer is a pair
    of filters and projections.
    """

    def __init__(self, z: Tensor, levels: Levels, sources: int, size: int) -> None:
        self.levels, self.sources, self.size, self.frames = levels, sources, size, z.shape[1]
        self.z = self._cut(z * levels.level.rsqrt())  # (batch, segments, bins, sensors, size)

    def _cut(self, values: Tensor) -> Tensor:
        return pad(values, (0, 0, 0, 0, 0, -self.frames % self.size)).unflatten(1, (-1, self.size)).transpose(2, 4)

    def start(self) -> tuple[Tensor, Tensor]:
        filters = demixer.initial_filters(self.z.shape[3], self.sources, self.z.real).expand(*self.z.shape[:3], -1, -1)
        return filters, torch.ones_like(filters[..., 0, :])

    def covariances_given(self, power: Tensor) -> Tensor:
        """For talkers of `power` (batch, frames, sources, bins), in the input's units."""
        levels = self.levels
        elapsed = torch.full_like(levels.level, SETTLED)
        frames = Frame(
            power / levels.level, 0 * levels.average, levels.mixture, levels.average, elapsed, levels.resolution
        )
        compression = (levels.loudness**-s.MIXTURE_COMPRESSION).expand_as(levels.mixture)
        weights = self._cut(torch.cat([1 / blind(frames, NEIGHBOURS)[0], compression], 2))
        z = self.z[:, :, :, None]
        return torch.view_as_real((z * weights[..., None, :]) @ z.mH)

    def covariances(self, current: tuple[Tensor, Tensor]) -> Tensor:
        """For the talkers that the `current` demixer gives."""
        return self.covariances_given(power_of(self.outputs(current)))

    def project(self, current: tuple[Tensor, Tensor], covariances: Tensor, sweeps: int) -> tuple[Tensor, Tensor]:
        filters = current[0]
        for _ in range(sweeps):
            filters, steering = demixer.project(filters, torch.view_as_complex(covariances))
        return filters, steering[..., 0, :]

    def misfit(self, current: tuple[Tensor, Tensor], covariances: Tensor) -> Tensor:
        """Σₖ log wₖᴴ Vₖ wₖ - log det Wᴴ Φ W, (batch, segments, bins): how dependent the outputs still are."""
        filters, matrices = current[0], demixer.loaded(torch.view_as_complex(covariances))
        columns = filters.mT[..., None]
        own = (columns.mH @ matrices[..., :-1, :, :] @ columns).real[..., 0, 0].clamp(min=s.SILENCE)
        gram = demixer.loaded(filters.mH @ matrices[..., -1, :, :] @ filters)
        pivots = torch.linalg.lu_factor_ex(gram).LU.diagonal(dim1=-2, dim2=-1).abs()
        return (own.log() - pivots.log()).sum(-1)

    def outputs(self, current: tuple[Tensor, Tensor]) -> Tensor:
        """(batch, frames, sources, bins), in the input's units."""
        y = (current[0].mH @ self.z) * current[1][..., None]
        return y.transpose(2, 4).flatten(1, 2)[:, : self.frames] * self.levels.level.sqrt()
