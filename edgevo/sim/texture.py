"""The surface pattern: grids of random marks, each finer and turned against the one before.

Every mark's edge is filtered analytically across the pixel, and a grid fades out as its cells shrink to pixels.
"""

import math
from typing import Any

import numpy as np

from edgevo.jit import inline
from edgevo.sim.lanes import (
    Lanes,
    Lanes3,
    any_above,
    clamp,
    floor,
    from_signed,
    higher,
    lower,
    magnitude,
    one_if_below,
    rough_inverse_root,
    soft_step,
    splat,
    to_signed,
)

GRIDS = 7
REFINEMENT, TURN = 2.8, 0.62  # from one grid to the next
FADED, CLEAR = 0.9, 1.7  # a cell's size in filter widths
HALF_RANGE = 2.0**31
STRIDE_A, STRIDE_B = 0x1B873593, 0x27D4EB2F

# One grid of one face, about an anchor near the camera: far from a face's corner, float32 would lose the fraction.
GRID = np.dtype(
    [(name, np.float32) for name in ("c", "s", "cc", "cs2", "ss", "fraction_a", "fraction_b")]
    + [("cell_a", np.int32), ("cell_b", np.int32)],
    align=True,
)


@inline
def anchor_grids(face: Any, u: float, v: float, grids: Any) -> None:
    if face.period_m > 0:
        u, v = 0.0, 0.0
    c, s = 0.96 / face.grain_m, 0.28 / face.grain_m
    for index in range(GRIDS):
        grid, a, b = grids[index], u * c + v * s, v * c - u * s
        grid.c, grid.s, grid.cc, grid.cs2, grid.ss = c, s, c * c, 2 * c * s, s * s
        grid.fraction_a, grid.fraction_b = a - math.floor(a), b - math.floor(b)
        grid.cell_a, grid.cell_b = math.floor(a) + face.seed + 7919 * index, math.floor(b) + 3 * face.seed
        c, s = (
            REFINEMENT * (c * math.cos(TURN) - s * math.sin(TURN)),
            REFINEMENT * (c * math.sin(TURN) + s * math.cos(TURN)),
        )


@inline
def _mark(bits: Lanes, blank: float) -> Lanes:
    """A cell's grey: a signed uniform number, less the part of it that lies within `blank`."""
    value = from_signed(bits * bits)
    return value - clamp(value, -blank, blank)


@inline
def _nearest_line(position: Lanes, sharpness: Lanes, cell: int, stride: int) -> Lanes3:
    """The hashes of the cells before and after the nearest grid line, and the share of the pixel after it."""
    line = floor(position)
    after = (to_signed(line) + cell) * stride
    return after - stride, after, soft_step((position - line - 0.5) * higher(sharpness, 1.0))


@inline
def _mirrored(offset: Lanes, anchor: float, period: float) -> tuple[Lanes, Lanes]:
    """A coordinate folded back and forth within half a period, and the sign of its slope."""
    position = offset + (anchor - period * math.floor(anchor / period))
    position = position - floor(position * (1 / period) + 0.5) * period
    return magnitude(position), one_if_below(position, 0.0) * -2.0 + 1.0


@inline
def grey_at(face: Any, grids: Any, anchor: tuple[float, float], u: Lanes, v: Lanes, footprint: Lanes3) -> Lanes:
    """The filtered grey at (u, v) from the anchor. `footprint` is uu, uv, vv of the filter's shape on the face."""
    uu, uv, vv = footprint
    if face.period_m > 0:
        u, u_sign = _mirrored(u, anchor[0], face.period_m)
        v, v_sign = _mirrored(v, anchor[1], face.period_m)
        uv = uv * u_sign * v_sign
    blank = (1 - face.density) * HALF_RANGE
    marks = splat(0.0)
    for index in range(GRIDS if face.contrast > 0 else 0):
        grid = grids[index]
        skew = uv * grid.cs2
        sharp_a = rough_inverse_root(uu * grid.cc + skew + vv * grid.ss)
        sharp_b = rough_inverse_root(uu * grid.ss - skew + vv * grid.cc)
        sharpness = lower(sharp_a, sharp_b)
        strength = clamp(sharpness, FADED, CLEAR) - FADED
        a0, a1, past_a = _nearest_line(u * grid.c + grid.fraction_a + v * grid.s, sharp_a, grid.cell_a, STRIDE_A)
        b0, b1, past_b = _nearest_line(v * grid.c + grid.fraction_b - u * grid.s, sharp_b, grid.cell_b, STRIDE_B)
        low, high = _mark(a0 ^ b0, blank), _mark(a0 ^ b1, blank)
        low = low + (_mark(a1 ^ b0, blank) - low) * past_a
        high = high + (_mark(a1 ^ b1, blank) - high) * past_a
        marks = marks + (low + (high - low) * past_b) * strength
        if not any_above(sharpness, 1.1 * FADED * REFINEMENT):
            break
    return marks * (face.contrast / (face.density * HALF_RANGE * (CLEAR - FADED))) + face.grey
