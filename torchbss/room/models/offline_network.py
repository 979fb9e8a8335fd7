"""The network of the offline post-filter. It sees 0.7 s to either side of a frame, and cleans one track at a time."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from torchbss.core.precision import weight_dtype
from torchbss.room.models.offline_features import (
    CELLS,
    COMPANIONS,
    FINE,
    LEAK_SPAN,
    LEVELS,
    Context,
    View,
    in_bins,
    view_of,
)
from torchbss.room.models.weights import load_weights, save_weights

PATCH = 4  # cells in a patch, and patches in a region
PATCHES, REGIONS = CELLS // PATCH, CELLS // PATCH**2
PATCH_WIDTH, REGION_WIDTH, WHOLE_WIDTH, LAST_WIDTH = 32, 64, 96, 64
STRIDE = 2  # frames in a step of the regions and of the whole spectrum
REACH = 44  # no frame of a view that is further away has an effect,
SIGHT = REACH + LEAK_SPAN + STRIDE  # nor one of the spectra that is further than this
LEAST_GAIN, MOST_GAIN = 0.02, 1.2


class Layer(nn.Module):
    """A convolution on (batch, time, frequency, channels).

    The weights are buffers outside the `state_dict`, so that stored separators and optimisers need not know them.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, inputs: int, outputs: int, kernel: tuple[int, int] = (1, 1), dilation: int = 1) -> None:
        super().__init__()
        self.kernel, self.dilation = kernel, dilation
        for name, shape in ("weight", (outputs, kernel[0] * kernel[1] * inputs)), ("bias", (outputs,)):
            self.register_buffer(name, torch.zeros(shape, dtype=weight_dtype()), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.to(x.dtype).unflatten(1, (*self.kernel, -1)).permute(0, 3, 1, 2)
        padding = self.kernel[0] // 2 * self.dilation, self.kernel[1] // 2
        # A dilation does nothing to a single point, but on a CPU it gets oneDNN, which is up to 2.5 times as fast.
        dilation = 2 if self.kernel == (1, 1) else self.dilation, 1
        return conv2d(x.permute(0, 3, 1, 2), weight, self.bias.to(x.dtype), 1, padding, dilation).permute(0, 2, 3, 1)


class Residual(nn.ModuleList):
    def __init__(self, width: int, kernel: tuple[int, int], dilations: tuple[int, ...]) -> None:
        super().__init__(Layer(width, width, kernel, dilation) for dilation in dilations)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self:
            x = layer(x.relu()).add_(x)
        return x


class OfflineNetwork(nn.Module):
    """A U-net over time and frequency with three scales: patches of cells, regions of patches, and the whole spectrum.

    It gives each cell a gain that may lean on each bin's share of the power. To the bins under 1.5 kHz it first adds
    their companions, with complex factors, which can mend a phase.

    Args:
        weights: A file that `save` wrote. None leaves all weights zero.
    """

    def __init__(self, weights: Path | str | None) -> None:
        super().__init__()
        self.levels = Layer(PATCH * LEVELS, PATCH_WIDTH)
        self.phases = Layer(PATCH * 2 * COMPANIONS, PATCH_WIDTH)
        self.early_patches = Residual(PATCH_WIDTH, (3, 3), (1,))
        self.to_regions = Layer(STRIDE * PATCH * PATCH_WIDTH, REGION_WIDTH)
        self.early_regions = Residual(REGION_WIDTH, (3, 3), (1, 2))
        self.to_whole = Layer(REGIONS * REGION_WIDTH, WHOLE_WIDTH)
        self.whole = Residual(WHOLE_WIDTH, (3, 1), (1, 3, 9))
        self.from_whole = Layer(WHOLE_WIDTH, REGIONS * REGION_WIDTH)
        self.late_regions = Residual(REGION_WIDTH, (3, 3), (2, 1))
        self.from_regions = Layer(REGION_WIDTH, STRIDE * PATCH * PATCH_WIDTH)
        self.late_patches = Residual(PATCH_WIDTH, (3, 3), (1,))
        self.last = Layer(2 * PATCH_WIDTH, LAST_WIDTH)
        self.gains = Layer(LAST_WIDTH, PATCH * 2)
        self.factors = Layer(LAST_WIDTH, PATCH * 2 * COMPANIONS)
        if weights is not None:
            load_weights(dict(self.named_buffers()), weights, "offline network")

    def save(self, path: Path | str) -> None:
        save_weights(dict(self.named_buffers()), path)

    def clean_track(self, spectra: Tensor, context: Context, sounding: Tensor, track: int) -> Tensor:
        """One track of `spectra` (batch, frames, sources, bins), whose `sounding` frames come first in each row."""
        # Blank frames follow as far as the network sees, so it cannot tell whether silence or nothing comes next.
        after = (0, 0, 0, 0, 0, REACH + spectra.shape[1] % STRIDE)
        view = view_of(spectra, context, track)
        view = view._replace(levels=pad(view.levels.mul_(sounding), after), phases=pad(view.phases, after))
        return self(spectra[:, :, track], view)

    def forward(self, y: Tensor, view: View) -> Tensor:
        """The clean spectra of the track `y` (batch, frames, bins).

        The view's levels and phases may go on for longer, and hold a multiple of `STRIDE` frames. The layers work
        in their precision, which training lowers.
        """
        (batch, frames), bins, low = view.levels.shape[:2], y.shape[-1], FINE // PATCH
        embedded = self.levels(view.levels.reshape(batch, frames, PATCHES, -1))
        embedded[:, :, :low] += self.phases(view.phases.reshape(batch, frames, low, -1))
        patches = self.last(torch.cat([embedded, self._through_scales(embedded)], -1)[:, : y.shape[1]]).relu_()
        del embedded

        gains, factors = (
            each.to(view.share.dtype) for each in (self.gains(patches), self.factors(patches[:, :, :low]))
        )
        del patches
        offset, slope = in_bins(gains.reshape(batch, -1, CELLS, 2).movedim(-1, 0), bins)
        factors = torch.view_as_complex(factors.reshape(batch, -1, FINE, COMPANIONS, 2))
        added = pad((view.companions * factors.mT).sum(-2), (0, bins - FINE))
        gains = LEAST_GAIN + (MOST_GAIN - LEAST_GAIN) * torch.addcmul(offset, slope, view.share).sigmoid()
        return (y + added) * gains

    def _through_scales(self, patches: Tensor) -> Tensor:
        """From patches to regions to the whole spectrum, and back."""
        patches = self.early_patches(patches)
        grouped = patches.reshape(len(patches), -1, STRIDE, REGIONS, PATCH * PATCH_WIDTH).transpose(2, 3)
        regions = self.early_regions(self.to_regions(grouped.flatten(-2).relu()))
        whole = self.whole(self.to_whole(regions.relu().flatten(-2)[:, :, None]))
        regions = self.late_regions(regions + self.from_whole(whole.relu()).reshape(regions.shape))
        grouped = grouped + self.from_regions(regions.relu()).reshape(grouped.shape)
        return self.late_patches(grouped.transpose(2, 3).reshape(patches.shape))
