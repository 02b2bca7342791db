"""Gravity, velocity, the accelerometer's bias and scale, from the camera's path and what the IMU felt along it.

The path is the noisy side, so the fit is of the path, and the unknowns are in the path's own units.
"""

import math
from typing import NamedTuple

import numpy as np

from edgevo.geometry.cholesky import cholesky, cholesky_inverse, cholesky_solve
from edgevo.geometry.normal_equations import add_mapped
from edgevo.geometry.small import (
    IDENTITY,
    ZERO,
    add,
    add_scaled,
    dot,
    product,
    put,
    put_block,
    rotate,
    rotation_of,
    scaled,
    sub,
    translation_of,
    transposed,
    unit,
    unrotate,
    vec,
    vec_at,
)
from edgevo.jit import helper, kernel, local_array
from edgevo.jit.arrays import Floats1, Floats2, Floats3, Mat3, Vec3
from edgevo.optimize.preintegration import GRAVITY, Deltas
from edgevo.optimize.state import ACCEL_BIAS, VELOCITY

MAX_POSES = 48
ACCEL_BIAS_DEVIATION = 0.15  # m/s²
RESTING_SPEED = 0.005  # m/s
# The unknowns, which the path follows as one more column.
_UNITS, _START, _VELOCITY, _TILT, _BIAS, _PATH, _COLUMNS = 0, 1, 4, 7, 9, 12, 13


class Start(NamedTuple):
    """At the path's end."""

    scale: float  # metres to a unit of the path
    level_from_world: Floats2  # puts z up. The smallest such turn if the world was level, else one with x ahead.
    motion: Floats1  # as a keyframe's
    covariance: Floats2  # 9x9: the logarithm of scale, the tilt about x and y, the velocity, the accelerometer's bias
    misfit: float  # the mean squared residual, in deviations


class Knowledge(NamedTuple):
    """What is known beforehand."""

    path_noise: float  # in the path's units
    scale: float
    scale_deviation: float  # as a share, or 0 if the scale is only a guess
    resting: bool = False
    level: bool = False
    bias_deviation: float = ACCEL_BIAS_DEVIATION


def fit_start(
    times_s: Floats1, poses: Floats3, deltas: Deltas, camera_from_imu: Floats2, motion: Floats1, known: Knowledge
) -> Start | None:
    """`motion` comes with the gyro's bias, and gets the rest."""
    turn, covariance = np.empty((3, 3)), np.zeros((9, 9))
    scale, misfit = solve_start(times_s, poses, deltas, camera_from_imu, *known, turn, motion, covariance)
    return Start(scale, turn, motion, covariance, misfit) if scale else None


@helper
def _levelling(down: Vec3) -> Mat3:
    x, y, z = unit(scaled(down, -1.0))
    flip = -1.0 if z < -0.999 else 1.0  # upside down, where the smallest turn has no one axis
    y, z = flip * y, flip * z
    k = 1.0 / (1.0 + z)
    return (
        (1.0 - k * x * x, -flip * k * x * y, -flip * x),
        (-k * x * y, flip * (1.0 - k * y * y), -flip * y),
        (x, flip * y, flip * z),
    )


@helper
def _heading(level_from_camera: Mat3) -> Mat3:
    """The turn about z that puts x ahead: along the view, or up the image if the camera looks down or up."""
    _, down, view = transposed(level_from_camera)
    x, y, _ = unit((view[0], view[1], 0.0) if abs(view[2]) < 0.8 else (-down[0], -down[1], 0.0))
    return (x, y, 0.0), (-y, x, 0.0), (0.0, 0.0, 1.0)


@helper
def _trace_back(poses: Floats3, deltas: Deltas, lever: Vec3, felt: Floats3) -> Vec3:
    """The IMU's own path from the end backwards, without gravity, then its derivatives by the accelerometer's bias.

    Returns the velocity at the start, which is mostly down.
    """
    down = ZERO
    for column in range(4):
        velocity = position = ZERO
        for k in range(len(deltas) - 1, -1, -1):
            delta, rotation = deltas[k], rotation_of(poses[k])
            gain, move, by = vec(delta.velocity), vec(delta.position), delta.by_biases
            if column:
                j = 2 + column
                gain, move = (by[3, j], by[4, j], by[5, j]), (by[6, j], by[7, j], by[8, j])
            velocity = sub(velocity, rotate(rotation, gain))
            position = sub(position, add_scaled(rotate(rotation, move), velocity, delta.seconds))
            put(felt[k, column], 0, position)
        down = down if column else velocity
    for k in range(len(poses)):
        put(felt[k, 0], 0, sub(vec(felt[k, 0]), rotate(rotation_of(poses[k]), lever)))
    return down


