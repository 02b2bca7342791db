"""Fixed-width vectors as first-class Numba values.

No machine's own instructions are named, so one source becomes NEON on ARM and SSE or AVX on x86.
Loads and stores take a flat element offset into a C-contiguous array, and check it only in the checked mode.
`+`, `-` and `*` work lane by lane; a scalar on the right is spread over the lanes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from edgevo.jit.cache import CHECK_BOUNDS

_LANE_INDEX = ir.IntType(32)
_NEON = binding.get_process_triple().startswith(("aarch64", "arm64"))


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        self.is_float = isinstance(dtype, types.Float)
        self.suffix = f"v{lanes}{'f' if self.is_float else 'i'}{dtype.bitwidth}"
        super().__init__(name=f"{dtype}x{lanes}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def _call(builder: Any, name: str, result: Any, args: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [a.type for a in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **flags)


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(_LANE_INDEX, len(lanes))(lanes))


def _spread(context: Any, builder: Any, value: Any, value_type: Any, vector: Vector) -> Any:
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, value_type, vector.dtype), _LANE_INDEX(0))
    return _shuffle(builder, first, empty, [0] * vector.lanes)


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, vector: Vector) -> Any:
    fields = context.make_array(array_type)(context, builder, array)
    if CHECK_BOUNDS:
        end = builder.add(offset, offset.type(vector.lanes))
        outside = builder.or_(
            builder.icmp_signed("<", offset, offset.type(0)), builder.icmp_signed(">", end, fields.nitems)
        )
        with builder.if_then(outside, likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("vector access is out of bounds",))
    return builder.bitcast(builder.gep(fields.data, [offset]), context.get_value_type(vector).as_pointer())


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        vector = Vector(array.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = _pointer(context, builder, array, args[0], args[1], vector)
            return builder.load(pointer, align=1, typ=context.get_value_type(vector))

        return (vector(array, types.intp), emit) if array.layout == "C" else None

    return load


def _splatter(dtype: Any, lanes: int) -> Any:
    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        vector = Vector(dtype, lanes)
        return vector(value), lambda context, builder, _, args: _spread(context, builder, args[0], value, vector)

    return splat


def _opaque_shorts(builder: Any, octets: Any) -> Any:
    """Eight or sixteen bytes as shorts whose origin LLVM cannot see.

    On NEON it turns eight bytes into floats in eight instructions, but by way of shorts in five.
    """
    shorts, halves = ir.VectorType(ir.IntType(16), 8), []
    nothing = ir.InlineAsm(ir.FunctionType(shorts, [shorts]), "", "=w,0")
    for first in range(0, octets.type.count, 8):
        half = builder.zext(_shuffle(builder, octets, octets, range(first, first + 8)), shorts)
        halves.append(builder.call(nothing, [half], attrs=("readnone", "nounwind")))
    return _shuffle(builder, halves[0], halves[-1], range(octets.type.count))


def _converter(dtype: Any) -> Any:
    @intrinsic
    def convert(_: Any, vector: Any) -> Any:
        """Lanes of an unsigned integer type to `dtype`; narrowing drops the high bits."""
        result = Vector(dtype, vector.lanes)
        cast = "uitofp" if result.is_float else "zext" if dtype.bitwidth > vector.dtype.bitwidth else "trunc"
        by_shorts = _NEON and result.is_float and vector.dtype.bitwidth == 8 and vector.lanes in (8, 16)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            lanes = _opaque_shorts(builder, args[0]) if by_shorts else args[0]
            return getattr(builder, cast)(lanes, context.get_value_type(result))

        return result(vector), emit

    return convert


def _lanewise(llvm_name: str) -> Any:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        name = f"llvm.{llvm_name}.{a.suffix}"
        return a(a, b), lambda _, builder, __, args: _call(builder, name, args[0].type, args)

    return apply


def _picker(first_lane: int) -> Any:
    @intrinsic
    def pick(_: Any, a: Any) -> Any:
        lanes = range(first_lane, a.lanes, 2)
        return Vector(a.dtype, len(lanes))(a), lambda _, builder, __, args: _shuffle(builder, args[0], args[0], lanes)

    return pick


def _doubles4(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    vector = Vector(types.float64, 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = ir.Constant(context.get_value_type(vector), ir.Undefined)
        for i, value in enumerate(args):
            lanes = builder.insert_element(lanes, value, _LANE_INDEX(i))
        return lanes

    return vector(*[types.float64] * 4), emit


def _store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, array, args[0], args[1], vector), align=1)
        return context.get_dummy_value()

    fits = array.layout == "C" and array.dtype == vector.dtype
    return (types.none(array, types.intp, vector), emit) if fits else None


def _total(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lane = args[0].type.element
        if not vector.is_float:
            return _call(builder, f"llvm.vector.reduce.add.{vector.suffix}", lane, args)
        name = f"llvm.vector.reduce.fadd.{vector.suffix}"
        return _call(builder, name, lane, [lane(0), args[0]], fastmath=("reassoc", "nsz"))

    return vector.dtype(vector), emit


def _largest(_: Any, vector: Any) -> Any:
    name = f"llvm.vector.reduce.umax.{vector.suffix}"
    return vector.dtype(vector), lambda _, builder, __, args: _call(builder, name, args[0].type.element, args)


def _count_bits(_: Any, vector: Any) -> Any:
    name = f"llvm.ctpop.{vector.suffix}"
    return vector(vector), lambda _, builder, __, args: _call(builder, name, args[0].type, args)


def _average(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.VectorType(ir.IntType(2 * a.dtype.bitwidth), a.lanes)
        one = wide([1] * a.lanes)
        both = builder.add(builder.zext(args[0], wide), builder.zext(args[1], wide))
        return builder.trunc(builder.lshr(builder.add(both, one), one), args[0].type)

    return a(a, b), emit


def _arithmetic(python_operator: Callable[..., Any], on_floats: str, on_integers: str) -> None:
    @type_callable(python_operator)
    def _(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and (a == b or isinstance(b, types.Number)) else None

    @lower_builtin(python_operator, Vector, Vector)
    @lower_builtin(python_operator, Vector, types.Number)
    def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (vector, other), (a, b) = signature.args, args
        if other != vector:
            b = _spread(context, builder, b, other, vector)
        if vector.is_float:
            return getattr(builder, on_floats)(a, b, flags=("contract",))
        return getattr(builder, on_integers)(a, b)


_arithmetic(operator.add, "fadd", "add")
_arithmetic(operator.sub, "fsub", "sub")
_arithmetic(operator.mul, "fmul", "mul")
_arithmetic(operator.rshift, "", "lshr")
_arithmetic(operator.xor, "", "xor")

load4, load8, load16, load32 = _loader(4), _loader(8), _loader(16), _loader(32)
# For loops that keep many byte vectors at once: on NEON, 32 lanes would take two registers each, and spill.
REGISTER_BYTES, load_register = (16, load16) if _NEON else (32, load32)
splat8 = _splatter(types.float32, 8)
splat_bytes16, splat_bytes32 = _splatter(types.uint8, 16), _splatter(types.uint8, 32)
to_float, to_shorts, to_bytes = _converter(types.float32), _converter(types.uint16), _converter(types.uint8)
even_lanes, odd_lanes = _picker(0), _picker(1)
doubles4: Any = intrinsic(_doubles4)
store: Any = intrinsic(_store)
total: Any = intrinsic(_total)
# These take unsigned lanes.
lane_min, lane_max, sub_saturated = _lanewise("umin"), _lanewise("umax"), _lanewise("usub.sat")
largest: Any = intrinsic(_largest)
count_bits: Any = intrinsic(_count_bits)
average: Any = intrinsic(_average)  # rounds halves up
