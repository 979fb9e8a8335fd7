"""The interface of `plain.py` on the compiled kernels, for a batch of one."""

import numpy as np
import torch
from torch import Tensor

from torchbss.core.lanes import LANES
from torchbss.room import settings as s
from torchbss.room.demixer import initial_filters
from torchbss.room.offline import demixer_kernel, regression_kernel
from torchbss.room.offline.plain import NEIGHBOURS, SETTLED
from torchbss.room.offline.spectra import Levels
from torchbss.room.source_model import speech_weights
from torchbss.room.state import to_tiles


def _spaced(spectra: Tensor, scale: Tensor | float = 1) -> Tensor:
    """A copy with a gap after each spectrum: rows a power of two apart would compete for the same cache lines."""
    spaced = spectra.new_empty(*spectra.shape[:-1], spectra.shape[-1] + LANES)
    torch.mul(spectra, scale, out=spaced[..., :-LANES])
    return spaced


def _row(tensor: Tensor) -> np.ndarray:
    return tensor[0].contiguous().numpy()


def regress(inputs: Tensor, targets: Tensor, weights: Tensor, precision: Tensor, oldest: int) -> Tensor:
    fitted = _spaced(targets)
    size = regression_kernel.work_size(inputs.shape[1], inputs.shape[2], targets.shape[2], precision.shape[1], oldest)
    work = weights.new_zeros(size, 2, LANES).numpy()
    regression_kernel.regress(_row(_spaced(inputs)), _row(fitted), _row(weights), _row(precision), oldest, work)
    return fitted[..., :-LANES]


class Segments:
    def __init__(self, z: Tensor, levels: Levels, sources: int, size: int) -> None:
        self.levels, self.sources, self.size = levels, sources, size
        _, frames, self.sensors, self.bins = z.shape
        self.z = _row(_spaced(z, levels.level.rsqrt()))
        self.grid = (1, -(-frames // size), self.bins // LANES)

    def start(self) -> tuple[Tensor, Tensor]:
        tile = to_tiles(initial_filters(self.sensors, self.sources, self.levels.level).mT.expand(1, LANES, -1, -1))
        return tile.expand(*self.grid, -1, -1, -1), tile.new_zeros(*self.grid, self.sources, 2, LANES)

    def covariances_given(self, power: Tensor) -> Tensor:
        nothing = power.new_empty(1, 0, 0, 0, 0, 0)
        return self._sum(power / self.levels.level, (nothing, nothing))

    def covariances(self, current: tuple[Tensor, Tensor]) -> Tensor:
        return self._sum(current[0].new_empty(1, 0, 0, 0), current)

    def _sum(self, given: Tensor, current: tuple[Tensor, Tensor]) -> Tensor:
        levels, sources, bins, dtype = self.levels, self.sources, self.bins, self.z.real.dtype
        powers = np.zeros((sources + 3, bins), dtype)
        powers[-1] = levels.average.flatten().numpy()
        whitened, variances = (
            np.zeros((sources + 3, bins + 2 * NEIGHBOURS), dtype),
            np.empty((self.size, 2, sources, bins), dtype),
        )
        work = np.empty((sources, bins), self.z.dtype), powers, whitened, variances
        compression = (levels.loudness**-s.MIXTURE_COMPRESSION).flatten().numpy()
        weights = speech_weights(bins, levels.resolution, given).numpy()
        sums = given.new_empty(*self.grid, (sources + 1) * self.sensors * (self.sensors + 1) // 2, 2, LANES)
        filters, projection = map(_row, current)
        demixer_kernel.sum_covariances(
            self.z, _row(given), filters, projection, compression, SETTLED, weights, work, _row(sums)
        )
        return sums

    def project(self, current: tuple[Tensor, Tensor], covariances: Tensor, sweeps: int) -> tuple[Tensor, Tensor]:
        filters, projection = current[0].clone(memory_format=torch.contiguous_format), torch.empty_like(current[1])
        demixer_kernel.project(_row(filters), _row(covariances), _row(projection), sweeps)
        return filters, projection

    def misfit(self, current: tuple[Tensor, Tensor], covariances: Tensor) -> Tensor:
        result = covariances.new_empty(*self.grid[:2], self.bins)
        demixer_kernel.misfit(_row(current[0]), _row(covariances), self.sources, _row(result))
        return result

    def outputs(self, current: tuple[Tensor, Tensor]) -> Tensor:
        y = np.empty((len(self.z), self.sources, self.bins), self.z.dtype)
        demixer_kernel.demix(
            self.z, _row(current[0]), _row(current[1] * self.levels.level.sqrt().flatten()), self.size, y
        )
        return torch.from_numpy(y)[None]