@helper
def _add_path(
    times_s: Floats1, poses: Floats3, felt: Floats3, level: Mat3, noise: float, wander: float, normal: Floats2
) -> bool:
    """The errors are the path's `noise`, and the IMU's `wander`, which grows from the end backwards."""
    count, factor = len(times_s), local_array(np.float64, MAX_POSES, MAX_POSES)
    for i in range(count):
        for j in range(i + 1):
            near, far = times_s[-1] - times_s[i], times_s[-1] - times_s[j]
            factor[i, j] = noise * ((i == j) + 2.0 * near) + wander * near * near * (3.0 * far - near) / 6.0
    if not cholesky(factor, count):
        return False
    for axis in range(3):
        whitened = local_array(np.float64, MAX_POSES, _COLUMNS)
        for i in range(count):
            row, ago = whitened[i], times_s[i] - times_s[-1]
            fall = 0.5 * ago * ago
            row[_UNITS] = felt[i, 0, axis] + fall * GRAVITY[2] * level[2][axis]
            row[_START + axis], row[_VELOCITY + axis] = 1.0, ago
            row[_TILT], row[_TILT + 1] = fall * level[0][axis], fall * level[1][axis]
            put(row, _BIAS, (felt[i, 1, axis], felt[i, 2, axis], felt[i, 3, axis]))
            row[_PATH] = poses[i, axis, 3] - poses[-1, axis, 3]
            for a in range(_COLUMNS):
                for j in range(i):
                    row[a] -= factor[i, j] * whitened[j, a]
                row[a] /= factor[i, i]
                for b in range(a + 1):
                    normal[a, b] += row[a] * row[b]
    return True


@helper
def _draw(normal: Floats2, unknown: int, target: float, deviation: float) -> None:
    normal[unknown, unknown] += deviation**-2
    normal[_PATH, unknown] += target * deviation**-2
    normal[_PATH, _PATH] += (target / deviation) ** 2


@kernel
def solve_start(
    times_s: Floats1,
    poses: Floats3,
    deltas: Deltas,
    camera_from_imu: Floats2,
    path_noise: float,
    scale: float,
    scale_deviation: float,
    resting: bool,
    was_level: bool,
    bias_deviation: float,
    level_from_world: Floats2,
    motion: Floats1,
    covariance: Floats2,
) -> tuple[float, float]:
    """Returns the scale, or 0 if the path does not show it, and the misfit."""
    felt, solution = local_array(np.float64, MAX_POSES, 4, 3), local_array(np.float64, _PATH)
    inverse, jacobian = local_array(np.float64, _PATH, _PATH), local_array(np.float64, 9, _PATH)
    down = _trace_back(poses, deltas, translation_of(camera_from_imu), felt)
    units, wander, misfit = 1.0 / scale, 0.0, 0.0
    for delta in deltas:
        wander += delta.velocity_variance / (times_s[-1] - times_s[0])
    for _ in range(2 if scale_deviation else 4):
        normal, level = local_array(np.float64, _COLUMNS, _COLUMNS), _levelling(down)
        if not _add_path(times_s, poses, felt, level, path_noise**2, units**2 * wander, normal):
            return 0.0, 0.0
        _draw(normal, _UNITS, 1.0 / scale, (scale_deviation if scale_deviation else 1e3) / scale)
        for axis in range(3):
            _draw(normal, _BIAS + axis, 0.0, bias_deviation * units)
            _draw(normal, _VELOCITY + axis, 0.0, (RESTING_SPEED if resting else 100.0) * units)
        for axis in range(2):
            target = units * dot(level[axis], GRAVITY) if was_level else 0.0
            _draw(normal, _TILT + axis, target, (0.1 if was_level else 10.0) * units)
        if not cholesky(normal, _PATH):
            return 0.0, 0.0
        for i in range(_PATH):
            solution[i] = normal[_PATH, i]
        cholesky_solve(normal, _PATH, solution)
        cholesky_inverse(normal, _PATH, inverse)
        units, misfit = solution[_UNITS], normal[_PATH, _PATH]
        if not units > 2.0 * math.sqrt(inverse[_UNITS, _UNITS]):
            return 0.0, 0.0
        for i in range(_PATH):
            misfit -= solution[i] * normal[_PATH, i]
        tilt = add_scaled(scaled(level[0], solution[_TILT]), level[1], solution[_TILT + 1])
        down = add(scaled(level[2], GRAVITY[2]), scaled(tilt, 1.0 / units))
    misfit /= max(3 * len(times_s) - 8, 1)

    rotation, level = rotation_of(poses[-1]), _levelling(down)
    heading = IDENTITY if was_level else _heading(product(level, rotation))
    put_block(level_from_world, 0, 0, product(heading, level))
    put(motion, VELOCITY, scaled(unrotate(rotation, vec_at(solution, _VELOCITY)), 1.0 / units))
    put(motion, ACCEL_BIAS, scaled(vec_at(solution, _BIAS), 1.0 / units))
    jacobian[0, _UNITS] = -1.0
    put_block(jacobian, 3, _VELOCITY, transposed(rotation))
    for i in range(3):
        jacobian[3 + i, _UNITS], jacobian[6 + i, _UNITS] = -motion[VELOCITY + i], -motion[ACCEL_BIAS + i]
        jacobian[6 + i, _BIAS + i] = 1.0
    for i in range(2):
        jacobian[1 + i, _TILT], jacobian[1 + i, _TILT + 1] = -heading[i][1] / GRAVITY[2], heading[i][0] / GRAVITY[2]
    add_mapped(jacobian, inverse, max(misfit, 1.0) / units**2, covariance)
    return 1.0 / units, misfit
