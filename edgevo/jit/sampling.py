"""Bilinear samples of an image at a vector of positions."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from edgevo.jit.simd import _LANE_INDEX, Vector, _spread

_SHORT, _FLAGS = ir.IntType(16), ("contract",)


def _sample(_: Any, image: Any, x: Any, y: Any) -> Any:
    """Of a uint8 image at least 2x2, at float32 lanes. Positions off the image, or NaN, are moved to its edge."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fields, floats = context.make_array(image)(context, builder, args[0]), args[1].type
        integers, shorts = ir.VectorType(_LANE_INDEX, x.lanes), ir.VectorType(_SHORT, x.lanes)
        height, width = (builder.extract_value(fields.shape, axis) for axis in range(2))

        def split(position: Any, size: Any) -> tuple[Any, Any]:
            last = builder.fsub(_spread(context, builder, size, types.intp, x), floats([1.001] * x.lanes))
            for test, limit in ((">", floats(None)), ("<", last)):
                position = builder.select(builder.fcmp_ordered(test, position, limit), position, limit)
            whole = builder.fptosi(position, integers)
            return whole, builder.fsub(position, builder.sitofp(whole, floats))

        def between(a: Any, b: Any, fraction: Any) -> Any:
            return builder.fadd(a, builder.fmul(builder.fsub(b, a), fraction, flags=_FLAGS), flags=_FLAGS)

        def along(start: Any) -> Any:
            pairs = shorts(ir.Undefined)  # a pixel and its right neighbour come in one load
            for lane in map(_LANE_INDEX, range(x.lanes)):
                at = builder.gep(start, [builder.zext(builder.extract_element(offsets, lane), width.type)])
                pair = builder.load(builder.bitcast(at, _SHORT.as_pointer()), align=1, typ=_SHORT)
                pairs = builder.insert_element(pairs, pair, lane)
            pairs = builder.zext(pairs, integers)
            left, right = builder.and_(pairs, integers([255] * x.lanes)), builder.lshr(pairs, integers([8] * x.lanes))
            return between(builder.sitofp(left, floats), builder.sitofp(right, floats), across)

        (column, across), (row, down) = split(args[1], width), split(args[2], height)
        stride = _spread(context, builder, width, types.intp, Vector(types.int32, x.lanes))
        offsets = builder.add(builder.mul(row, stride), column)
        return between(along(fields.data), along(builder.gep(fields.data, [width])), down)

    return (x(image, x, y), emit) if image.layout == "C" and image.dtype == types.uint8 and x == y else None


sample: Any = intrinsic(_sample)
