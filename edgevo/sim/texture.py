"""The surface pattern: grids of random marks, each finer and turned against the one before.

Every mark's edge is filtered analytically across the pixel, and a grid fades out as its cells shrink to pixels.
"""

import math
from typing import Any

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
    over,
    root,
    soft_step,
    splat,
    to_signed,
)

GRIDS = 8
REFINEMENT = 2.6  # from one grid's cell to the next
TURN_COS, TURN_SIN = REFINEMENT * math.cos(0.62), REFINEMENT * math.sin(0.62)
FADE_FROM, FADE_TO = 0.6, 1.2  # filter widths in a cell
HALF_RANGE = 2.0**31


@inline
def _scramble(bits: Lanes) -> Lanes:
    return (bits ^ (bits >> 15)) * 0x2C1B3C6D


@inline
def _mark(bits: Lanes, blank: float) -> Lanes:
    """A cell's grey: a signed uniform number, less the part of it that lies within `blank`."""
    value = from_signed(_scramble(bits))
    return value - clamp(value, -blank, blank)


@inline
def _nearest_line(offset: Lanes, origin: float, width: Lanes, salt: int, stride: int) -> Lanes3:
    """The hashes of the cells before and after the nearest grid line, and the share of the pixel after it."""
    whole = math.floor(origin)  # kept out of float32, so that far from a face's corner nothing is lost
    position = offset + (origin - whole)
    line = floor(position + 0.5)
    after = (to_signed(line) + (int(whole) + salt)) * stride
    return _scramble(after - stride), _scramble(after), soft_step(over(position - line, lower(width, 1.0)))


@inline
def _mirrored(offset: Lanes, origin: float, period: float) -> tuple[Lanes, Lanes]:
    """A coordinate folded back and forth within half a period, and the sign of its slope."""
    position = offset + (origin - period * math.floor(origin / period))
    position = position - floor(position * (1 / period) + 0.5) * period
    return magnitude(position), one_if_below(position, 0.0) * -2.0 + 1.0


@inline
def grey_at(face: Any, u0: float, v0: float, u: Lanes, v: Lanes, footprint: Lanes3) -> Lanes:
    """The filtered grey at (u0 + u, v0 + v). `footprint` is uu, uv, vv of the filter's shape on the face."""
    uu, uv, vv = footprint
    if face.period_m > 0:
        u, u_sign = _mirrored(u, u0, face.period_m)
        v, v_sign = _mirrored(v, v0, face.period_m)
        u0, v0, uv = 0.0, 0.0, uv * u_sign * v_sign
    blank = (1 - face.density) * HALF_RANGE
    marks = splat(0.0)
    c, s = 0.96 / face.grain_m, 0.28 / face.grain_m
    for grid in range(GRIDS if face.contrast > 0 else 0):
        skew = uv * (2 * c * s)
        width_a = root(uu * (c * c) + skew + vv * (s * s))
        width_b = root(uu * (s * s) - skew + vv * (c * c))
        strength = clamp((higher(width_a, width_b) - FADE_TO) * (1 / (FADE_FROM - FADE_TO)), 0.0, 1.0)
        if not any_above(strength, 0.0):
            break
        salt = face.seed + 7919 * grid
        a0, a1, past_a = _nearest_line(u * c + v * s, u0 * c + v0 * s, width_a, salt, 0x1B873593)
        b0, b1, past_b = _nearest_line(v * c - u * s, v0 * c - u0 * s, width_b, salt, 0x27D4EB2F)
        low, high = _mark(a0 + b0, blank), _mark(a0 + b1, blank)
        low = low + (_mark(a1 + b0, blank) - low) * past_a
        high = high + (_mark(a1 + b1, blank) - high) * past_a
        marks = marks + (low + (high - low) * past_b) * strength
        c, s = c * TURN_COS - s * TURN_SIN, c * TURN_SIN + s * TURN_COS
    return marks * (face.contrast / (face.density * HALF_RANGE)) + face.grey
