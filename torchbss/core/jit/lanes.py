"""SIMD values for numba kernels: one value holds the same quantity for `LANES` independent problems.

A kernel that runs the same small complex recursion in every frequency bin is written once, as scalar
code on these values. Each operator becomes one vector instruction (four for a complex product), so
vectorisation does not hang on what LLVM can prove about aliasing, and sums stay in registers.

Arrays end in an axis of `LANES` for real values, or in `(2, LANES)` for complex ones. `reals(a, i, j)`
and `complexes(a, i, j)` point at `a[i, j]`. A pointer is indexed flat and unchecked, and does not keep
its array alive: take pointers only from a kernel's arguments.

A tuple in place of an index stands for several places at once, and the values are that many times as wide:
`complexes(a, (i, j))` points at `a[i]` and `a[j]`, and `p[i, j]` joins `p[i]` and `p[j]`. That fills wider
registers, and gives code that waits on its own results several chains in flight. Such a tuple has 1, 2 or 4 indices.
Its places may be the same, but must not overlap otherwise.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
CPU_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
ABREAST = 2 if "+avx512f" in CPU_FEATURES else 1  # how many values of `LANES` in float32 one register holds
GROUP = 2 * ABREAST  # how many to take at once through a long chain of operations, such as `exp`
_FUSE = ("contract", "reassoc", "nsz")  # lets a product and a sum become one instruction
_CACHE_LINE = 64


def aligned(dtype: np.dtype, *shape: int) -> np.ndarray:
    """Zeros that start at a cache line. torch's do too, but it would start a team of threads to fill them."""
    size = math.prod(shape) * dtype.itemsize
    room = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -room.ctypes.data % _CACHE_LINE
    return room[start : start + size].view(dtype).reshape(shape)


class Lanes(types.Type):
    """`width` real or complex numbers of one floating-point type."""

    def __init__(self, dtype: Any, is_complex: bool, width: int = LANES) -> None:
        self.dtype, self.is_complex, self.width = dtype, is_complex, width
        super().__init__(f"{'complex' if is_complex else 'real'}_lanes({dtype}, {width})")

    def of_width(self, width: int) -> "Lanes":
        return Lanes(self.dtype, self.is_complex, width)


