"""Measures the tracks' nearness at a keyframe, by stereo or a depth image, and says why when it cannot."""

import numpy as np

from edgevo.calibration.rig import Rig
from edgevo.geometry.projection import unproject_all
from edgevo.geometry.small import rotation_exp, scaled, unit, vec
from edgevo.jit import precompile
from edgevo.jit.arrays import Floats1, Floats2
from edgevo.odometry.image_faults import image_fault
from edgevo.odometry.tracker import Tracker
from edgevo.records import Frame
from edgevo.vision.pyramid import Pyramid
from edgevo.vision.stereo import follow_tilt, match_stereo, read_depths
from edgevo.vision.tracks import Tracks

MIN_MEASURED = 10
MIN_MATCHED_SHARE, CONVINCING_SHARE = 0.3, 0.6  # chance alone matches up to a quarter of the points
SEARCH_WIDTH_PX = 700  # epipolar lines are searched on the first level that is narrower
MISMATCHED = "the left and right images do not match; check that both cameras work, then calibrate again"


class DepthImages:
    def __init__(self, depth_scale: float) -> None:
        self._depth_scale = float(depth_scale)
        precompile(read_depths)

    def measure(self, frame: Frame, tracker: Tracker, toe: float) -> str:
        """Returns why too little was measured, or nothing."""
        if frame.depth is None:
            return "the frame has no depth image; check the depth stream"
        _, measured = read_depths(frame.depth, self._depth_scale, tracker.tracks)
        return "" if measured >= MIN_MEASURED else "the depth image is nearly empty; move within the sensor's range"


class StereoPair:
    """Also follows the right camera's pitch and roll, since rigs flex. Its toe is a state of the window."""

    def __init__(self, rig: Rig) -> None:
        lens = rig.cameras[1].lens
        self._lens = lens.packed()
        levels = 2 + max(int(np.log2(lens.width / SEARCH_WIDTH_PX)), 0)
        self._right = Pyramid(lens.width, lens.height, levels)
        self._tilted = rig.cameras[1].left_from_camera.copy()
        axis = np.cross([0.0, 0.0, 1.0], self._tilted[:3, 3])
        self._toe_axis = unit(vec(axis)) if axis.any() else (0.0, 1.0, 0.0)
        self._tilt_information = np.zeros((3, 3))
        self._proven = False  # the cameras were the right way round when last matched
        precompile(unproject_all, match_stereo, follow_tilt)

    def left_from_right(self, toe: float) -> Floats2:
        left_from_right = self._tilted.copy()
        left_from_right[:3, :3] = np.array(rotation_exp(scaled(self._toe_axis, toe))) @ self._tilted[:3, :3]
        return left_from_right

    def measure(self, frame: Frame, tracker: Tracker, toe: float) -> str:
        """Returns why too little was measured, or nothing."""
        self._right.build(frame.images[1])
        misfit = np.zeros((3, 4))
        tried, matched, exact = self._match(tracker, tracker.tracks, self._lens, self._tilted, toe, misfit)
        enough, reason = matched >= max(MIN_MEASURED, MIN_MATCHED_SHARE * tried), ""
        if not enough or not (self._proven or exact > CONVINCING_SHARE * tried):
            reason = self._diagnose(tracker, tried, exact) or ("" if enough else MISMATCHED)
        self._proven = not reason
        if reason:
            tracker.tracks["measured_weight"] = 0.0
        else:
            follow_tilt(misfit, self._toe_axis, self._tilt_information, self._tilted)
        return reason

    def _match(
        self, tracker: Tracker, tracks: Tracks, lens: Floats1, left_from_right: Floats2, toe: float, misfit: Floats2
    ) -> tuple[int, int, int]:
        images = tracker.before.pixels, tracker.before.layout, self._right.pixels, self._right.layout
        return match_stereo(*images, lens, left_from_right, self._toe_axis, toe, tracks, misfit)

    def _diagnose(self, tracker: Tracker, tried: int, exact: int) -> str:
        if fault := image_fault(self._right):
            return f"right camera: {fault}"
        if tried < 1.5 * MIN_MEASURED:
            return "too few points to match between the cameras; point them at something with texture"
        # Match again as if each image came from the other camera.
        tracks, rays = tracker.tracks.copy(), np.zeros((len(tracker.tracks), 3))
        unproject_all(self._lens, tracks["pixel"].copy(), rays)
        tracks["live"] &= np.isfinite(rays[:, 0])
        tracks["ray"], tracks["landmark"] = rays, -1
        right_from_left = np.linalg.inv(self._tilted).astype(float)
        swapped = self._match(tracker, tracks, tracker.lens, right_from_left, 0.0, np.zeros((3, 4)))[2]
        if swapped > max(1.3 * exact, MIN_MATCHED_SHARE * tried):
            return "the left and right cameras are swapped; exchange them, or calibrate again"
        return ""
