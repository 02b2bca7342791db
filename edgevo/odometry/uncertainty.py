"""A frame's covariance: its own solve, its keyframe against the window's anchor, and the anchors' drift."""

import math

import numpy as np

from edgevo.geometry.normal_equations import add_mapped, covariance_of_pose
from edgevo.geometry.small import hat, put, put_block, put_pose, rotate, rotation_of, sub, translation_of, vec, vec_at
from edgevo.jit import helper, kernel, local_array, precompile
from edgevo.jit.arrays import Floats1, Floats2
from edgevo.optimize.state import VISUAL_SIZE
from edgevo.optimize.window import Window

# The solvers take the sightings of a point as independent. They are not, and simulation shows by how much.
WINDOW_INFLATION = 3.0
FRAME_INFLATION = 1.5
START_INFLATION = 0.1  # the first pose's error is mostly the scale's, which the floors under the IMU's noise overstate
SCALE_DRIFT = 4e-3  # of a free scale, for each anchor
# Variances to add to the position, the rotation and the velocity; then the velocity's share of the frame's own.
Extra = tuple[float, float, float, float]
Description = tuple[Floats2, Floats2, Floats2, Floats1, Floats2, Floats1]  # in the order of an Estimate's fields


@helper
def _lever(origin: Floats1, pose: Floats2, jacobian: Floats2) -> None:
    """How a pose moves with a shift, a turn and a growth of the world about `origin`."""
    arm = sub(translation_of(pose), vec(origin))
    for i in range(len(jacobian)):
        jacobian[i, i] = 1.0
    put_block(jacobian, 0, 3, hat((-arm[0], -arm[1], -arm[2])))
    jacobian[0, 6], jacobian[1, 6], jacobian[2, 6] = arm


@kernel
def _describe(
    pose: Floats2,
    twist: Floats1,
    information: Floats2,
    origin: Floats1,
    keyframe: Floats2,
    drift: Floats2,
    extra: Extra,
    out: Description,
) -> bool:
    """Fill `out`, which is zero. False if something is not finite."""
    world_from_camera, total, local, velocity, velocity_covariance, angular_velocity = out
    position_variance, rotation_variance, velocity_variance, differencing = extra
    own = local_array(np.float64, 6, 6)
    lever, to_world = local_array(np.float64, 6, 7), local_array(np.float64, 6, 6)
    if not covariance_of_pose(information, FRAME_INFLATION, own):
        return False
    put_block(to_world, 0, 0, rotation_of(pose))
    put_block(to_world, 3, 3, rotation_of(pose))
    _lever(origin, pose, lever)
    add_mapped(to_world, own, 1.0, local)
    for i in range(3):
        for j in range(3):
            velocity_covariance[i, j] = differencing * local[i, j] + velocity_variance * (i == j)
        local[i, i] += position_variance
        local[3 + i, 3 + i] += rotation_variance
    add_mapped(lever, keyframe, WINDOW_INFLATION, local)
    add_mapped(lever, drift, 1.0, total)
    put_pose(world_from_camera, rotation_of(pose), translation_of(pose))
    put(velocity, 0, rotate(rotation_of(pose), vec(twist)))
    put(angular_velocity, 0, vec_at(twist, 3))
    world_from_camera[3, 3], everything = 1.0, velocity_variance
    for i in range(6):
        for j in range(6):
            total[i, j] += local[i, j]
            everything += total[i, j] + twist[j]
    return math.isfinite(everything)


@kernel
def _carry(origin: Floats1, anchor: Floats2, drift: Floats2, added: Floats2, carried: Floats2) -> None:
    lever = local_array(np.float64, 7, 7)
    _lever(origin, anchor, lever)
    add_mapped(lever, drift, 1.0, carried)
    add_mapped(lever, added, WINDOW_INFLATION, carried)


class Uncertainty:
    def __init__(self, window: Window) -> None:
        self._window = window
        self._origin = np.zeros(3)  # that both covariances are about
        self._keyframe = np.zeros((6, 6))
        self._drift = np.zeros((7, 7))  # shift, turn and the logarithm of scale
        self._next: Floats2 | None = None  # the drift about the next anchor
        self._tilt_was_measured = self._restarted = False
        precompile(_describe, _carry)

    def clear(self) -> None:
        self._origin, self._keyframe = self._window.origin.copy(), np.zeros((6, 6))
        self._drift, self._next, self._restarted = np.zeros((7, 7)), None, False

    def restart(self) -> None:
        """The world has been levelled or scaled, and its poses start at the newest keyframe."""
        self.clear()
        self._restarted = True

    def update(self, leaver: int | None) -> None:
        """After the window's adjustment, and before `leaver` goes."""
        window = self._window
        if self._next is not None:
            self._drift = self._next
        tilt_is_measured = window.size > VISUAL_SIZE
        if tilt_is_measured:
            self._drift[3:5] = self._drift[:, 3:5] = 0.0
        elif self._tilt_was_measured:  # the anchor now keeps the tilt that the IMU left it
            self._drift[3:5, 3:5] = WINDOW_INFLATION * self._keyframe[3:5, 3:5]
        self._origin, self._next, self._tilt_was_measured = window.origin.copy(), None, tilt_is_measured
        self._keyframe = window.pose_covariance(window.order[-1])
        if self._restarted:  # whoever follows the poses keeps the first one's error, when the window has long mended it
            first = np.zeros((7, 7))
            _carry(self._origin, window.poses[window.order[-1]], self._drift, self._keyframe, first)
            self._drift[:3, :3], self._restarted = first[:3, :3] * START_INFLATION / WINDOW_INFLATION, False
        if leaver == window.order[0]:
            heir, carried = window.order[1], np.zeros((7, 7))
            _carry(self._origin, window.poses[heir], self._drift, window.pose_covariance(heir), carried)
            if window.free_scale:
                carried[6, 6] += SCALE_DRIFT**2
            self._next = carried

    def allow_for(self, shift: float, turn_rad: float) -> None:
        """After `update`: the position and the heading may be off by at least this much, for good."""
        for drift in (self._drift,) if self._next is None else (self._drift, self._next):
            for axis, deviation in (0, shift), (1, shift), (2, shift), (5, turn_rad):
                drift[axis, axis] = max(drift[axis, axis], deviation**2)

    def describe(self, pose: Floats2, twist: Floats1, information: Floats2, extra: Extra) -> Description | None:
        """An estimate's arrays, or None if something is not finite."""
        zeros = np.zeros
        out = zeros((4, 4)), zeros((6, 6)), zeros((6, 6)), zeros(3), zeros((3, 3)), zeros(3)
        return (
            out if _describe(pose, twist, information, self._origin, self._keyframe, self._drift, extra, out) else None
        )
