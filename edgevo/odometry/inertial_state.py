"""The IMU's states in the window: their first prior, their first values, and how well they are known."""

import numpy as np

from edgevo.geometry.cholesky import cholesky, cholesky_solve
from edgevo.geometry.small import put, rotation_of, unrotate, vec
from edgevo.jit import kernel, local_array
from edgevo.jit.arrays import Floats2
from edgevo.odometry.dead_reckoning import Reckoning
from edgevo.optimize.state import (
    ACCEL_BIAS,
    GYRO_BIAS,
    MOTION_SIZE,
    MOTIONS,
    MOUNTING,
    STRIDE,
    TIME_OFFSET,
    VELOCITY,
    Keyframes,
)

START_ROWS = 16  # scale, tilt, velocity and accelerometer bias as in a Start; gyro bias, time offset, mounting
MAX_GYRO_BIAS, MAX_ACCEL_BIAS = 0.35, 2.5


@kernel
def fill_start_rows(
    keyframes: Keyframes, slot: int, covariance: Floats2, deviations: tuple[float, float, float], rows: Floats2
) -> None:
    """The prior of the first motion, in standard deviations. Row 0 comes as the scale's, or zero if that is known.

    `deviations` are the gyro bias's, the time offset's and the mounting's.
    """
    for i in range(3):
        rows[3 + i, MOTIONS + VELOCITY + i] = rows[6 + i, MOTIONS + ACCEL_BIAS + i] = 1.0
        rows[9 + i, MOTIONS + GYRO_BIAS + i], rows[13 + i, MOUNTING + i] = 1.0 / deviations[0], 1.0 / deviations[2]
    rows[12, TIME_OFFSET] = 1.0 / deviations[1]
    for i in range(2):  # what is known is the IMU's tilt, which is the camera's and the mounting's together
        rows[1 + i, 6 * slot + 3 + i] = 1.0
        put(rows[1 + i], MOUNTING, vec(keyframes[slot].pose[i]))
    factor, first = local_array(np.float64, 9, 9), 1
    for column in range(STRIDE):
        first = 0 if rows[0, column] else first
    for i in range(first, 9):
        for j in range(first, 9):
            factor[i - first, j - first] = covariance[i, j]
    sound = cholesky(factor, 9 - first)
    for i in range(first, 9):
        for column in range(STRIDE):
            for j in range(first, i):
                rows[i, column] -= factor[i - first, j - first] * rows[j, column]
            rows[i, column] = rows[i, column] / factor[i - first, i - first] if sound else 0.0


@kernel
def continue_motion(
    keyframes: Keyframes, last: int, slot: int, column: int, time_s: float, reckoning: Reckoning
) -> None:
    """Give a new keyframe the last one's biases and the velocity that was reckoned."""
    keyframe = keyframes[slot]
    keyframe.time_s, keyframe.motion_column = time_s, column
    for i in range(MOTION_SIZE):
        keyframe.motion[i] = keyframes[last].motion[i]
    put(keyframe.motion, VELOCITY, unrotate(rotation_of(keyframe.pose), vec(reckoning[0].velocity)))


@kernel
def take_stock(
    factor: Floats2, size: int, keyframes: Keyframes, slot: int, information: Floats2, reckoning: Reckoning
) -> bool:
    """Start the reckoning from a keyframe, given the window's Cholesky factor. False if its biases are past belief."""
    keyframe, state, variances = keyframes[slot], reckoning[0], local_array(np.float64, 10)
    for k in range(10):
        column, solution = keyframe.motion_column + k if k < 6 else TIME_OFFSET + k - 6, local_array(np.float64, STRIDE)
        solution[column] = 1.0
        cholesky_solve(factor, size, solution)
        variances[k] = solution[column]
    state.start_velocity_variance = max(variances[0], variances[1], variances[2])
    state.bias_variance = max(variances[3], variances[4], variances[5])
    state.offset_variance, state.mounting_variance = variances[6], max(variances[7], variances[8], variances[9])
    plausible = True
    for i in range(6):
        plausible &= abs(keyframe.motion[GYRO_BIAS + i]) < (MAX_GYRO_BIAS if i < 3 else MAX_ACCEL_BIAS)
        for j in range(6):
            state.start_information[i, j] = information[i, j]
    return plausible
