"""From a patch that was found to a measurement of direction with its weight."""

import math

from edgevo.geometry.projection import project
from edgevo.geometry.small import add_scaled, cross, dot, scaled, unit, vec_at
from edgevo.jit import helper, inline
from edgevo.jit.arrays import Floats1, Singles1, Vec3
from edgevo.vision.patch import XX, XY, YY

FLOOR_PX = 0.2  # what a perfect match is still off by: interpolation, and a surface that is not flat
MISMATCH_GAIN = 0.1  # squared pixels for each unit of lost correlation over the patch's squared gradient
# Of the gradient across an edge, what aliasing puts along it: usually, and at worst. Its steps move with the camera.
EDGE_SHARE, WORST_EDGE_SHARE = 0.03, 0.12
# A sweep describes a rolling shutter: the camera's velocity and rate of turn, both over the image's height in rows,
# then the middle row and the seconds from the first row to the last.
SHIFT, TURN, MIDDLE_ROW, READOUT, SWEEP_SIZE = 0, 3, 6, 7, 8
_STEP_RAD = 1e-5


@helper
def project_with_slopes(lens: Floats1, ray: Vec3) -> tuple[bool, float, float, Vec3, Vec3]:
    """The pixel of a unit ray, and the derivatives of its x and y by the ray."""
    valid, x, y = project(lens, ray)
    first = unit(cross(ray, (0.0, 1.0, 0.0) if abs(ray[1]) < 0.9 else (1.0, 0.0, 0.0)))
    second = cross(ray, first)
    _, x1, y1 = project(lens, add_scaled(ray, first, _STEP_RAD))
    _, x2, y2 = project(lens, add_scaled(ray, second, _STEP_RAD))
    first, second = scaled(first, 1.0 / _STEP_RAD), scaled(second, 1.0 / _STEP_RAD)
    slope_x = add_scaled(scaled(first, x1 - x), second, x2 - x)
    return valid, x, y, slope_x, add_scaled(scaled(first, y1 - y), second, y2 - y)


@inline
def swept(sweep: Floats1, ray: Vec3, nearness: float, rows: float) -> Vec3:
    """The ray as the camera saw it `rows` rows earlier."""
    if not sweep[READOUT]:
        return ray
    per_row = add_scaled(cross(vec_at(sweep, TURN), ray), vec_at(sweep, SHIFT), nearness)
    return unit(add_scaled(ray, per_row, rows * sweep[READOUT]))


@helper
def weighted_rows(
    patch: Singles1, correlation: float, slope_x: Vec3, slope_y: Vec3, bearing: Vec3, spread: float, lone: bool
) -> tuple[Vec3, Vec3]:
    """Two rows that turn a unit ray into its distance from `bearing`, in standard deviations.

    A patch on an edge gets a second row near zero: it is an edgelet. `spread` multiplies the deviations.
    A `lone` patch has few corners around to outvote a false grip along its edge, so it is allowed none.
    """
    mean, half, xy = 0.5 * (patch[XX] + patch[YY]), 0.5 * (patch[XX] - patch[YY]), float(patch[XY])
    radius = math.sqrt(half * half + xy * xy)
    x, y = (half + radius + 1e-12, xy) if half >= 0.0 else (xy, radius - half)
    over = 1.0 / (math.sqrt(x * x + y * y) * spread)
    lost = max(1.0 - correlation, 0.002)
    strong = mean + radius + 1e-9
    aliased, least = (WORST_EDGE_SHARE, 1e-8) if lone else (EDGE_SHARE, 1e-5)
    weak = max(mean - radius - aliased * strong - min(0.3 * lost, 0.5 * (mean - radius)), least * strong)
    across = over / math.sqrt(FLOOR_PX**2 + MISMATCH_GAIN * lost / strong)
    along = over / math.sqrt(FLOOR_PX**2 * math.sqrt(strong / weak) + MISMATCH_GAIN * lost / weak)
    first = add_scaled(scaled(slope_x, x * across), slope_y, y * across)
    second = add_scaled(scaled(slope_x, -y * along), slope_y, x * along)
    return add_scaled(first, bearing, -dot(first, bearing)), add_scaled(second, bearing, -dot(second, bearing))
