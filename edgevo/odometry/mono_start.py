"""The first motion of a single camera, from two views."""

import numpy as np

from edgevo.geometry import two_view
from edgevo.geometry.checks import DegenerateError
from edgevo.jit import precompile
from edgevo.odometry.tracker import Tracker

MIN_POINTS = 20
THRESHOLD_PX = 1.0
MIN_PARALLAX_RAD = 0.02  # the median, with the turn taken out
PATIENT_PARALLAX_PX = 40.0  # past this, a plane's second motion will not go away by waiting
ENOUGH_PX, CLEAR_PX = 3.0, 8.0  # of the flow that no rotation explains
SAME_HEADING = 0.95  # a cosine
RETRY_GROWTH = 1.15
WAITING = "waiting for the camera to move; turning on the spot is not enough"


class MonoStart:
    def __init__(self) -> None:
        self.reset(1.0)
        precompile(*two_view.KERNELS)

    def reset(self, nearness: float) -> None:
        self._tried_at_px, self._nearness, self._heading = 0.0, nearness, np.zeros(3)

    def attempt(self, tracker: Tracker, first_pose: np.ndarray) -> bool:
        """If the motion since `first_pose` is clear, set the tracker's pose and depths; their median stays as it is."""
        tracks = tracker.tracks
        chosen = np.flatnonzero(tracks["live"] & (tracks["misses"] == 0))
        if len(chosen) < MIN_POINTS:
            return False
        first, now = tracks["direction"][chosen] @ first_pose[:3, :3], tracks["bearing"][chosen]
        # What no rotation explains is a lower bound of the parallax, and cheap.
        u, _, vt = np.linalg.svd(now.T @ first)
        unexplained_px = tracker.focal_px * np.sort(np.linalg.norm(first @ (u @ vt).T - now, axis=1))[len(now) * 2 // 3]
        if unexplained_px < max(ENOUGH_PX / RETRY_GROWTH**2, RETRY_GROWTH * self._tried_at_px):
            self._tried_at_px *= 0.98
            return False
        self._tried_at_px = unexplained_px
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
        usual = np.median(rho[view.inliers]) / self._nearness
        if not usual > 0:
            return False
        first_from_now = np.linalg.inv(now_from_first)
        first_from_now[:3, 3] *= usual
        tracker.pose[:] = first_pose @ first_from_now
        tracks["rho_now"][chosen] = np.clip(rho / usual, 0.0, 20.0 * self._nearness)
        tracks["nearness"] = tracks["rho_now"]
        tracks["live"] = False
        tracks["live"][chosen[view.inliers]] = True
        tracker.live, tracker.nearness = int(np.count_nonzero(view.inliers)), self._nearness
        return True
