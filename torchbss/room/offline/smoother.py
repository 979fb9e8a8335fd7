"""Separate one window of a recording with all of it in view."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchbss.room.offline import memory
from torchbss.room.offline.filters import dereverberate
from torchbss.room.offline.intake import even_out, without_pauses
from torchbss.room.offline.masking import post_filter
from torchbss.room.offline.merging import merging
from torchbss.room.offline.spectra import Levels, power_of, to_signal, to_spectra
from torchbss.room.source_model import SourceModel, speech_weights
from torchbss.room.stft import OVERLAP

ITERATIONS = (5, 3)  # of the demixer, after each of two dereverberations
_CHOICE_AT = 3
_FIRST_SWEEPS, _TRIAL_SWEEPS = 4, 2


class Plan(NamedTuple):
    sample_rate: float
    hop: int  # of the tail predictor and the source model
    long_hop: int  # of the demixer
    segment: int  # long hops that share a demixer
    taps: int
    reference: int
    post_filter: bool


def smooth(
    x: Tensor, plan: Plan, loops: ModuleType, first_pass: Callable[[Tensor], Tensor], source_model: SourceModel
) -> Tensor:
    """(batch, sensors, time) to (batch, sources, time). Silence before and after a row does not change its result.

    `loops` is the module `plain` or `compiled`, and `first_pass` gives the estimates to start from.
    """
    heard = (x != 0).any(1, keepdim=True).cumsum(-1)
    inside = (heard > 0) & (pad(heard[..., :-1], (1, 0)) < heard[..., -1:])
    x, scale = even_out(x, inside, plan.hop, plan.reference)
    u = to_spectra(x, plan.hop)
    levels = Levels(u, plan.sample_rate / (OVERLAP * plan.hop))
    y, fitted = first_pass(without_pauses(x, plan.segment * plan.long_hop)) * inside, None
    estimates = to_spectra(y, plan.hop)

    for iterations in ITERATIONS:
        z = dereverberate(u, power_of(estimates).sum(2, keepdim=True), levels, plan.taps, loops)
        y, fitted = _demix(to_signal(z, plan.hop, x.shape[-1]) * inside, y, fitted, iterations, plan, loops)
        estimates = to_spectra(y * inside, plan.hop)

    y = merging(estimates, levels) @ y
    if plan.post_filter:
        y = post_filter(y, power_of(u[:, :, :1] - z[:, :, :1]), inside, levels, loops, source_model)
    return y * (inside * scale)


def _demix(z: Tensor, y: Tensor, fitted: Any, iterations: int, plan: Plan, loops: ModuleType) -> tuple[Tensor, Any]:
    """Improve the estimates `y` from the dereverberated `z`. `fitted` carries the demixer and its memory along."""
    spectra = to_spectra(z, plan.long_hop)
    levels = Levels(spectra, plan.sample_rate / (OVERLAP * plan.long_hop))
    segments = loops.Segments(spectra, levels, y.shape[1], plan.segment)
    sounding = levels.sounding.flatten(1).to(z.dtype)
    counts = pad(sounding, (0, -sounding.shape[1] % plan.segment)).unflatten(1, (-1, plan.segment)).sum(-1)
    duration = plan.segment * plan.long_hop / plan.sample_rate
    importance = levels.average[:, 0].sqrt() * speech_weights(spectra.shape[-1], levels.resolution, z)
    importance = (importance / importance.sum(-1, keepdim=True)).mT

    def misfit(weights: Tensor) -> Tensor:
        trial = segments.project(demixer, memory.mix(weights, sums), _TRIAL_SWEEPS)
        return (segments.misfit(trial, sums) @ importance)[..., 0]

    demixer, weights = fitted or (segments.start(), memory.window(counts, duration, memory.FIRST))
    for iteration in range(iterations):
        starting = fitted is None and iteration == 0
        if starting:
            sums = segments.covariances_given(power_of(to_spectra(y, plan.long_hop)))
        else:
            sums = segments.covariances(demixer)
        if fitted is None and iteration == _CHOICE_AT:
            weights = memory.choose(counts, duration, misfit)
        demixer = segments.project(demixer, memory.mix(weights, sums), _FIRST_SWEEPS if starting else 1)
    return to_signal(segments.outputs(demixer), plan.long_hop, z.shape[-1]), (demixer, weights)
