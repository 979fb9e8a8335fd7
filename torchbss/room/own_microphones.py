"""Give a talker the microphone that clearly hears them best, and the track of that number. In torch."""

import torch
from torch import Tensor

from torchbss.core.algebra import diagonal
from torchbss.room.settings import CAUSAL, LEAST_VARIANCE
from torchbss.room.stft import power_of

COMMON = -1  # in place of a talker's own microphone: they come out at the reference


def microphones_of(own: Tensor, tracks: Tensor) -> Tensor:
    """Where the `tracks` (sources,) come out: all at microphone 0, unless a talker has their own.

    Then each of the others waits for theirs at their track's number.
    """
    return torch.where(own == COMMON, tracks * (own.amax(-1, keepdim=True) != COMMON), own).long()


def choose(own: Tensor, filters: Tensor, mixture: Tensor, judging: Tensor) -> Tensor:
    """The next `own` (batch, sources), from the judged bins of the filters W and of the mixture's covariance Φ.

    An output has unit power, so |Φ w|² is the power that it accounts for at each microphone.
    """
    levels, microphones = power_of(mixture @ filters).sum(1).mT.topk(2)
    (first, second), (best, next_best) = levels.unbind(-1), microphones.unbind(-1)
    powers = diagonal(mixture).real
    coherences = (mixture * (powers[..., None] * powers[..., None, :] + LEAST_VARIANCE**2).rsqrt()).mean(1)
    coherence = coherences.flatten(1).gather(-1, next_best.add(best, alpha=mixture.shape[-1])).abs()
    lead = first / second
    clear = (lead > CAUSAL.own_lead) & (coherence < CAUSAL.own_coherence)
    kept = (lead > CAUSAL.own_least_lead) & (best == own)
    judged = first / powers.sum(1).gather(-1, best) > CAUSAL.own_share
    chosen = torch.where(judged, best.masked_fill(~(clear | kept), COMMON), own)
    return torch.where(judging, chosen.masked_fill(coherence >= CAUSAL.own_most_coherence, COMMON), own)


def misplaced(own: Tensor, tracks: Tensor) -> Tensor:
    """(batch, sources, sources): where a talker is not on their microphone's track, and that is not rightly taken."""
    wanted = own.clamp(max=len(tracks) - 1)[..., None] == tracks
    return wanted.masked_fill(diagonal(wanted)[:, None], False)
