"""Measures the tracks' nearness at a keyframe, by stereo or a depth image, and says why when it cannot."""

import numpy as np

from edgevo.calibration.rig import Rig
from edgevo.geometry.small import rotation_exp, scaled, unit, vec
from edgevo.jit import precompile
from edgevo.jit.arrays import Floats2
from edgevo.odometry.image_faults import image_fault
from edgevo.odometry.tracker import Tracker
from edgevo.records import Frame
from edgevo.vision.pyramid import Pyramid
from edgevo.vision.stereo import follow_tilt, match_stereo, read_depths

MIN_MEASURED = 10
MIN_MATCHED_SHARE, CONVINCING_SHARE = 0.3, 0.6  # chance alone matches up to a quarter of the points
SEARCH_WIDTH_PX = 700  # epipolar lines are searched on the first level that is narrower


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
        precompile(match_stereo, follow_tilt)

    def left_from_right(self, toe: float) -> Floats2:
        left_from_right = self._tilted.copy()
        left_from_right[:3, :3] = np.array(rotation_exp(scaled(self._toe_axis, toe))) @ self._tilted[:3, :3]
        return left_from_right

    def measure(self, frame: Frame, tracker: Tracker, toe: float) -> str:
        """Returns why too little was measured, or nothing."""
        self._right.build(frame.images[1])
        misfit = np.zeros((3, 4))
        tried, matched = self._match(tracker, self._tilted, toe, misfit)
        if matched < max(MIN_MEASURED, (MIN_MATCHED_SHARE if self._proven else CONVINCING_SHARE) * tried):
            if reason := self._diagnose(tracker, self.left_from_right(toe), tried, matched):
                tracker.tracks["measured_weight"], self._proven = 0.0, False
                return reason
            self._match(tracker, self._tilted, toe, np.zeros((3, 4)))
        self._proven = True
        follow_tilt(misfit, self._toe_axis, self._tilt_information, self._tilted)
        return ""

    def _match(self, tracker: Tracker, left_from_right: Floats2, toe: float, misfit: Floats2) -> tuple[int, int]:
        images = tracker.before.pixels, tracker.before.layout, self._right.pixels, self._right.layout
        return match_stereo(*images, self._lens, left_from_right, self._toe_axis, toe, tracker.tracks, misfit)

    def _diagnose(self, tracker: Tracker, left_from_right: Floats2, tried: int, matched: int) -> str:
        if fault := image_fault(self._right):
            return f"right camera: {fault}"
        if tried < 1.5 * MIN_MEASURED:
            return "too few points to match between the cameras; point them at something with texture"
        swapped = self._match(tracker, np.linalg.inv(left_from_right).astype(float), 0.0, np.zeros((3, 4)))[1]
        if swapped > max(1.3 * matched, MIN_MATCHED_SHARE * tried):
            return "the left and right cameras are swapped; exchange them, or calibrate again"
        if matched >= max(MIN_MEASURED, MIN_MATCHED_SHARE * tried, 1.5 * swapped):
            return ""
        return "the left and right images do not match; check that both cameras work, then calibrate again"
