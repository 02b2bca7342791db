"""From the camera's estimate to the body's state, in an autopilot's axes: forward or north, right or east, down."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgevo.config.autopilot import AutopilotConfig
from edgevo.geometry import small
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

    @property
    def position(self) -> Matrix:
        return self.values[POSITION]

    @property
    def velocity_variance(self) -> float:
        entry, start = self.values.item, VELOCITY_COVARIANCE.start
        return entry(start) + entry(start + 6) + entry(start + 11)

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
    cross = np.array(small.hat((x, y, z)))
    return np.eye(3) + 2 * (w * cross + cross @ cross) / (w * w + x * x + y * y + z * z)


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
    twist: Floats1,
    pose_covariance: Floats2,
    twist_covariance: Floats2,
    out: Floats1,
) -> bool:
    """Fills `out` as BodyState.values. False if a number is unfit to send."""
    to_local, camera = small.rotation_of(local_from_world), small.rotation_of(world_from_camera)
    to_camera, lever = small.rotation_of(camera_from_body), small.translation_of(camera_from_body)
    world_from_body = small.product(camera, to_camera)
    lever_in_world, rate = small.rotate(camera, lever), small.vec_at(twist, 3)
    position = small.rotate(to_local, small.add(small.translation_of(world_from_camera), lever_in_world))
    velocity = small.add(small.vec(twist), small.rotate(camera, small.cross(rate, lever)))
    small.put(out, 0, small.add(position, small.translation_of(local_from_world)))
    _put_quaternion(out, 3, small.product(to_local, world_from_body))
    small.put(out, 7, small.unrotate(world_from_body, velocity))
    small.put(out, 10, small.unrotate(to_camera, rate))

    jacobian = local_array(np.float64, 6, 6)
    for i in range(3):
        jacobian[3 + i, 3 + i] = 1.0
        for j in range(3):
            jacobian[i, j] = world_from_body[j][i]
    _put_upper_triangle(out, 34, jacobian, twist_covariance)
    swing = small.product(to_local, small.hat(small.scaled(lever_in_world, -1.0)))
    for i in range(3):
        for j in range(3):
            jacobian[i, j] = jacobian[3 + i, 3 + j] = to_local[i][j]
            jacobian[i, 3 + j] = swing[i][j]
    _put_upper_triangle(out, 13, jacobian, pose_covariance)
    for i in range(len(out)):
        if not abs(out[i]) < MAX_MAGNITUDE:  # also refuses NaN
            return False
    return True


class BodyConverter:
    """A kernel, because NumPy would take a tenth of a frame's time for these few small products."""

    def __init__(self, body_from_camera: Matrix) -> None:
        precompile(_convert)
        self.camera_from_body = np.ascontiguousarray(np.linalg.inv(body_from_camera))
        self._pose, self._twist = np.eye(4), np.zeros(6)
        self._pose_covariance, self._twist_covariance = np.eye(6), RATE_VARIANCE * np.eye(6)

    def convert(self, estimate: Estimate, local_from_world: Matrix, resets: int) -> BodyState | None:
        """None if a part is missing or not finite."""
        # Copied, so that any dtype and layout will do. None becomes NaN.
        self._pose[:] = estimate.world_from_camera
        self._pose_covariance[:] = estimate.local_covariance
        self._twist[:3] = estimate.velocity
        self._twist[3:] = 0.0 if estimate.angular_velocity is None else estimate.angular_velocity
        self._twist_covariance[:3, :3] = estimate.velocity_covariance
        inputs, values = (self._pose, self._twist, self._pose_covariance, self._twist_covariance), np.empty(55)
        if not _convert(local_from_world, self.camera_from_body, *inputs, values):
            return None
        quality = min(max(int(estimate.quality), 1), 100)  # on the wire, 0 means unknown
        return BodyState(int(estimate.time_ns), resets, quality, values)
