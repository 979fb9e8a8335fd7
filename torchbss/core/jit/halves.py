"""Numbers kept in float16, which halves the time to fetch them from beyond the cache. numba sees them as uint16."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchbss.core.jit.compiling import routine
from torchbss.core.jit.lanes import CPU_FEATURES, LANES, Lanes, maximum, reals, total, zero


def _converts(lanes: Lanes) -> bool:
    """For any other case LLVM might call a library function that numba does not link."""
    return "+f16c" in CPU_FEATURES and lanes.dtype == types.float32


def _address(context: Any, builder: Any, array: Any, values: Any, width: int) -> Any:
    first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
    return builder.bitcast(first, ir.VectorType(ir.HalfType(), width).as_pointer())


@intrinsic
def load_halves(_: Any, halves: Any, at: Any, like: Any) -> Any:
    """Real lanes of the kind of `like`, from the flat index `at` on. Valid once `halve` has said so."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not _converts(like):
            return context.get_constant_null(like)
        loaded = builder.load(_address(context, builder, halves, values, like.width), align=2)
        return builder.fpext(loaded, context.get_value_type(like))

    return like(halves, at, like), generate


@intrinsic
def _store_halves(_: Any, halves: Any, at: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if _converts(lanes):
            address = _address(context, builder, halves, values, lanes.width)
            builder.store(builder.fptrunc(values[2], address.type.pointee), address, align=2)
        return context.get_dummy_value()

    return types.none(halves, at, lanes), generate


@routine
def halve(values: np.ndarray, halves: np.ndarray) -> bool:
    """Try to copy `values`, a whole number of lanes, into `halves`. True if those now hold the same numbers."""
    error = zero(reals(values))
    for i in range(values.size // LANES):
        given = reals(values)[i]
        _store_halves(halves, i * LANES, given)
        difference = given - load_halves(halves, i * LANES, given)
        error += maximum(difference, 0 - difference)
    return total(error) == 0
