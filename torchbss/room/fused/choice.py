"""Whether the Triton kernels can take an input, and whether they are to be trusted with it."""

import warnings
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from torchbss.core.checks import has_values
from torchbss.core.memory import is_out_of_memory
from torchbss.core.precision import full_precision
from torchbss.core.state import named_leaves
from torchbss.core.stepping import is_plain_autograd
from torchbss.core.tables import constant
from torchbss.room import step, stft
from torchbss.room.models.choice import source_model_for
from torchbss.room.models.learned import LearnedSourceModel
from torchbss.room.models.protocol import SourceModel
from torchbss.room.settings import CAUSAL, Settings
from torchbss.room.state import RoomState, initial_state
from torchbss.room.tiles import tiles_in

MOST_REGRESSORS, MOST_BINS = 128, 2**16  # beyond them a column outgrows the registers, and the groups of bins the grid
_TOLERANCE = 1e-3  # of each output's and state's norm. Rounding in float32 comes to 2e-5 at 16 microphones.
_EARLIER_FRAMES, _COMPARED_FRAMES = 8, 3


def over_frames(spectra: Tensor, state: RoomState, settings: Settings, model: SourceModel) -> tuple[Tensor, RoomState]:
    from torchbss.room.fused import step  # imports Triton

    return step.over_frames(spectra, state, settings, model)


def obstacle(x: Tensor, settings: Settings, hop: int) -> str | None:
    """Why the kernels cannot take `x`, if they cannot."""
    if torch.is_grad_enabled() and x.requires_grad:
        return "it passes no gradients, and the input requires them"
    if not has_values(x) or not torch.enable_grad()(is_plain_autograd)(x):
        return "it runs on plain tensors, outside torch.compile, torch.func and tracing"
    if not _is_installed():
        return "Triton is not installed (pip install triton)"
    if not x.is_cuda and not (x.is_cpu and _is_interpreted()):
        return f"it runs on a CUDA device, and the input is on {x.device}"
    if (regressors := settings.sensors * settings.taps) > MOST_REGRESSORS:
        return f"it covers {MOST_REGRESSORS} microphones times taps, and this tail_ms makes {regressors}"
    if (bins := stft.bins_for(hop)) > MOST_BINS:
        return f"it covers {MOST_BINS} bins, and this window_ms makes {bins}"
    return None


@cache
def _is_installed() -> bool:
    return find_spec("triton") is not None


def _is_interpreted() -> bool:
    import triton

    return bool(triton.knobs.runtime.interpret)


def is_trusted(x: Tensor, settings: Settings, hop: int, model: SourceModel) -> bool:
    """Whether `auto` takes the kernels. The trial has a model of its own, so a user's sees no frame that is made up."""
    name = "learned" if type(model) is LearnedSourceModel else "blind"
    return obstacle(x, settings, hop) is None and _passes_trial(x, settings, hop, name)


@constant
def _passes_trial(like: Tensor, settings: Settings, hop: int, model: str) -> bool:
    try:
        with torch.no_grad(), full_precision(like.device):
            fault = _difference(like, settings, hop, source_model_for(model).to(like.device))
    except Exception as error:  # Triton, its compilers and the driver each raise their own
        if is_out_of_memory(error):
            raise  # says nothing of the kernels: the next call tries again
        fault = f"they failed with {type(error).__name__}: {error}"
    if fault:
        warnings.warn(
            f"Separator runs in plain torch on {like.device}, and not in its Triton kernels, because {fault}. "
            "Pass backend='torch' to skip this trial.",
            RuntimeWarning,
            stacklevel=2,
        )
    return not fault


def _difference(like: Tensor, settings: Settings, hop: int, model: SourceModel) -> str | None:
    spectra, state = _trial(like, settings, hop, model)
    expected, actual = (run(spectra, state, settings, model) for run in (step.over_frames, over_frames))
    pairs = (named_leaves({"output": output, **after._asdict()}) for output, after in (expected, actual))
    for (name, wanted), (_, got) in zip(*pairs, strict=True):
        if not ((got - wanted).flatten(1).norm(dim=1) <= _TOLERANCE * wanted.flatten(1).norm(dim=1)).all():
            return f"their {name} differs from that of the torch step"
    return None


def _trial(like: Tensor, settings: Settings, hop: int, model: SourceModel) -> tuple[Tensor, RoomState]:
    """Frames and a state. One row falls silent and starts afresh. The other is old, with places and bands swapped."""
    shape = 2, settings.sensors, _EARLIER_FRAMES + _COMPARED_FRAMES, stft.bins_for(hop)
    noise = torch.randn(shape, dtype=like.dtype.to_complex(), device="cpu", generator=torch.Generator().manual_seed(0))
    earlier, spectra = noise.to(like.device).split([_EARLIER_FRAMES, _COMPARED_FRAMES], 2)
    spectra[0, :, 0] = 0
    spectra[0] *= 10
    spectra[1] *= 2

    source = model.initial_state(like.new_zeros(2, settings.sources, shape[-1]), settings.resolution)
    state = step.over_frames(earlier, initial_state(like.new_zeros(2, 0), settings, hop, source), settings, model)[1]
    first, end = tiles_in(CAUSAL.place_band, shape[-1], settings.resolution)
    state.anchor[1] = state.filters[1, first:end].roll(settings.sensors, 1)
    state.age[1], state.overlap[1], state.usual_leak[1] = 1000, 1, -10
    if settings.sources > 1:
        shares = like.new_zeros(state.agreement.shape[-1]).view(-1, settings.sources)
        shares[:, 0], shares[:, 1] = 0.1, -0.1
        shares[len(shares) // 2 :] *= -1
        state.agreement[1, 1:] = shares.flatten().outer(shares.flatten())
    return spectra, state
