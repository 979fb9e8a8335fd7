"""Step 5: fit a demixer to each segment of a window, by rounds of iterative projection."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

from torchbss.room.offline import memory
from torchbss.room.offline.backend import Backend
from torchbss.room.offline.levels import WindowLevels
from torchbss.room.offline.settings import OFFLINE, Round
from torchbss.room.stft import OVERLAP


def demix(
    z: Tensor,
    estimates: Tensor,
    references: Tensor,
    hop: int,
    segment: int,
    sample_rate: float,
    backend: Backend,
    rounds: Sequence[Round] = OFFLINE.rounds,
) -> Tensor:
    """Improve `estimates` (batch, sources, time) from the dereverberated `z`. `segment` hops share a demixer.

    Each output is given at its microphone in `references` (batch, sources).
    """
    spectra = backend.to_spectra(z, hop)
    levels = WindowLevels(spectra, sample_rate / (OVERLAP * hop))
    segments = backend.segments(spectra, levels, references, segment)
    sounding = levels.sounding.flatten(1).to(z.dtype)
    counts = pad(sounding, (0, -sounding.shape[1] % segment)).unflatten(1, (-1, segment)).sum(-1)
    duration = segment * hop / sample_rate
    del spectra
    sums = segments.covariances_given(backend.to_spectra(estimates, hop), rounds[0].own)
    demixer, weights = segments.start(), memory.window(counts, duration, OFFLINE.first_memory)
    for index, (sweeps, own, choose_memory) in enumerate(rounds):
        if index:
            del sums  # or two sets would be held at once
            sums = segments.covariances(demixer, own)
        if choose_memory:
            weights = memory.choose(counts, duration, memory.trial(segments, demixer, sums))
        demixer = segments.project(demixer, weights, sums, sweeps)
    del sums
    return backend.to_signal(segments.outputs(demixer), hop, z.shape[-1])
