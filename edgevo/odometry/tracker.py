"""Follows the tracks into each frame and finds its pose."""

from typing import NamedTuple

import numpy as np

from edgevo.calibration.rig import Camera
from edgevo.geometry import pnp
from edgevo.geometry.checks import DegenerateError
from edgevo.geometry.small import ZERO
from edgevo.jit import precompile
from edgevo.jit.arrays import Flags1, Floats2, Image
from edgevo.odometry.motion import measure_sweep
from edgevo.optimize.pose import MAX_NOISE, MIN_PROVEN, UNPROVEN_WEIGHT, solve_pose
from edgevo.optimize.readout import ReadoutLearner
from edgevo.vision.direct import align_frames
from edgevo.vision.following import follow_tracks, settle_tracks
from edgevo.vision.measurement import MIDDLE_ROW, READOUT, SWEEP_SIZE
from edgevo.vision.patch import PATCH_SIZE, SOURCE_ROWS, SOURCE_SIDE
from edgevo.vision.pyramid import Pyramid, build_pyramid
from edgevo.vision.tracks import TRACK, UNSEEN

MIN_INLIERS = 10
MIN_INLIER_SHARE = 0.2  # of the live tracks
GOOD_INLIER_SHARE = 0.6  # with fewer, it is worth looking harder
GOOD_PROVEN_SHARE = 0.7
RANSAC_THRESHOLD_PX = 2.5
NOISE_MEMORY = 0.9


class Fix(NamedTuple):
    inliers: int
    noise: float
    in_view: int


