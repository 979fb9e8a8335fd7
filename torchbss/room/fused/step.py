"""The loop over frames, which launches the kernels."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchbss.core.precision import in_precision
from torchbss.core.state import map_state, where_rows
from torchbss.room.fused.alignment import choose_order, reorder
from torchbss.room.fused.blind import blind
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

# From a source model's state to the next, and to the work space with this frame's variances and masks.
ModelStep = Callable[[Any], tuple[Any, Work]]


def over_frames(
    spectra: Tensor, state: RoomState, settings: Settings, source_model: SourceModel
) -> tuple[Tensor, RoomState]:
    """As `over_frames` in torch. Each frame reads one state and writes another, so `state` is left untouched."""
    batch, _, frames, bins = spectra.shape
    plan, tables = plan_for(settings, bins), tables_of(state.age, settings, bins)
    inputs, outputs = (
        torch.view_as_real(spectra.contiguous()),
        state.age.new_empty(batch, plan.sources, frames, bins, 2),
    )
    before = map_state(Tensor.contiguous, state._replace(samples=(), unfinished=(), source=()))
    work, states = work_for(before, plan), [map_state(torch.empty_like, before) for _ in range(min(2, frames))]
    source, model_step = state.source, _model_step(source_model, state.source, work, tables, settings)
    rows, groups = (batch,), (batch, bins // plan.group)
    # A warp holds 256 of a group's regressors, or 128 entries of its matrices.
    for_tail, for_matrices = max(1, plan.group * plan.N // 256), max(1, plan.group * plan.M**2 // 128)
    with torch.cuda.device(spectra.device) if spectra.is_cuda else nullcontext():  # Triton takes the current one
        for t in range(frames):
            after = states[t % 2]
            track_levels[rows](inputs, t, frames, before, after, work, plan, **_on(4))
            observe[groups](inputs, t, frames, before, after, work, tables, plan, **_on(max(for_tail, for_matrices)))
            adapt_tail[groups](before, after, work, tables, plan, **_on(for_tail))
            source, modelled = model_step(source)
            demix[groups](outputs, t, frames, before, modelled, tables, plan, **_on(for_matrices))
            choose_order[rows](before, after, work, tables, plan, **_on(8))
            reorder[groups](before, after, work, tables, plan, **_on(4))
            before = after
    after = before._replace(samples=state.samples, unfinished=state.unfinished, source=source)
    return torch.view_as_complex(outputs), after


def _on(warps: int) -> dict[str, int]:
    """Unless it is told that it may use all of a core's registers, NVIDIA's assembler spills a few to save some."""
    return {"num_warps": warps} | ({} if torch.version.hip else {"maxnreg": min(255, 2**16 // (32 * warps))})


def _model_step(model: SourceModel, source: Any, work: Work, tables: Tables, settings: Settings) -> ModelStep:
    """A subclass of a shipped model may have another `forward`, and so runs in torch."""
    plan, talkers = model_plan_for(settings, work.mask.shape[-1]), work.mask.shape[:2]

    def run_blind(source: Any) -> tuple[Any, Work]:
        blind[talkers](work, tables, plan, **_on(8))
        return source, work

    if type(model) is BlindSourceModel:
        return run_blind
    results = work._replace(variance=torch.empty_like(work.variance), mask=torch.empty_like(work.mask))
    if type(model) is LearnedSourceModel:
        weights, seen = weights_of(model, work.age), activations_for(source)
        first, second = (map_state(lambda like: like.new_empty(like.shape), source) for _ in range(2))

        def run_learned(before: Any) -> tuple[Any, Work]:
            after = second if before is first else first
            run_blind(())
            before = map_state(Tensor.contiguous, before) if before is source else before
            learned[talkers](before, after, weights, seen, results.variance, results.mask, work, tables, plan, **_on(8))
            return after, results

        return run_learned
    model = in_precision(model, work.age.dtype)

    def run_in_torch(before: Any) -> tuple[Any, Work]:
        powers, elapsed = work.powers.clone().split([plan.sources, 1, 1, 1], 1), work.age[:, None, None] * plan.period
        variance, mask, after = call_source_model(model, Frame._make([*powers, elapsed, settings.resolution]), before)
        results.variance.copy_(variance)
        results.mask.copy_(mask)
        return where_rows(work.sounding, after, before), results

    return run_in_torch
