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
from edgevo.jit import kernel
from edgevo.jit.arrays import Floats1, Floats2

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
def steady_twist(twist: Floats1, usual_velocity: Floats1, nearness: float) -> None:
    """Move the velocity most of the way to the usual one, and turn so that the image's centre still flows as fast.

    Between two frames a shift is hard to tell from a turn, and vehicles change their turning more briskly.
    """
    change = scaled(sub(vec_at(twist, 0), vec_at(usual_velocity, 0)), STEADINESS)
    put(twist, 0, sub(vec_at(twist, 0), change))
    put(twist, 3, add_scaled(vec_at(twist, 3), cross((0.0, 0.0, 1.0), change), nearness))


@kernel
def measure_twist(before: Floats2, after: Floats2, seconds: float, twist: Floats1) -> None:
    """The inverse of `advance`."""
    rotation = rotation_of(before)
    turn = rotation_log(product(transposed(rotation), rotation_of(after)))
    shift = unrotate(rotation, sub(translation_of(after), translation_of(before)))
    put(twist, 0, scaled(unrotate(rotation_exp(scaled(turn, 0.5)), shift), 1.0 / seconds))
    put(twist, 3, scaled(turn, 1.0 / seconds))
