"""The loop over frames, which launches the kernels."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchbss.core.precision import in_precision
from torchbss.core.state import S, map_state, where_rows
from torchbss.room.fused.alignment import choose_order, reorder
from torchbss.room.fused.blind import blind
from torchbss.room.fused.constants import known_fields
from torchbss.room.fused.demixer import demix
from torchbss.room.fused.learned import activations_for, learned, weights_of
from torchbss.room.fused.levels import track_levels
from torchbss.room.fused.plan import Tables, Work, model_plan_for, plan_for, tables_of, work_for
from torchbss.room.fused.tail import adapt_tail, observe
from torchbss.room.models.blind import BlindSourceModel
from torchbss.room.models.learned import LearnedSourceModel
from torchbss.room.models.protocol import Frame, SourceModel
from torchbss.room.settings import Settings
from torchbss.room.state import RoomState
from torchbss.room.step import call_source_model

# From frame t and a source model's state to its next, and to the work space with the frame's variances and masks.
ModelStep = Callable[[int, Any], tuple[Any, Work]]


def over_frames(spectra: Tensor, state: RoomState, settings: Settings, model: SourceModel) -> tuple[Tensor, RoomState]:
    """As `over_frames` in torch. Each frame reads one state and writes another, so `state` is left untouched."""
    batch, _, frames, bins = spectra.shape
    sizes, tables = plan_for(settings, bins), tables_of(state.age, settings, bins)
    inputs = torch.view_as_real(spectra.contiguous())
    outputs = inputs.new_empty(batch, settings.sources, frames, bins, 2)
    before = map_state(Tensor.contiguous, state._replace(samples=(), unfinished=(), source=()))
    plan, work, states = known_fields(sizes), work_for(before, sizes), _two_like(before)
    source, model_step = state.source, _model_step(model, state.source, work, tables, settings)
    rows, groups = (batch,), (batch, bins // sizes.group)
    # A warp holds 256 of a group's regressors, or 128 entries of its matrices.
    for_tail, for_matrices = _on(sizes.group * sizes.N // 256), _on(sizes.group * sizes.M**2 // 128)
    with torch.cuda.device(spectra.device) if spectra.is_cuda else nullcontext():  # Triton takes the current one
        for t in range(frames):
            after = states[t % 2]
            track_levels[rows](inputs, t, frames, before, after, work, tables, plan, **_on(4))
            observe[groups](inputs, t, frames, before, after, work, tables, plan, **for_matrices)
            adapt_tail[groups](before, after, work, tables, plan, **for_tail)
            source, modelled = model_step(t, source)
            demix[groups](outputs, t, frames, before, modelled, tables, plan, **for_matrices)
            choose_order[rows](before, after, modelled, tables, plan, **_on(8))
            reorder[groups](before, after, work, tables, plan, **_on(4))
            before = after
    after = before._replace(samples=state.samples, unfinished=state.unfinished, source=source)
    return torch.view_as_complex(outputs), after


def _two_like(state: S) -> list[S]:
    return [map_state(lambda like: like.new_empty(like.shape), state) for _ in range(2)]


@cache
def _on(warps: int) -> dict[str, int]:
    """Up to 8 warps may have 255 registers a thread. Unless it is told so, NVIDIA's assembler spills to save some."""
    return {"num_warps": min(max(warps, 1), 8)} | ({} if torch.version.hip else {"maxnreg": 255})


def _model_step(model: SourceModel, source: Any, work: Work, tables: Tables, settings: Settings) -> ModelStep:
    """A subclass of a shipped model may have another `forward`, and so runs in torch."""
    plan, talkers = known_fields(model_plan_for(settings, work.mask.shape[-1])), work.mask.shape[:2]
    results = work._replace(variance=torch.empty_like(work.variance), mask=torch.empty_like(work.mask))

    def run_blind(_: int, source: Any) -> tuple[Any, Work]:
        blind[talkers](work, tables, plan, **_on(8))
        return source, work

    def run_learned(t: int, before: Any) -> tuple[Any, Work]:
        run_blind(t, ())
        before, after = before if t else map_state(Tensor.contiguous, before), memories[t % 2]
        learned[talkers](before, after, weights, seen, results.variance, results.mask, work, tables, plan, **_on(8))
        return after, results

    def run_in_torch(_: int, before: Any) -> tuple[Any, Work]:
        powers = work.powers.clone().split([settings.sources, 1, 1, 1], 1)
        frame = Frame._make([*powers, work.age[:, None, None] * settings.period, settings.resolution])
        variance, mask, after = call_source_model(model, frame, before)
        results.variance.copy_(variance)
        results.mask.copy_(mask)
        return where_rows(work.sounding, after, before), results

    if type(model) is BlindSourceModel:
        return run_blind
    if type(model) is LearnedSourceModel:
        weights, seen, memories = weights_of(model, work.age), activations_for(source), _two_like(source)
        return run_learned
    model = in_precision(model, work.age.dtype)
    return run_in_torch
