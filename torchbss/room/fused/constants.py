"""The torch step's constants in the form that a kernel may read. Triton compiles again when one of them changes."""

from functools import cache
from typing import Any, TypeAlias

import triton
import triton.language as tl

from torchbss.room import demixer, own_microphones, rates, settings, tiles
from torchbss.room.models import features, network

Block: TypeAlias = tl.tensor  # numbers or pointers, whose every axis is a power of two long
Pair: TypeAlias = tl.tuple  # the real and the imaginary `Block` of complex numbers


def _known(value: Any) -> Any:
    """The interpreter runs kernels as Python, on plain values."""
    if triton.knobs.runtime.interpret:
        return value
    known = tl.constexpr(value)
    if hasattr(value, "_asdict"):  # Triton 3.5 looks for a named tuple's fields on the wrapper
        vars(known).update(value._asdict())
    return known


@cache
def known_fields(sizes: Any) -> Any:
    """A named tuple whose fields a kernel may take as a block's shape."""
    return sizes._make(map(_known, sizes))


CAUSAL, BLIND = _known(settings.CAUSAL), _known(settings.BLIND)
DELAY, SILENCE, LEVEL_BANDWIDTH = _known(settings.DELAY), _known(settings.SILENCE), _known(settings.LEVEL_BANDWIDTH)
EMPTY_BIN, LEAST_VARIANCE = _known(settings.EMPTY_BIN), _known(settings.LEAST_VARIANCE)
LOADING, LEAST_LOADING = _known(settings.LOADING), _known(settings.LEAST_LOADING)
MIXTURE_LOADING, BARRIER = _known(demixer.MIXTURE_LOADING), _known(demixer.BARRIER)
COMMON, TILE = _known(own_microphones.COMMON), _known(tiles.TILE)
DEMIXER, TAIL, AGREEMENT = _known(rates.DEMIXER), _known(rates.TAIL), _known(rates.AGREEMENT)
ALIGNMENT, OVERLAP, ANCHOR = _known(rates.ALIGNMENT), _known(rates.OVERLAP), _known(rates.ANCHOR)
USUAL_LEAK, RATES = _known(rates.USUAL_LEAK), _known(rates.USUAL_LEAK + 1)

BANDS, FEATURES = _known(features.BANDS), _known(features.FEATURES)
CONTRASTS, PAST = _known(features.CONTRASTS), _known(features.PAST)
FLOOR, AVERAGE_FLOOR = _known(features.FLOOR), _known(features.AVERAGE_FLOOR)
LOG_SCALE, LOG_CENTRE = _known(features.LOG_SCALE), _known(features.LOG_CENTRE)
FAST_START, SLOW_START = map(_known, features.START_UP_SPANS)
DESCRIBED = _known(features.BANDS * features.FEATURES + len(features.START_UP_SPANS))

SUMMARY, WIDE, PADDED_WIDE = _known(network.SUMMARY), _known(network.WIDE), _known(triton.next_power_of_2(network.WIDE))
CONTEXT, NARROW, TERMS = _known(network.CONTEXT), _known(network.NARROW), _known(network.TERMS)
MASK_FLOOR, LARGEST_TERM = _known(network.MASK_FLOOR), _known(network.LARGEST_TERM)
BLEND_SPAN = _known(network.BLEND_SPAN)
