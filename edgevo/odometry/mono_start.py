"""The first motion of a single camera, from two views."""

import statistics

import numpy as np

from edgevo.geometry import two_view
from edgevo.geometry.checks import DegenerateError
from edgevo.geometry.cholesky import cholesky, cholesky_solve
from edgevo.geometry.median import ranked
from edgevo.geometry.small import (
    IDENTITY,
    add,
    add_scaled,
    cross,
    norm,
    product,
    put,
    rotate,
    rotation_exp,
    rotation_of,
    sub,
    vec,
)
from edgevo.jit import kernel, local_array, precompile
from edgevo.jit.arrays import Floats2
from edgevo.odometry.tracker import Tracker
from edgevo.vision.tracks import MAX_TRACKS, Tracks

MIN_POINTS = 20
THRESHOLD_PX = 1.0
MIN_PARALLAX_RAD = 0.02  # the median, with the turn taken out
PATIENT_PARALLAX_PX = 40.0  # past this, a plane's second motion will not go away by waiting
ENOUGH_PX, CLEAR_PX = 3.0, 8.0  # of the flow that no rotation explains
SAME_HEADING = 0.95  # a cosine
RETRY_GROWTH = 1.15
TURN_ITERATIONS = 4
WAITING = "waiting for the camera to move; turning on the spot is not enough"


@kernel
def _unexplained_flow(tracks: Tracks, pose: Floats2) -> float:
    """The angle that the best rotation leaves two thirds of the tracks within, or 0 if they are too few.

    It is a lower bound of the parallax, and cheap. The rotation is sought from that of `pose`.
    """
    rotation, errors, count = rotation_of(pose), local_array(np.float64, MAX_TRACKS), 0
    for _ in range(TURN_ITERATIONS):
        hessian, turn, count = local_array(np.float64, 3, 3), local_array(np.float64, 3), 0
        for track in tracks:
            if track.live and track.misses == 0:
                first, now = vec(track.direction), rotate(rotation, vec(track.bearing))
                errors[count], count = norm(sub(first, now)), count + 1
                put(turn, 0, add(vec(turn), cross(now, first)))
                for i in range(3):
                    put(hessian[i], 0, add(vec(hessian[i]), add_scaled(IDENTITY[i], now, -now[i])))
        if count < MIN_POINTS or not cholesky(hessian, 3):
            return 0.0
        cholesky_solve(hessian, 3, turn)
        rotation = product(rotation_exp(vec(turn)), rotation)
    return ranked(errors, count, count * 2 // 3)


class MonoStart:
    """An edgelet slides along its edge, so two views of it prove nothing: one such start in four is wrong.

    It is risked only if the map will be `checked` against an IMU before any pose goes out.
    """

    def __init__(self, checked: bool) -> None:
        self._checked = checked
        self.reset(1.0)
        precompile(_unexplained_flow, *two_view.KERNELS)

    def reset(self, nearness: float) -> None:
        self._tried_at_px, self._nearness, self._heading = 0.0, nearness, np.zeros(3)

    def attempt(self, tracker: Tracker, first_pose: Floats2) -> bool:
        """If the motion since `first_pose` is clear, set the tracker's pose and depths; their median stays as it is."""
        tracks = tracker.tracks
        unexplained_px = tracker.focal_px * _unexplained_flow(tracks, tracker.pose)
        if unexplained_px < max(ENOUGH_PX / RETRY_GROWTH**2, RETRY_GROWTH * self._tried_at_px):
            self._tried_at_px *= 0.98
            return False
        self._tried_at_px = unexplained_px
        seen = tracks["live"] & (tracks["misses"] == 0)
        chosen = np.flatnonzero(seen & ~tracks["lone"])
        if len(chosen) < MIN_POINTS:
            if not self._checked:
                return False
            chosen = np.flatnonzero(seen)
        first, now = tracks["direction"][chosen] @ first_pose[:3, :3], tracks["bearing"][chosen]
        try:
            view = two_view.relative_pose(first, now, THRESHOLD_PX / tracker.focal_px)
        except DegenerateError:
            return False
        parallax_px, now_from_first = view.parallax_rad * tracker.focal_px, view.b_from_a
        if view.parallax_rad < MIN_PARALLAX_RAD or np.count_nonzero(view.inliers) < max(MIN_POINTS, 0.6 * len(chosen)):
            return False
        if view.rival is not None:
            if parallax_px < PATIENT_PARALLAX_PX:
                return False
            now_from_first = max(now_from_first, view.rival, key=np.trace)  # the smaller turn
        # With little parallax a wrong motion can fit, but two tries seldom find the same wrong one.
        heading, last_heading = now_from_first[:3, 3] @ now_from_first[:3, :3], self._heading
        self._heading = heading
        if unexplained_px < CLEAR_PX and (unexplained_px < ENOUGH_PX or heading @ last_heading < SAME_HEADING):
            return False
        by_turn, by_shift = np.cross(now, first @ now_from_first[:3, :3].T), np.cross(now, now_from_first[:3, 3])
        rho = -np.sum(by_turn * by_shift, axis=1) / (np.sum(by_shift**2, axis=1) + 1e-6)
        usual = statistics.median(rho[view.inliers].tolist()) / self._nearness
        if not usual > 0:
            return False
        first_from_now = np.linalg.inv(now_from_first)
        first_from_now[:3, 3] *= usual
        tracker.pose[:] = first_pose @ first_from_now
        tracks["rho_now"][chosen] = np.clip(rho / usual, 0.0, 20.0 * self._nearness)
        tracks["nearness"] = tracks["rho_now"]
        seen[chosen] = view.inliers
        tracks["live"] = seen
        tracker.live, tracker.nearness = int(np.count_nonzero(seen)), self._nearness
        return True