class Pointer(types.Type):
    """The address of consecutive `Lanes` values, or of their parts if those lie in several `places`."""

    def __init__(self, item: Lanes, places: int = 1) -> None:
        self.item, self.places = item, places
        super().__init__(f"pointer({item}, {places})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        vector = ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.width)
        super().__init__(manager, lanes, ir.ArrayType(vector, 2) if lanes.is_complex else vector)


@register_model(Pointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pointer: Pointer) -> None:
        part = manager.lookup(pointer.item.of_width(pointer.item.width // pointer.places)).get_value_type()
        super().__init__(manager, pointer, ir.ArrayType(part.as_pointer(), pointer.places))


def _select(builder: Any, a: Any, b: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(list(order)))


def _parts(context: Any, builder: Any, value: Any, kind: Any, like: Lanes) -> list[Any]:
    """The real part of `value` as a vector, and its imaginary part if it has one. A scalar fills all lanes."""
    if isinstance(kind, Lanes):
        return cgutils.unpack_tuple(builder, value, 2) if kind.is_complex else [value]
    if isinstance(kind, types.Complex):
        scalars = cgutils.unpack_tuple(builder, value, 2)
        return [_parts(context, builder, scalar, kind.underlying_float, like)[0] for scalar in scalars]
    scalar = context.cast(builder, value, kind, like.dtype)
    first = builder.insert_element(ir.VectorType(scalar.type, 1)(ir.Undefined), scalar, ir.IntType(32)(0))
    return [_select(builder, first, first, [0] * like.width)]


def _join(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


def _define(functions: tuple[Callable[..., Any], ...], rule: Callable[[Any, list[Any], list[Any]], list[Any]]) -> None:
    """Teach numba a binary operation on lanes, or on lanes and a scalar."""

    def result(a: Any, b: Any) -> Lanes | None:
        lanes = [kind for kind in (a, b) if isinstance(kind, Lanes)]
        is_complex = any(kind.is_complex for kind in lanes) or any(isinstance(kind, types.Complex) for kind in (a, b))
        return Lanes(lanes[0].dtype, is_complex, lanes[0].width) if lanes else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        like = signature.return_type
        left, right = (_parts(context, builder, *pair, like) for pair in zip(values, signature.args, strict=True))
        return _join(builder, rule(builder, left, right))

    for function in functions:
        type_callable(function)(lambda _: result)
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(function, *kinds)(generate)


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return [builder.fadd(p, q, flags=_FUSE) for p, q in zip(a, b, strict=False)] + a[len(b) :] + b[len(a) :]


def _subtract(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return _add(builder, a, [builder.fneg(part) for part in b])


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    terms = [builder.fmul(p, q, flags=_FUSE) for p in a for q in b]
    if len(terms) < 4:
        return terms
    return [builder.fsub(terms[0], terms[3], flags=_FUSE), builder.fadd(terms[1], terms[2], flags=_FUSE)]


def _divide(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    (real_divisor,) = b
    return [builder.fdiv(part, real_divisor) for part in a]


def _pick(comparison: str) -> Callable[[Any, list[Any], list[Any]], list[Any]]:
    return lambda builder, a, b: [builder.select(builder.fcmp_ordered(comparison, a[0], b[0]), a[0], b[0])]


def minimum(a: Any, b: Any) -> Any:
    """The smaller of two real values, lane by lane. Compiled code only."""
    raise NotImplementedError


def maximum(a: Any, b: Any) -> Any:
    """The larger of two real values, lane by lane. Compiled code only."""
    raise NotImplementedError


_define((operator.add, operator.iadd), _add)
_define((operator.sub, operator.isub), _subtract)
_define((operator.mul, operator.imul), _multiply)
_define((operator.truediv, operator.itruediv), _divide)
_define((minimum,), _pick("<"))
_define((maximum,), _pick(">"))


def call_llvm(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), vectors)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c for complex values in four instructions, where the operators take six.

    In a loop, let `a` be the factor that changes: the negated copy of a fixed one would take up a register.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (p, q), (r, s), (u, v) = (_parts(context, builder, *pair, c) for pair in zip(values, (a, b, c), strict=True))
        fused = partial(call_llvm, builder, "fmuladd")
        return _join(builder, [fused(builder.fneg(q), s, fused(p, r, u)), fused(q, r, fused(p, s, v))])

    return c(a, b, c), generate


def unary(is_complex: bool, rule: Callable[[Any, list[Any]], list[Any]]) -> Any:
    """A function of one value, from a `rule` that emits the instructions for its real and imaginary parts."""

    @intrinsic
    def apply(_: Any, a: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _join(builder, rule(builder, _parts(context, builder, values[0], a, a)))

        return Lanes(a.dtype, is_complex, a.width)(a), generate

    return apply


def _shuffle(order: list[int]) -> Callable[[Any, list[Any]], list[Any]]:
    """Each tile's real and imaginary lanes, taken as one row, in another `order`."""

    def rule(builder: Any, a: list[Any]) -> list[Any]:
        width = a[0].type.count
        picks = [at // LANES * width + at % LANES for at in order]
        return [
            _select(builder, a[0], a[1], [start + pick for start in range(0, width, LANES) for pick in part])
            for part in (picks[:LANES], picks[LANES:])
        ]

    return rule


# NumPy stores real and imaginary parts in turn; these two convert from and to that order.
from_pairs = unary(True, _shuffle([*range(0, 2 * LANES, 2), *range(1, 2 * LANES, 2)]))
to_pairs = unary(True, _shuffle([lane + part * LANES for lane in range(LANES) for part in (0, 1)]))
conj = unary(True, lambda builder, a: [a[0], builder.fneg(a[1])])
times_i = unary(True, lambda builder, a: [builder.fneg(a[1]), a[0]])
real = unary(False, lambda builder, a: a[:1])
imag = unary(False, lambda builder, a: a[1:])
abs2 = unary(
    False, lambda builder, a: _add(builder, _multiply(builder, a[:1], a[:1]), _multiply(builder, a[1:], a[1:]))
)


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of a real value over its lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], ir.IntType(32)(lane)) for lane in range(a.width)]
        while len(terms) > 1:
            terms = [builder.fadd(p, q) for p, q in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return a.dtype(a), generate


@intrinsic
def zero(_: Any, pointer: Any) -> Any:
    """A zero of the kind that `pointer` points at."""
    return pointer.item(pointer), lambda context, builder, signature, values: context.get_constant_null(pointer.item)


def _places(index: Any) -> int:
    return len(index) if isinstance(index, types.BaseTuple) else 1


def _each(context: Any, builder: Any, index: Any, kind: Any, places: int) -> list[Any]:
    """An index or a tuple of them, as one index a place."""
    if not isinstance(kind, types.BaseTuple):
        return [context.cast(builder, index, kind, types.intp)] * places
    given = zip(cgutils.unpack_tuple(builder, index), kind, strict=True)
    return [context.cast(builder, *pair, types.intp) for pair in given]


def _pointing(is_complex: bool) -> Any:
    @intrinsic
    def point(_: Any, array: Any, *index: Any) -> Any:
        if array.layout != "C":
            return None
        places, dtype = max(map(_places, index), default=1), getattr(array.dtype, "underlying_float", array.dtype)
        result = Pointer(Lanes(dtype, is_complex, places * LANES), places)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
            axes = [_each(context, builder, *pair, places) for pair in given]
            axes += [[context.get_constant(types.intp, 0)] * places] * (array.ndim - len(axes))
            view, kind = context.make_array(array)(context, builder, values[0]), context.get_value_type(result).element
            addresses = [cgutils.get_item_pointer(context, builder, array, view, at) for at in zip(*axes, strict=True)]
            return cgutils.pack_array(builder, [builder.bitcast(address, kind) for address in addresses])

        return result(array, types.StarArgTuple.from_types(index)), generate

    return point


reals = _pointing(False)
complexes = _pointing(True)


@intrinsic
def twin(_: Any, first: Any, second: Any) -> Any:
    """One pointer to both places."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.pack_array(builder, [builder.extract_value(value, 0) for value in values])

    return Pointer(first.item.of_width(2 * LANES), 2)(first, second), generate


@intrinsic(prefer_literal=True)
def group(_: Any, first: Any, end: Any, size: Any) -> Any:
    """A tuple of `size` indices from `first` on, in which the last one before `end` stands in for any later."""
    if not isinstance(size, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        indices, one = [values[0]], values[0].type(1)
        while len(indices) < size.literal_value:
            following = builder.add(indices[-1], one)
            indices.append(builder.select(builder.icmp_signed("<", following, values[1]), following, indices[-1]))
        return cgutils.pack_array(builder, indices)

    return types.UniTuple(types.intp, size.literal_value)(types.intp, types.intp, size), generate


@intrinsic
def vectors(_: Any, pointer: Any) -> Any:
    """The real lanes at `pointer`, taken a whole register at a time: `ABREAST` values are one."""
    result = Pointer(pointer.item.of_width(ABREAST * LANES))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(builder.extract_value(values[0], 0), context.get_value_type(result).element)
        return cgutils.pack_array(builder, [address])

    return result(pointer), generate


@intrinsic
def scratch(_: Any, like: Any, count: Any) -> Any:
    """Uninitialised stack space for `count` values of the kind that `like` points at, in one place.

    Call it outside loops.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.pack_array(builder, [builder.alloca(context.get_value_type(like.item), values[1])])

    return Pointer(like.item)(like, types.intp), generate


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Start to load the cache line at `pointer`. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        to_read, second_level, data = map(cgutils.int32_t, (0, 2, 1))
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for address in cgutils.unpack_tuple(builder, values[0]):
            builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), to_read, second_level, data])
        return context.get_dummy_value()

    return types.none(pointer), generate


def _moved(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    indices = _each(context, builder, values[1], signature.args[1], 1)
    return [builder.gep(place, [index]) for place in cgutils.unpack_tuple(builder, values[0]) for index in indices]


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[list[Any]]:
    """Where the real and imaginary vectors of `pointer[index]` lie, in each place."""
    places = _moved(context, builder, signature, values)
    if not signature.args[0].item.is_complex:
        return [places]
    return [[cgutils.gep(builder, place, 0, part) for place in places] for part in (0, 1)]


def _item(pointer: Pointer, index: Any) -> Lanes:
    return pointer.item.of_width(pointer.item.width * _places(index))


type_callable(operator.add)(lambda _: lambda a, b: a if isinstance(a, Pointer) else None)
type_callable(operator.getitem)(lambda _: lambda a, index: _item(a, index) if isinstance(a, Pointer) else None)
type_callable(operator.setitem)(lambda _: lambda a, index, value: types.none if isinstance(a, Pointer) else None)


@lower_builtin(operator.add, Pointer, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return cgutils.pack_array(builder, _moved(context, builder, signature, values))


@lower_builtin(operator.getitem, Pointer, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    parts = []
    for addresses in _addresses(context, builder, signature, values):
        pieces = [builder.load(address, align=4) for address in addresses]
        while len(pieces) > 1:
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [_select(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
        parts += pieces
    return _join(builder, parts)


@lower_builtin(operator.setitem, Pointer, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    parts = _parts(context, builder, values[2], signature.args[2], _item(*signature.args[:2]))
    addresses = _addresses(context, builder, signature, values)
    parts += [parts[0].type(None)] * (len(addresses) - len(parts))
    for part, places in zip(parts, addresses, strict=True):
        width = part.type.count // len(places)
        for i, address in enumerate(places):
            piece = _select(builder, part, part, range(i * width, (i + 1) * width)) if len(places) > 1 else part
            builder.store(piece, address, align=4)
    return context.get_dummy_value()
