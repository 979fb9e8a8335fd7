"""Resampling of particles, batched over leading axes, with no loop and no host synchronisation.

Log-weights (..., particles) need not be normalised. A weight of minus infinity is never drawn, and a row of
nothing else counts as equal weights. Each scheme returns int64 ancestors (..., particles). It takes its
`uniforms` in [0, 1) as an argument, broadcast over the batch, or else draws them from `generator`.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbss.core.checks import one_of
from torchbss.core.precision import working


class Resampled(NamedTuple):
    ancestors: Tensor  # (..., particles): 0, 1, 2, … in the rows that were left alone
    log_weights: Tensor  # (..., particles), of the particles at `ancestors`
    resampled: Tensor  # (...), boolean


def normalize(log_weights: Tensor) -> Tensor:
    """Log-weights whose weights sum to one, in at least float32."""
    return _checked(log_weights).log_softmax(-1)


def effective_sample_size(log_weights: Tensor) -> Tensor:
    """(Σ w)² / Σ w², from 1 to the number of particles: (..., particles) -> (...)."""
    weights = _relative(log_weights)
    return weights.sum(-1).square() / weights.square().sum(-1)


def systematic(log_weights: Tensor, uniforms: Tensor | None = None, *, generator: Generator | None = None) -> Tensor:
    """Ancestors at the quantiles (i + u) / N, for one u a row: the first of `uniforms` (..., 1 or more)."""
    weights = _relative(log_weights).detach()
    return _quantiles(weights, (_slots(weights) + _uniforms(weights, uniforms, generator, 1)) / weights.shape[-1])


def stratified(log_weights: Tensor, uniforms: Tensor | None = None, *, generator: Generator | None = None) -> Tensor:
    """Ancestors at the quantiles (i + uᵢ) / N."""
    weights = _relative(log_weights).detach()
    count = weights.shape[-1]
    return _quantiles(weights, (_slots(weights) + _uniforms(weights, uniforms, generator, count)) / count)


def multinomial(log_weights: Tensor, uniforms: Tensor | None = None, *, generator: Generator | None = None) -> Tensor:
    """Independent ancestors, at the quantiles uᵢ."""
    weights = _relative(log_weights).detach()
    return _quantiles(weights, _uniforms(weights, uniforms, generator, weights.shape[-1]))


def residual(log_weights: Tensor, uniforms: Tensor | None = None, *, generator: Generator | None = None) -> Tensor:
    """⌊N w⌋ copies of each particle, and then independent draws in proportion to the remainders."""
    weights = _relative(log_weights).detach()
    count = weights.shape[-1]
    expected = weights * count / weights.sum(-1, keepdim=True)
    copies = expected.floor()
    certain = torch.searchsorted(copies.cumsum(-1), _slots(weights).expand_as(weights).contiguous(), right=True)
    drawn = _quantiles(expected - copies, _uniforms(weights, uniforms, generator, count))
    return torch.where(certain < count, certain, drawn)


SCHEMES = {scheme.__name__: scheme for scheme in (systematic, stratified, multinomial, residual)}


def resample(
    log_weights: Tensor,
    uniforms: Tensor | None = None,
    *,
    scheme: str = "systematic",
    threshold: float = 0.5,
    softness: float = 0.0,
    score_gradient: bool = True,
    generator: Generator | None = None,
) -> Resampled:
    """Resample the rows whose effective size is under `threshold` × N, and only normalise the others.

    Ancestors are drawn from q = (1 - softness) w + softness / N, and each gets the weight w / (N q).

    With `score_gradient`, q is a constant to autograd. No value changes, but the gradient gains the effect of the
    weights on which ancestors are drawn. Without it, the gradient is that of finite differences at fixed draws.
    """
    choose = SCHEMES[one_of("scheme", scheme, SCHEMES)]
    for name, share in ("threshold", threshold), ("softness", softness):
        if not 0 <= share <= 1:
            raise ValueError(f"{name} is a share, and must lie between 0 and 1, got {share!r}")
    log_weights = proposal = normalize(log_weights)
    count = log_weights.shape[-1]
    if softness:
        proposal = ((1 - softness) * log_weights.exp() + softness / count).log()
    ancestors = choose(proposal, uniforms, generator=generator)
    ratio = (log_weights - (proposal.detach() if score_gradient else proposal)).gather(-1, ancestors)
    due = (effective_sample_size(log_weights.detach()) < threshold * count)[..., None]
    return Resampled(
        torch.where(due, ancestors, torch.arange(count, device=ancestors.device)),
        torch.where(due, ratio - math.log(count), log_weights),
        due[..., 0],
    )


def take(particles: Tensor, ancestors: Tensor) -> Tensor:
    """The `particles` (..., particles, *any shape) at `ancestors` (..., particles)."""
    if particles.shape[: ancestors.ndim - 1] != ancestors.shape[:-1] or particles.ndim < ancestors.ndim:
        raise ValueError(
            f"particles of shape {tuple(particles.shape)} do not fit ancestors of shape {tuple(ancestors.shape)}; "
            "put the batch axes first and the particle axis next"
        )
    trailing = particles.shape[ancestors.ndim :]
    index = ancestors.reshape(*ancestors.shape, *[1] * len(trailing)).expand(*ancestors.shape, *trailing)
    return particles.gather(ancestors.ndim - 1, index)


def _checked(log_weights: Tensor) -> Tensor:
    if not isinstance(log_weights, Tensor):
        raise TypeError(f"log_weights must be a tensor, got {type(log_weights).__name__}; use torch.as_tensor")
    if log_weights.ndim == 0 or log_weights.shape[-1] == 0 or log_weights.is_complex():
        raise ValueError(
            "log_weights must be real, of shape (..., particles) with at least one particle, "
            f"got {log_weights.dtype} of shape {tuple(log_weights.shape)}"
        )
    log_weights = working(log_weights).contiguous()
    limit = torch.finfo(log_weights.dtype).max / 4  # so that differences stay finite
    return log_weights.clamp(-limit, limit)


def _relative(log_weights: Tensor) -> Tensor:
    """Weights whose largest is one. Equal weights are then exact, and so are their sums."""
    log_weights = _checked(log_weights)
    return (log_weights - log_weights.detach().amax(-1, keepdim=True)).exp()


def _slots(weights: Tensor) -> Tensor:
    return torch.arange(weights.shape[-1], dtype=weights.dtype, device=weights.device)


def _uniforms(weights: Tensor, given: Tensor | None, generator: Generator | None, count: int) -> Tensor:
    shape = (*weights.shape[:-1], count)
    if given is None:
        return torch.rand(shape, dtype=weights.dtype, device=weights.device, generator=generator)
    if not isinstance(given, Tensor) or generator is not None:
        raise TypeError("pass either a tensor of uniforms, or a torch.Generator as generator=")
    fits = all(size in (1, wanted) for size, wanted in zip(given.shape[-2::-1], shape[-2::-1], strict=False))
    if not 1 <= given.ndim <= len(shape) or given.shape[-1] < count or not fits:
        raise ValueError(f"uniforms must have shape {shape}, or fewer batch axes; got {tuple(given.shape)}")
    return given[..., :count].to(weights.dtype).expand(shape)


def _quantiles(weights: Tensor, levels: Tensor) -> Tensor:
    cumulative = weights.cumsum(-1)
    total = cumulative[..., -1:]
    # A level that rounds up to the total would land behind the last particle that has weight.
    targets = torch.minimum(levels * total, total * (1 - torch.finfo(total.dtype).eps))
    return torch.searchsorted(cumulative, targets.contiguous(), right=True).clamp_max(weights.shape[-1] - 1)
