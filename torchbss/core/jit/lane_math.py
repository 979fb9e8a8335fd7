"""Square root, logarithm and exponential of real lanes.

LLVM turns a vector logarithm or exponential into one library call a lane. In float32 they are therefore
series, accurate to about one rounding error; float64 is for checks, and keeps the library calls.
"""

import math
from typing import Any

from llvmlite import ir

from torchbss.core.jit.lanes import call_llvm, unary

_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_SQRT_HALF_BITS = 0x3F3504F3
_LN2_HIGH = 355 / 512  # few bits, so that a whole multiple of it is exact
_LN2_LOW = math.log(2) - _LN2_HIGH


def _all(kind: Any, value: float) -> Any:
    return kind([kind.element(value)] * kind.count)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    value = _all(x.type, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = call_llvm(builder, "fmuladd", value, x, _all(x.type, coefficient))
    return value


def _log(builder: Any, parts: list[Any]) -> list[Any]:
    """x = 2ⁿ m with √½ ≤ m < √2, and log m = 2 atanh((m - 1) / (m + 1)). For normal x above zero."""
    (x,) = parts
    if x.type.element != ir.FloatType():
        return [call_llvm(builder, "log", x)]
    integers = ir.VectorType(ir.IntType(32), x.type.count)
    bits, shift, one = builder.bitcast(x, integers), _all(integers, _MANTISSA_BITS), _all(x.type, 1)
    n = builder.ashr(builder.sub(bits, _all(integers, _SQRT_HALF_BITS)), shift)
    m = builder.bitcast(builder.sub(bits, builder.shl(n, shift)), x.type)
    s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
    log_m = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), [2 / k for k in (1, 3, 5, 7, 9)]))
    return [call_llvm(builder, "fmuladd", builder.sitofp(n, x.type), _all(x.type, math.log(2)), log_m)]


def _exp(builder: Any, parts: list[Any]) -> list[Any]:
    """x = n log 2 + r with |r| ≤ ½ log 2, and Taylor's series in r. Saturates instead of overflowing."""
    (x,) = parts
    if x.type.element != ir.FloatType():
        return [call_llvm(builder, "exp", x)]
    integers = ir.VectorType(ir.IntType(32), x.type.count)
    for comparison, bound in (("<", _all(x.type, 87)), (">", _all(x.type, -87))):
        x = builder.select(builder.fcmp_unordered(comparison, x, bound), x, bound)
    n = call_llvm(builder, "rint", builder.fmul(x, _all(x.type, 1 / math.log(2))))
    for part in (_LN2_HIGH, _LN2_LOW):
        x = call_llvm(builder, "fmuladd", n, _all(x.type, -part), x)
    exponent = builder.add(builder.fptosi(n, integers), _all(integers, _EXPONENT_BIAS))
    scale = builder.bitcast(builder.shl(exponent, _all(integers, _MANTISSA_BITS)), x.type)
    return [builder.fmul(scale, _polynomial(builder, x, [1 / math.factorial(k) for k in range(8)]))]


sqrt = unary(False, lambda builder, parts: [call_llvm(builder, "sqrt", *parts)])
log = unary(False, _log)
exp = unary(False, _exp)
