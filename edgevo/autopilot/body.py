"""From the camera's estimate to the body's state, in an autopilot's axes: forward or north, right or east, down."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgevo.config.autopilot import AutopilotConfig
from edgevo.geometry import quaternion, small
from edgevo.jit import helper, kernel, local_array, precompile
from edgevo.jit.arrays import Floats1, Floats2, Mat3
from edgevo.records import Estimate

Matrix = NDArray[np.float64]

MAX_MAGNITUDE = 1e9  # far inside float32
RATE_VARIANCE = 0.01  # (rad/s)²; the odometry states none, and neither autopilot reads it
_FORWARD_FROM_CAMERA = np.array([[0.0, 0.0, 1.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])

# Where each part lies in BodyState.values: ODOMETRY's own order. Covariances are a 6x6's upper triangle, by rows.
POSITION = slice(0, 3)
QUATERNION = slice(3, 7)  # w, x, y, z of local_from_body
VELOCITY = slice(7, 10)  # in the body's axes
ANGULAR_VELOCITY = slice(10, 13)  # likewise
POSE_COVARIANCE = slice(13, 34)  # in the local axes
VELOCITY_COVARIANCE = slice(34, 55)  # in the body's axes


class BodyState(NamedTuple):
    time_ns: int
    resets: int
    quality: int
    values: Matrix
    velocity_variance: float  # summed over the axes

    @property
    def position(self) -> Matrix:
        return self.values[POSITION]

    @property
    def rotation(self) -> Matrix:
        return rotation_from_quaternion(*self.values[QUATERNION].tolist())


def rotation_from_euler(roll: float, pitch: float, yaw: float) -> Matrix:
    about = small.rotation_exp
    return np.array(about((0.0, 0.0, yaw))) @ np.array(about((0.0, pitch, 0.0))) @ np.array(about((roll, 0.0, 0.0)))


def euler_from_rotation(rotation: Matrix) -> tuple[float, float, float]:
    level = math.hypot(rotation[0, 0], rotation[1, 0])
    pitch = math.atan2(-rotation[2, 0], level)
    if level < 1e-6:  # nose straight up or down: roll and yaw are one
        return 0.0, pitch, math.atan2(-rotation[0, 1], rotation[1, 1])
    return math.atan2(rotation[2, 1], rotation[2, 2]), pitch, math.atan2(rotation[1, 0], rotation[0, 0])


def rotation_from_quaternion(w: float, x: float, y: float, z: float) -> Matrix:
    """In MAVLink's order."""
    return quaternion.rotation_from_quaternion((x, y, z, w))


def mounting(config: AutopilotConfig) -> Matrix:
    """body_from_camera"""
    body_from_camera = np.eye(4)
    body_from_camera[:3, :3] = rotation_from_euler(*map(math.radians, config.camera_rpy_deg)) @ _FORWARD_FROM_CAMERA
    body_from_camera[:3, 3] = config.camera_position_m
    return body_from_camera


@helper
def _put_upper_triangle(out: Floats1, start: int, jacobian: Floats2, covariance: Floats2) -> None:
    """Of jacobian @ covariance @ jacobian.T"""
    row = local_array(np.float64, 6)
    for i in range(6):
        for k in range(6):
            row[k] = 0.0
            for m in range(6):
                row[k] += jacobian[i, m] * covariance[m, k]
        for j in range(i, 6):
            total = 0.0
            for k in range(6):
                total += row[k] * jacobian[j, k]
            out[start] = total
            start += 1


@helper
def _put_quaternion(out: Floats1, start: int, rotation: Mat3) -> None:
    turn = small.rotation_log(rotation)
    angle = small.norm(turn)
    out[start] = math.cos(0.5 * angle)
    small.put(out, start + 1, small.scaled(turn, math.sin(0.5 * angle) / angle if angle > 0.0 else 0.5))


@kernel
def _convert(
    local_from_world: Floats2,
    camera_from_body: Floats2,
    world_from_camera: Floats2,
    pose_covariance: Floats2,
    camera_velocity: Floats1,
    velocity_covariance: Floats2,
    angular_velocity: Floats1,
    out: Floats1,
) -> float:
    """Fills `out` as BodyState.values. Returns the velocity's variance, or -1 if anything is unfit to send."""
    if world_from_camera.shape != (4, 4) or pose_covariance.shape != (6, 6) or velocity_covariance.shape != (3, 3):
        return -1.0
    if len(camera_velocity) != 3 or len(angular_velocity) != 3:
        return -1.0
    to_local, camera = small.rotation_of(local_from_world), small.rotation_of(world_from_camera)
    to_camera, lever = small.rotation_of(camera_from_body), small.translation_of(camera_from_body)
    world_from_body = small.product(camera, to_camera)
    lever_in_world, rate = small.rotate(camera, lever), small.vec(angular_velocity)
    position = small.rotate(to_local, small.add(small.translation_of(world_from_camera), lever_in_world))
    velocity = small.add(small.vec(camera_velocity), small.rotate(camera, small.cross(rate, lever)))
    small.put(out, 0, small.add(position, small.translation_of(local_from_world)))
    _put_quaternion(out, 3, small.product(to_local, world_from_body))
    small.put(out, 7, small.unrotate(world_from_body, velocity))
    small.put(out, 10, small.unrotate(to_camera, rate))

    jacobian, twist_covariance = local_array(np.float64, 6, 6), local_array(np.float64, 6, 6)
    for i in range(3):
        jacobian[3 + i, 3 + i], twist_covariance[3 + i, 3 + i] = 1.0, RATE_VARIANCE
        for j in range(3):
            jacobian[i, j], twist_covariance[i, j] = world_from_body[j][i], velocity_covariance[i, j]
    _put_upper_triangle(out, 34, jacobian, twist_covariance)
    swing = small.product(to_local, small.hat(small.scaled(lever_in_world, -1.0)))
    for i in range(3):
        for j in range(3):
            jacobian[i, j] = jacobian[3 + i, 3 + j] = to_local[i][j]
            jacobian[i, 3 + j] = swing[i][j]
    _put_upper_triangle(out, 13, jacobian, pose_covariance)
    for i in range(len(out)):
        if not abs(out[i]) < MAX_MAGNITUDE:  # also refuses NaN
            return -1.0
    return out[34] + out[40] + out[45]


class BodyConverter:
    """A kernel, because NumPy would take a tenth of a frame's time for these few small products."""

    def __init__(self, body_from_camera: Matrix) -> None:
        precompile(_convert)
        self.camera_from_body = np.ascontiguousarray(np.linalg.inv(body_from_camera))

    def convert(self, estimate: Estimate, local_from_world: Matrix, resets: int) -> BodyState | None:
        """None if a part is missing or not finite."""
        e, values = estimate, np.empty(55)
        parts: Any = e.world_from_camera, e.local_covariance, e.velocity, e.velocity_covariance, e.angular_velocity
        try:
            variance = _convert(local_from_world, self.camera_from_body, *parts, values)  # type: ignore[call-arg]
        except TypeError:  # another dtype or layout than the odometry's own
            if any(part is None for part in parts[:4]):
                return None
            parts = [np.zeros(3) if part is None else np.array(part, np.float64, order="C") for part in parts]
            variance = _convert(local_from_world, self.camera_from_body, *parts, values)  # type: ignore[call-arg]
        quality = min(max(int(e.quality), 1), 100)  # on the wire, 0 means unknown
        return BodyState(int(e.time_ns), resets, quality, values, variance) if variance >= 0 else None
