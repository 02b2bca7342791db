"""The factor that ties two keyframes by what the IMU measured between them."""

import math

import numpy as np

from edgevo.geometry.small import (
    IDENTITY,
    add,
    add_scaled,
    cross,
    dot,
    hat,
    product,
    put,
    put_block,
    rotate,
    rotation_log,
    rotation_of,
    scaled,
    sub,
    translation_of,
    transposed,
    vec,
    vec_at,
)
from edgevo.jit import helper, kernel, local_array
from edgevo.jit.arrays import Floats2, Record
from edgevo.optimize.preintegration import GRAVITY, Deltas, preintegrate, smoothed
from edgevo.optimize.state import GYRO_BIAS, MOTION_SIZE, TIME_OFFSET, VELOCITY, Keyframes, RigState

# A factor's own columns: each keyframe's twist and motion, the time offset, the mounting, then the residual.
FIRST, SECOND, FIRST_MOTION, SECOND_MOTION, OFFSET, TURN, RESIDUAL = 0, 6, 12, 21, 30, 31, 34
ROWS, COLUMNS = 15, 35  # rows: rotation, velocity, position, the two biases


@helper
def linearise(samples: Floats2, first: Record, second: Record, rig: Record, delta: Record, rows: Floats2) -> None:
    """Fill `rows`, which must be zero, without weights."""
    mounting, lever = rotation_of(rig.camera_from_imu), translation_of(rig.camera_from_imu)
    start_s, end_s = first.time_s + rig.time_offset_s, second.time_s + rig.time_offset_s
    preintegrate(samples, start_s, end_s, first.motion, mounting, delta)
    seconds, turn, gained, moved = delta.seconds, rotation_of(delta.rotation), vec(delta.velocity), vec(delta.position)
    back, rotation = transposed(rotation_of(first.pose)), rotation_of(second.pose)
    relative, first_velocity = product(back, rotation), vec_at(first.motion, VELOCITY)
    velocity = rotate(rotation, vec_at(second.motion, VELOCITY))
    position = add(sub(translation_of(second.pose), vec(rig.origin)), rotate(rotation, lever))
    free_velocity = add_scaled(velocity, GRAVITY, -seconds)
    free_position = add_scaled(position, GRAVITY, -0.5 * seconds * seconds)
    shift = rotate(back, sub(free_position, sub(translation_of(first.pose), vec(rig.origin))))
    residuals = (
        rotation_log(product(relative, transposed(turn))),
        sub(sub(rotate(back, free_velocity), first_velocity), gained),
        sub(add_scaled(sub(shift, lever), first_velocity, -seconds), moved),
    )
    first_rate, first_force, rate_shake, force_shake = smoothed(samples, start_s, first.motion, mounting)
    second_rate, second_force, later_rate_shake, later_force_shake = smoothed(samples, end_s, first.motion, mounting)
    delta.rotation_variance += rig.stamp_variance * (dot(first_rate, first_rate) + dot(second_rate, second_rate))
    delta.position_variance += rig.stamp_variance * 2.0 * dot(velocity, velocity)
    rate_change = sub(first_rate, rotate(turn, second_rate))
    force_change = add(sub(first_force, rotate(turn, second_force)), cross(first_rate, gained))
    # A change that the shaking could have made says nothing about the time offset.
    rate_tells = 1.0 if dot(rate_change, rate_change) > 0.5 * (rate_shake + later_rate_shake) else 0.0
    force_tells = 1.0 if dot(force_change, force_change) > 0.5 * (force_shake + later_force_shake) else 0.0
    by_offset = (
        scaled(rate_change, rate_tells),
        scaled(force_change, force_tells),
        scaled(add(sub(scaled(first_force, seconds), gained), cross(first_rate, moved)), force_tells),
    )
    put_block(rows, 0, SECOND + 3, back)
    put_block(rows, 3, FIRST + 3, product(back, hat(free_velocity)))
    put_block(rows, 3, SECOND + 3, product(back, hat(scaled(velocity, -1.0))))
    put_block(rows, 3, SECOND_MOTION, relative)
    put_block(rows, 3, TURN, hat(gained))
    put_block(rows, 6, FIRST + 3, product(back, hat(free_position)))
    put_block(rows, 6, SECOND, back)
    put_block(rows, 6, SECOND + 3, product(back, hat(scaled(position, -1.0))))
    put_block(rows, 6, TURN, hat(moved))
    for i in range(3):
        put(rows[i], FIRST + 3, scaled(back[i], -1.0))
        put(rows[6 + i], FIRST, scaled(back[i], -1.0))
        put(rows[i], TURN, sub(turn[i], IDENTITY[i]))
        rows[3 + i, FIRST_MOTION + i], rows[6 + i, FIRST_MOTION + i] = -1.0, -seconds
    for i in range(9):
        rows[i, RESIDUAL], rows[i, OFFSET] = residuals[i // 3][i % 3], by_offset[i // 3][i % 3]
        for j in range(6):
            rows[i, FIRST_MOTION + GYRO_BIAS + j] = -delta.by_biases[i, j]
    for j in range(GYRO_BIAS, MOTION_SIZE):
        rows[6 + j, FIRST_MOTION + j], rows[6 + j, SECOND_MOTION + j] = -1.0, 1.0
        rows[6 + j, RESIDUAL] = second.motion[j] - first.motion[j]


@kernel
def add_imu_factor(
    samples: Floats2,
    keyframes: Keyframes,
    first: int,
    second: int,
    rig: RigState,
    walks: tuple[float, float],
    deltas: Deltas,
    equations: Floats2,
) -> float:
    """Returns the sum of squares. `walks` are the biases' densities, and `deltas` is scratch.

    With empty `equations`, only the sum is found.
    """
    rows, columns, delta = local_array(np.float64, ROWS, COLUMNS), local_array(np.int64, COLUMNS), deltas[0]
    linearise(samples, keyframes[first], keyframes[second], rig[0], delta, rows)
    explained = delta.shared_variance / delta.velocity_variance
    variances = (
        delta.rotation_variance,
        delta.velocity_variance,
        delta.position_variance - explained * delta.shared_variance,
        walks[0] ** 2 * delta.seconds,
        walks[1] ** 2 * delta.seconds,
    )
    squares = 0.0
    for i in range(ROWS - 1, -1, -1):
        weight = 1.0 / math.sqrt(variances[i // 3] + 1e-14)
        for j in range(COLUMNS):
            rows[i, j] = weight * (rows[i, j] - (explained * rows[i - 3, j] if i // 3 == 2 else 0.0))
        squares += rows[i, RESIDUAL] ** 2
    if not len(equations):
        return squares
    for j in range(MOTION_SIZE):
        columns[FIRST_MOTION + j] = keyframes[first].motion_column + j
        columns[SECOND_MOTION + j] = keyframes[second].motion_column + j
        if j < 6:
            columns[FIRST + j], columns[SECOND + j] = 6 * first + j, 6 * second + j
        if j < 4:
            columns[OFFSET + j] = TIME_OFFSET + j
    columns[RESIDUAL] = len(equations) - 1
    for a in range(COLUMNS):
        for b in range(min(a + 1, RESIDUAL)):
            entry = 0.0
            for i in range(ROWS):
                entry += rows[i, a] * rows[i, b]
            equations[columns[a], columns[b]] += entry
            if b < a < RESIDUAL:
                equations[columns[b], columns[a]] += entry
    return squares