class Tracker:
    def __init__(self, camera: Camera, points: int) -> None:
        self.use(camera)
        size = camera.lens.width, camera.lens.height
        self.before, self.now = Pyramid(*size), Pyramid(*size)  # `before` is the last frame that had a pose
        self.tracks = np.zeros(points * 3 // 2, TRACK)
        self.sources = np.zeros((len(self.tracks), SOURCE_ROWS, SOURCE_SIDE), np.uint8)
        self._patches = np.zeros((len(self.tracks), PATCH_SIZE), np.float32)
        self.sweep, self._coarsest = np.zeros(SWEEP_SIZE), len(self.now) - 1
        self.sweep[[MIDDLE_ROW, READOUT]] = (camera.lens.height - 1) / 2, camera.readout_s
        self._readout = None if camera.readout_s else ReadoutLearner()
        self.pose = np.eye(4)  # of `before`
        self.found_pose = np.eye(4)  # of `now`
        self.information = np.eye(6)  # of the last pose found, for a shift and a turn in the camera's axes
        self._found_information = np.eye(6)
        self._seconds = 0.0
        self._shift = self._found_shift = ZERO  # of the sweep
        self.live = 0
        self.noise = 1.0  # the errors' usual size, over what the patches promise
        self.nearness = 1.0  # the median
        self.correlation = 1.0
        self.parallax_rad = 0.0  # against the newest keyframe
        precompile(build_pyramid, align_frames, follow_tracks, solve_pose, settle_tracks, measure_sweep, *pnp.KERNELS)

    def use(self, camera: Camera) -> None:
        self.lens, self.focal_px = camera.lens.packed(), camera.lens.fx

    def clear(self) -> None:
        self.tracks["live"], self.live, self._shift = False, 0, ZERO

    def load(self, image: Image) -> None:
        self.now.build(image)

    def locate(self, guess: Floats2, trusted: bool, has_depths: bool, seconds: float) -> Fix | None:
        """Leave the pose of `now` in `found_pose`. A `trusted` guess is expected within a few pixels."""
        self._seconds = 0.0 if trusted else seconds
        fix = self._attempt(guess, align=not trusted, thorough=False)
        if not has_depths:
            if not self._is_good(fix):
                self._attempt(guess, align=True, thorough=True)
            # Made-up depths cannot judge a point; two views will tell right from wrong.
            self.tracks["inlier"] = self.tracks["sighting"] != UNSEEN
            fix = Fix(int(np.count_nonzero(self.tracks["inlier"])), min(fix.noise, 2.0), self.live)
        elif not self._is_good(fix):
            attempts = [(guess, not trusted, False, False), (guess, True, True, True), (self.pose, True, True, True)]
            merits = [self._merit(fix)]
            for attempt in attempts[1:]:
                merits.append(self._merit(fix := self._attempt(*attempt)))
                if self._is_good(fix):
                    break
            if (best := merits.index(max(merits))) != len(merits) - 1:
                fix = self._attempt(*attempts[best])
        enough = fix.inliers >= max(MIN_INLIERS, MIN_INLIER_SHARE * self.live)
        if not (enough and fix.noise < MAX_NOISE):
            return None
        if self._readout and has_depths:
            self._readout.update(self.tracks, self.found_pose, self.sweep, fix.noise)
        self.information, self._found_information = self._found_information, self.information
        return fix

    def accept(self, fix: Fix, keyframe_pose: Floats2, mask: Floats2) -> None:
        self._shift = self._found_shift if self._seconds else ZERO
        self.noise = NOISE_MEMORY * self.noise + (1 - NOISE_MEMORY) * fix.noise
        self.live, nearness, self.correlation, self.parallax_rad = settle_tracks(
            self.now.layout, self.lens, self.found_pose, keyframe_pose, mask, self.tracks
        )
        self.nearness = max(nearness, 0.1 * self.nearness, 1e-4)
        self.move_on()

    def move_on(self) -> None:
        self.before, self.now = self.now, self.before
        self.pose, self.found_pose = self.found_pose, self.pose

    def _is_good(self, fix: Fix) -> bool:
        if not fix.noise < 2.5 * max(self.noise, 0.6):
            return False
        if fix.inliers >= GOOD_INLIER_SHARE * max(fix.in_view, 0.6 * self.live):
            return True
        proven = self.tracks["inlier"][self._proven()]
        return len(proven) >= MIN_PROVEN and bool(proven.mean() >= GOOD_PROVEN_SHARE)

    def _merit(self, fix: Fix) -> float:
        proven = np.count_nonzero(self.tracks["inlier"] & self._proven())
        return (proven + UNPROVEN_WEIGHT * (fix.inliers - proven)) / max(fix.noise, self.noise) ** 0.5

    def _proven(self) -> Flags1:
        """The tracks that have agreed with a pose. New ones may all sit on a passing vehicle, and outvote them."""
        return self.tracks["live"] & (self.tracks["age"] > 0)

    def _attempt(self, guess: Floats2, align: bool, thorough: bool, ransac: bool = False) -> Fix:
        images, pose = (self.before.pixels, self.now.pixels, self.now.layout, self.lens), self.found_pose
        pose[:] = guess
        if align:
            align_frames(*images, self.pose, pose, self.tracks, self._coarsest, 2)
        if self._seconds:
            self._found_shift = measure_sweep(self.pose, pose, self._seconds, self.nearness, self._shift, self.sweep)
        in_view = follow_tracks(*images, self.sweep, pose, self.tracks, self.sources, self._patches, thorough)
        if ransac:
            self._vote(pose)
        return Fix(*solve_pose(self.tracks, pose, self.noise, self.nearness, self._found_information), in_view)

    def _vote(self, pose: Floats2) -> None:
        tracks = self.tracks
        rho = np.maximum(tracks["rho_now"], 1e-3 * self.nearness)
        known = (tracks["sighting"] != UNSEEN) & (tracks["rho_variance"] < (0.3 * np.maximum(rho, self.nearness)) ** 2)
        if np.count_nonzero(known & self._proven()) >= MIN_PROVEN:
            known &= self._proven()
        if np.count_nonzero(known) >= MIN_INLIERS:
            points = tracks["anchor"][known] + tracks["direction"][known] / rho[known, None]
            try:
                found = pnp.absolute_pose(tracks["bearing"][known], points, RANSAC_THRESHOLD_PX / self.focal_px)
            except DegenerateError:
                return
            pose[:] = np.linalg.inv(found.camera_from_world)
