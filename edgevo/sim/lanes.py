"""The vector operations that the renderer needs beyond `edgevo.jit.simd`. A second operand may be a scalar."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from edgevo.jit import inline
from edgevo.jit.simd import Vector, _call, _splatter, _spread

LANES = 16
Lanes = Any  # one float32 for each pixel of a span
Lanes3 = tuple[Lanes, Lanes, Lanes]


def _unary(llvm_name: str) -> Any:
    @intrinsic
    def apply(_: Any, a: Any) -> Any:
        return a(a), lambda _, builder, __, args: _call(builder, f"llvm.{llvm_name}.{a.suffix}", args[0].type, args)

    return apply


def _binary(build: Callable[[Any, Any, Any], Any], result: Any = None) -> Any:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return build(builder, args[0], args[1] if a == b else _spread(context, builder, args[1], b, a))

        return (result or a)(a, b), emit

    return apply


def _converter(dtype: Any, cast: str) -> Any:
    @intrinsic
    def convert(_: Any, a: Any) -> Any:
        result = Vector(dtype, a.lanes)
        return result(a), lambda c, builder, _, args: getattr(builder, cast)(args[0], c.get_value_type(result))

    return convert


def _any_lane(builder: Any, flags: Any) -> Any:
    return _call(builder, f"llvm.vector.reduce.or.v{flags.type.count}i1", ir.IntType(1), [flags])


@intrinsic
def _rough_inverse_root(_: Any, a: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.VectorType(ir.IntType(32), a.lanes)
        halved = builder.lshr(builder.bitcast(args[0], bits), bits([1] * a.lanes))
        return builder.bitcast(builder.sub(bits([0x5F3759DF] * a.lanes), halved), args[0].type)

    return a(a), emit


rough_inverse_root: Any = _rough_inverse_root  # within 4%, and continuous
splat = _splatter(types.float32, LANES)
root, floor, magnitude = _unary("sqrt"), _unary("floor"), _unary("fabs")
# A NaN in the first operand gives the second.
lower = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
higher = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
over = _binary(lambda builder, a, b: builder.fdiv(a, b))
one_if_below = _binary(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), a.type))
any_above = _binary(lambda builder, a, b: _any_lane(builder, builder.fcmp_ordered(">", a, b)), types.boolean)
any_below = _binary(lambda builder, a, b: _any_lane(builder, builder.fcmp_ordered("<", a, b)), types.boolean)
to_signed, from_signed = _converter(types.int32, "fptosi"), _converter(types.float32, "sitofp")


@inline
def clamp(a: Lanes, least: float, most: float) -> Lanes:
    return lower(higher(a, least), most)


@inline
def soft_step(x: Lanes) -> Lanes:
    """How much of a pixel's filter lies beyond an edge, for its centre `x` filter widths beyond it."""
    x = clamp(x, -0.5, 0.5)
    return x * (x * x * -2.0 + 1.5) + 0.5
