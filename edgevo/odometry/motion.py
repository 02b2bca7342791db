"""The constant-velocity model. A twist is the velocity, then the rate of turn, both in the camera's axes."""

import numpy as np

from edgevo.geometry.normal_equations import move_camera
from edgevo.geometry.small import (
    add_scaled,
    cross,
    norm,
    product,
    put,
    put_pose,
    rotate,
    rotation_exp,
    rotation_log,
    rotation_of,
    scaled,
    sub,
    translation_of,
    transposed,
    unrotate,
    vec_at,
)
from edgevo.jit import helper, kernel
from edgevo.jit.arrays import Floats1, Floats2, Floats3, Vec3
from edgevo.vision.measurement import MIDDLE_ROW, SHIFT, TURN

STEADINESS = 0.8


@kernel
def advance(pose: Floats2, twist: Floats1, seconds: float, advanced: Floats2) -> None:
    for i, j in np.ndindex(4, 4):
        advanced[i, j] = pose[i, j]
    turn = scaled(vec_at(twist, 3), seconds)
    move_camera(advanced, rotate(rotation_exp(scaled(turn, 0.5)), scaled(vec_at(twist, 0), seconds)), turn)


@kernel
def pixels_apart(one: Floats2, other: Floats2, nearness: float, focal_px: float) -> float:
    """About how far a point of that nearness moves in the image between two poses."""
    turn = rotation_log(product(transposed(rotation_of(one)), rotation_of(other)))
    return focal_px * (norm(turn) + nearness * norm(sub(translation_of(one), translation_of(other))))


@kernel
def distance_between(one: Floats2, other: Floats2) -> float:
    return norm(sub(translation_of(one), translation_of(other)))


@kernel
def largest_changes(one: Floats2, other: Floats2) -> tuple[float, float]:
    """Of any entry of the rotation, and of any coordinate."""
    turn = shift = 0.0
    for i in range(3):
        for j in range(3):
            turn = max(turn, abs(one[i, j] - other[i, j]))
        shift = max(shift, abs(one[i, 3] - other[i, 3]))
    return turn, shift


@kernel
def carry_along(poses: Floats3, old: Floats2, new: Floats2, scale: float) -> None:
    """Move poses as if fixed to one that goes from `old` to `new`, and scale their distances from it."""
    turn = product(rotation_of(new), transposed(rotation_of(old)))
    for k in range(len(poses)):
        arm = rotate(turn, sub(translation_of(poses[k]), translation_of(old)))
        put_pose(poses[k], product(turn, rotation_of(poses[k])), add_scaled(translation_of(new), arm, scale))


@kernel
def set_sweep(twist: Floats1, sweep: Floats1) -> None:
    for i in range(MIDDLE_ROW):
        sweep[i] = twist[i] / (2.0 * sweep[MIDDLE_ROW] + 1.0)


@helper
def _measure(before: Floats2, after: Floats2, seconds: float, twist: Floats1) -> None:
    """The inverse of `advance`."""
    rotation = rotation_of(before)
    turn = rotation_log(product(transposed(rotation), rotation_of(after)))
    shift = unrotate(rotation, sub(translation_of(after), translation_of(before)))
    put(twist, 0, scaled(unrotate(rotation_exp(scaled(turn, 0.5)), shift), 1.0 / seconds))
    put(twist, 3, scaled(turn, 1.0 / seconds))


@kernel
def measure_twist(before: Floats2, after: Floats2, seconds: float, twist: Floats1) -> None:
    _measure(before, after, seconds, twist)


@kernel
def measure_sweep(
    before: Floats2, after: Floats2, seconds: float, nearness: float, usual: Vec3, sweep: Floats1
) -> Vec3:
    """Set a sweep's motion, and return its shift. That stays near `usual`, the last one, unless this is all zero.

    Between two frames a shift is hard to tell from a turn, and vehicles change their turning more briskly. So the
    turn takes over the rest, and the image's centre still flows as fast.
    """
    _measure(before, after, seconds * (2.0 * sweep[MIDDLE_ROW] + 1.0), sweep)
    change = scaled(sub(vec_at(sweep, SHIFT), usual), STEADINESS if norm(usual) > 0.0 else 0.0)
    put(sweep, SHIFT, sub(vec_at(sweep, SHIFT), change))
    put(sweep, TURN, add_scaled(vec_at(sweep, TURN), cross((0.0, 0.0, 1.0), change), nearness))
    return vec_at(sweep, SHIFT)
