"""A vehicle's true motion in north, east, down, and the estimates that a perfect odometry would give of it."""

import numpy as np
from scipy.spatial.transform import Rotation

from edgevo import Estimate, State

# body_from_camera, written out by hand: the columns are the camera's right, down and view in the body's axes.
_S, _C = np.sin(np.radians(30)), np.cos(np.radians(30))
MOUNTINGS = {
    "forward": ((0, 0, 0), (0, 0, 0), [[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
    "downward": ((0, -90, 0), (0.05, 0, 0.1), [[0, -1, 0], [1, 0, 0], [0, 0, 1]]),
    "tilted to the right": ((0, -30, 90), (0.3, 0.2, -0.1), [[-1, 0, 0], [0, -_S, _C], [0, _C, _S]]),
    "upside down": ((180, 0, 0), (0.1, 0, 0), [[0, 0, 1], [-1, 0, 0], [0, -1, 0]]),
}


def mounting_settings(name):
    return {"camera_rpy_deg": MOUNTINGS[name][0], "camera_position_m": MOUNTINGS[name][1]}


def body_from_camera(name):
    return transform(MOUNTINGS[name][2], MOUNTINGS[name][1])


def transform(rotation, translation):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation, translation
    return matrix


def twist(pose_at, t, step=1e-4):
    """Velocity in the outer axes, and angular velocity in the inner."""
    before, after = pose_at(t - step), pose_at(t + step)
    turn = Rotation.from_matrix(before[:3, :3].T @ after[:3, :3]).as_rotvec()
    return (after[:3, 3] - before[:3, 3]) / (2 * step), turn / (2 * step)


def _ramp(t, start):
    return 0.5 - 0.5 * np.cos(np.pi * np.clip(t - start, 0, 1))


def tour(t):
    """A second each: 2 m forward, 1 m right, 0.5 m up, a turn of 1 rad to the right."""
    position = 2 * _ramp(t, 0), _ramp(t, 1), -0.5 * _ramp(t, 2)
    return transform(Rotation.from_euler("z", _ramp(t, 3)).as_matrix(), position)


def weave(t):
    """Never still, never level, and heading about 115 degrees."""
    angles = 2 + 0.5 * np.sin(t), 0.3 + 0.1 * np.sin(2 * t), -0.2 + 0.1 * np.cos(3 * t)
    return transform(Rotation.from_euler("ZYX", angles).as_matrix(), (5 + np.sin(t), np.cos(2 * t), -3 + 0.1 * t))


class PerfectOdometry:
    def __init__(self, ned_from_body, mounting="forward", level=False):
        self._ned_from_body, self._body_from_camera, self._level = ned_from_body, body_from_camera(mounting), level
        self.resets = -1
        self.restart(0.0)

    def restart(self, t):
        self.resets += 1
        if self._level:  # z up, with a heading and an origin of its own
            turn = Rotation.from_euler("xz", (np.pi, 0.7 + self.resets)).as_matrix()
            self._world_from_ned = transform(turn, (3, -4 * self.resets, 1))
        else:
            self._world_from_ned = np.linalg.inv(self._ned_from_body(t) @ self._body_from_camera)

    def _world_from_camera(self, t):
        return self._world_from_ned @ self._ned_from_body(t) @ self._body_from_camera

    def estimate(self, time_ns, t):
        velocity, angular_velocity = twist(self._world_from_camera, t)
        return Estimate(
            time_ns,
            State.TRACKING,
            self._world_from_camera(t),
            covariance=100 * np.eye(6),
            local_covariance=np.diag([1e-2] * 3 + [1e-4] * 3),
            velocity=velocity,
            velocity_covariance=4e-2 * np.eye(3),
            angular_velocity=angular_velocity,
            metric=True,
            level=self._level,
            resets=self.resets,
            quality=80,
        )
