"""The constant-velocity model. A twist is the velocity, then the rate of turn, both in the camera's axes."""

import numpy as np

from edgevo.geometry.normal_equations import move_camera
from edgevo.geometry.small import (
    add_scaled,
    cross,
    norm,
    product,
    put,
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
from edgevo.jit.arrays import Floats1, Floats2, Vec3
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
