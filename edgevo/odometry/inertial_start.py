"""Gravity, velocity, the accelerometer's bias and scale, from the camera's path and what the IMU felt along it.

The path is the noisy side, so the fit is of the path, and the unknowns are in the path's own units.
"""

from dataclasses import dataclass

import numpy as np

from edgevo.jit.arrays import Floats1, Floats2, Floats3
from edgevo.optimize.preintegration import GRAVITY, Deltas

ACCEL_BIAS_DEVIATION = 0.15  # m/s²
RESTING_SPEED = 0.005  # m/s
_UNITS, _START, _VELOCITY, _TILT, _BIAS, _UNKNOWNS = 0, slice(1, 4), slice(4, 7), slice(7, 9), slice(9, 12), 12


@dataclass(frozen=True, eq=False)
class Start:
    """At the path's end."""

    scale: float  # metres to a unit of the path
    level_from_world: Floats2  # the smallest turn that puts z up
    velocity: Floats1  # of the IMU, in the camera's axes
    accel_bias: Floats1
    covariance: Floats2  # 9x9: the logarithm of scale, the tilt about x and y, the velocity, the bias
    misfit: float  # the mean squared residual, in deviations


@dataclass(frozen=True)
class Knowledge:
    """What is known beforehand."""

    path_noise: float  # in the path's units
    scale: float  # a guess, unless...
    scale_deviation: float | None  # ...this is given, as a share
    resting: bool = False
    level: bool = False
    bias_deviation: float = ACCEL_BIAS_DEVIATION


def fit_start(times_s: Floats1, poses: Floats3, deltas: Deltas, lever: Floats1, known: Knowledge) -> Start | None:
    rotations, ago = poses[:, :3, :3], times_s - times_s[-1]
    # The first column is the measured value, the others its derivatives by the accelerometer's bias.
    gains = rotations[:-1] @ np.concatenate([deltas["velocity"][..., None], deltas["by_biases"][:, 3:6, 3:]], axis=2)
    moves = rotations[:-1] @ np.concatenate([deltas["position"][..., None], deltas["by_biases"][:, 6:9, 3:]], axis=2)
    velocities = -np.cumsum(gains[::-1], axis=0)[::-1]
    felt = np.zeros((len(poses), 3, 4))
    felt[:-1] = -np.cumsum((moves + velocities * deltas["seconds"][:, None, None])[::-1], axis=0)[::-1]
    felt[:, :, 0] -= rotations @ lever

    near, far = np.minimum.outer(-ago, -ago), np.maximum.outer(-ago, -ago)
    wander = deltas["velocity_variance"].sum() / -ago[0] * near**2 * (3 * far - near) / 6
    noise = known.path_noise**2 * (np.eye(len(ago)) + 2.0 * near)
    path, gravity = poses[:, :3, 3] - poses[-1, :3, 3], -GRAVITY[2]
    down, units = velocities[0, :, 0], 1 / known.scale
    design = np.zeros((len(poses), 3, _UNKNOWNS + 1))
    design[:, :, _START], design[:, :, _VELOCITY] = np.eye(3), ago[:, None, None] * np.eye(3)
    design[:, :, _BIAS], design[:, :, -1] = felt[:, :, 1:], path
    for _ in range(2 if known.scale_deviation else 4):
        level_from_world = _levelling(down)
        down = -gravity * level_from_world[2]
        design[:, :, _UNITS] = felt[:, :, 0] + 0.5 * ago[:, None] ** 2 * down
        design[:, :, _TILT] = 0.5 * ago[:, None, None] ** 2 * level_from_world[:2].T
        weighted = np.linalg.solve(noise + units**2 * wander, design.reshape(len(ago), -1)).reshape(-1, _UNKNOWNS + 1)
        normal = design.reshape(-1, _UNKNOWNS + 1).T @ weighted
        _add_knowledge(normal, known, units, level_from_world)
        covariance = np.linalg.inv(normal[:-1, :-1])
        solution = covariance @ normal[:-1, -1]
        units = solution[_UNITS]
        if not units > 2 * np.sqrt(abs(covariance[_UNITS, _UNITS])):
            return None
        down = down + solution[_TILT] @ level_from_world[:2] / units
    misfit = (normal[-1, -1] - solution @ normal[:-1, -1]) / max(3 * len(ago) - 8, 1)
    velocity, bias = solution[_VELOCITY] @ rotations[-1] / units, solution[_BIAS] / units
    jacobian = np.zeros((9, _UNKNOWNS))
    jacobian[:, _UNITS] = -1.0, 0.0, 0.0, *-velocity, *-bias
    jacobian[1:3, _TILT] = np.array([[0.0, -1.0], [1.0, 0.0]]) / gravity
    jacobian[3:6, _VELOCITY], jacobian[6:9, _BIAS] = rotations[-1].T, np.eye(3)
    covariance = jacobian @ covariance @ jacobian.T * max(misfit, 1.0) / units**2
    return Start(1 / units, _levelling(down), velocity, bias, covariance, misfit)


def _add_knowledge(normal: Floats2, known: Knowledge, units: float, level_from_world: Floats2) -> None:
    def draw(unknowns: slice, target: Floats1 | float, deviation: float) -> None:
        for unknown, value in np.broadcast(np.arange(_UNKNOWNS)[unknowns], target):
            normal[unknown, unknown] += deviation**-2
            normal[unknown, -1] += value * deviation**-2
            normal[-1, -1] += (value / deviation) ** 2

    draw(_BIAS, 0.0, known.bias_deviation * units)
    draw(_VELOCITY, 0.0, (RESTING_SPEED if known.resting else 100.0) * units)
    if known.level:
        draw(_TILT, units * level_from_world[:2] @ GRAVITY, 0.1 * units)
    else:
        draw(_TILT, 0.0, 10.0 * units)
    draw(slice(_UNITS, _UNITS + 1), 1 / known.scale, (known.scale_deviation or 1e3) / known.scale)


def _levelling(down: Floats1) -> Floats2:
    x, y, z = -down / np.linalg.norm(down)
    if z < -0.999:  # upside down, where the smallest turn has no one axis
        return _levelling(down * (1, -1, -1)) * (1, -1, -1)
    k = 1 / (1 + z)
    return np.array([[1 - k * x * x, -k * x * y, -x], [-k * x * y, 1 - k * y * y, -y], [x, y, z]])
