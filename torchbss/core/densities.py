"""The generalised exponential density, p(s) = r / (2 w Γ(1/r)) exp(-|(s - ν) / w|^r)."""

import math
from typing import Self

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, Gamma, constraints
from torch.distributions.utils import broadcast_all

from torchbss.core.checks import has_values, positive
from torchbss.core.precision import working

_ZOOMS, _POINTS = 8, 9  # each zoom narrows the search for r fourfold


def unit_log_width(shape: Tensor) -> Tensor:
    """log w that gives unit variance: w² = Γ(1/r) / Γ(3/r)."""
    return ((1 / shape).lgamma() - (3 / shape).lgamma()) / 2


def log_peak(shape: Tensor, log_width: Tensor) -> Tensor:
    """log p(ν)"""
    return (shape / 2).log() - log_width - (1 / shape).lgamma()


def profile(shape: Tensor, log_moment: Tensor) -> Tensor:
    """The mean log-likelihood at the best width, w^r = r m, of samples whose mean of |s - ν|^r is m."""
    return log_peak(shape, (shape.log() + log_moment) / shape) - 1 / shape


class GeneralizedExponential(Distribution):
    """Laplacian at `shape` r = 1, Gaussian at 2, and uniform as r grows. Without a `width`, the variance is one."""

    arg_constraints = {  # noqa: RUF012
        "shape": constraints.positive,
        "width": constraints.positive,
        "location": constraints.real,
    }
    support = constraints.real
    has_rsample = True

    def __init__(
        self,
        shape: Tensor | float,
        width: Tensor | float | None = None,
        location: Tensor | float = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        self.shape, self.width, self.location = map(
            working, broadcast_all(shape, 1.0 if width is None else width, location)
        )
        if width is None:
            self.width = unit_log_width(self.shape).exp()
        super().__init__(self.shape.shape, validate_args=validate_args)

    @classmethod
    def fit(cls, samples: Tensor, bounds: tuple[float, float] = (0.2, 50.0)) -> Self:
        """One density for each row of `samples` (..., time): ν is the mean, and r and w maximise the likelihood.

        r stays within `bounds`, and is a constant to autograd.
        """
        if not isinstance(samples, Tensor) or samples.is_complex() or samples.ndim == 0:
            raise TypeError("samples must be a real tensor of shape (..., time); convert it with torch.as_tensor")
        if positive("bounds[0]", bounds[0]) > positive("bounds[1]", bounds[1]):
            raise ValueError(f"bounds must be (lowest shape, highest shape), got {bounds}")
        samples = working(samples)
        location = samples.mean(-1)
        if has_values(samples) and not (location.isfinite() & (samples != samples[..., :1]).any(-1)).all():
            raise ValueError("samples must be finite and must vary in every row; leave out constant or broken rows")
        logs = (samples - location[..., None]).abs().clamp_min(torch.finfo(samples.dtype).tiny).log()

        def log_moment(shapes: Tensor) -> Tensor:
            return (shapes[..., None] * logs[..., None, :]).logsumexp(-1) - math.log(logs.shape[-1])

        lowest, highest = map(math.log, bounds)
        best, reach = torch.full_like(location, (lowest + highest) / 2)[..., None], (highest - lowest) / 2
        offsets = torch.linspace(-1, 1, _POINTS, dtype=logs.dtype, device=logs.device)
        with torch.no_grad():
            for _ in range(_ZOOMS):
                tried = (best + reach * offsets).clamp(lowest, highest)
                best = tried.gather(-1, profile(tried.exp(), log_moment(tried.exp())).argmax(-1, keepdim=True))
                reach *= 2 / (_POINTS - 1)
        width = ((best + log_moment(best.exp())) / best.exp()).exp()
        return cls(best.exp()[..., 0], width[..., 0], location, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.location

    @property
    def variance(self) -> Tensor:
        return (self.width / unit_log_width(self.shape).exp()).square()

    def log_prob(self, value: Tensor) -> Tensor:
        return log_peak(self.shape, self.width.log()) - ((value - self.location) / self.width).abs() ** self.shape

    def rsample(self, sample_shape: Size | list[int] | tuple[int, ...] = ()) -> Tensor:
        # A uniform draw under a Gamma(1 + 1/r) bound: the direct Gamma(1/r) draw underflows at large r.
        bound = Gamma(1 + 1 / self.shape, 1.0, validate_args=False).rsample(sample_shape) ** (1 / self.shape)
        return self.location + self.width * bound * (2 * torch.rand_like(bound) - 1)
