"""The speech density: each talker is an autoregressive process whose variance changes.

(11) and (12) make outputs white, and speech is not. So row i of [C D] learns from signals that have passed through
talker i's prediction-error filter, with the score φ = e / variance, while the output is made from the raw signals.
That leaves any filter on a talker undetermined. Holding output i's weights on sensor i pins it down.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbss.statespace import settings as s
from torchbss.statespace.densities import power
from torchbss.statespace.state import State

_FRAME_ORDER = 12
_FRAME_LOADING = 1e-5  # of a frame's power: keeps its covariance positive definite in float32


def free_weights(sources: int, width: int, sensors: int, lags: int, device: torch.device) -> Tensor:
    """The mask (sources, width) of the entries of [C D] that adapt.

    Spare sensors are held too: with them, the other weights could filter the talker after all.
    """
    column, order = torch.arange(width, device=device), width - sensors
    sensor = torch.where(column < order, column % sensors, column - order)
    unowned = (column >= lags * sensors) & (column < order)
    return unowned | ((sensor < sources) & (sensor != torch.arange(sources, device=device)[:, None]))


def speech_change(
    z: Tensor,
    state: State,
    gain: Tensor,
    lr: Tensor,
    sounding: Tensor,
    variance_rate: Tensor,
    in_state: Tensor,
    free: Tensor,
) -> tuple[Tensor, State]:
    """Δ[C D] for the regressor z = [x u], and the state with the talkers' models brought up to date."""
    history = torch.cat([z[:, None], state.history], 1)
    recent = history * gain[..., None]
    error_filter = pad(-state.predictor, (1, 0), value=1)
    outputs = state.weights @ recent.mT  # (batch, sources, taps + 1), newest first
    whitened = error_filter @ recent  # row i: z through talker i's filter
    errors = error_filter @ outputs.mT  # [i, j]: output j through talker i's filter
    error = errors.diagonal(0, 1, 2)

    # Normalised least mean squares.
    pull = error * (s.PREDICTOR_STEP * sounding / (power(outputs).sum(-1) + s.PREDICTOR_FLOOR))
    predictor = state.predictor + pull[..., None] * outputs[..., 1:].conj()
    variance = state.variance.lerp(power(error), variance_rate)

    # η φ, damped. The diagonal of I - φ yᴴ only rescales the outputs, and is left out.
    reach = power(whitened).sum(-1) + power(errors).sum(-1)
    step = error * (lr / (variance + s.VARIANCE_FLOOR + s.DAMPING * lr * reach))
    direction = torch.baddbmm((whitened * in_state).conj(), (errors - error.diag_embed()).conj(), state.weights)
    change = -step[..., None] * direction * free
    return change, state._replace(history=history[:, :-1], predictor=predictor, variance=variance)


def frame_variances(y: Tensor, sounding: Tensor, settings: s.Settings) -> tuple[Tensor, Tensor]:
    """The off-line form of the model: the variance of each frame's prediction error, and the frames' weights.

    `y` is (batch, sources, time) and `sounding` (batch, 1, time). Both results end in an axis of frames.
    """
    frame = max(round(2 / settings.variance_rate), 4 * _FRAME_ORDER)
    spare = -y.shape[-1] % frame
    counted = pad(sounding, (0, spare)).unflatten(-1, (-1, frame))
    lagged = pad(y, (_FRAME_ORDER, spare)).unfold(-1, _FRAME_ORDER + 1, 1).unflatten(-2, (-1, frame))
    lagged, counts = lagged * counted[..., None], counted.sum(-1).to(y.dtype.to_real())
    covariance = lagged.mH @ lagged / counts.clamp(min=1)[..., None, None]
    loading = _FRAME_LOADING * covariance.diagonal(0, -2, -1).real + s.VARIANCE_FLOOR
    # The last pivot of a Cholesky factor is what the earlier samples leave unexplained of the newest.
    pivots = torch.linalg.cholesky_ex(covariance + loading.diag_embed()).L[..., -1, -1]
    return power(pivots), counts / counts.sum(-1, keepdim=True).clamp(min=1)
