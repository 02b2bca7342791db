"""Picks the camera to track with: the left one, or the right one while the left is blind."""

import numpy as np

from edgevo.calibration.rig import Rig
from edgevo.jit import precompile
from edgevo.jit.arrays import Floats2
from edgevo.odometry.image_faults import fault_in, glance
from edgevo.odometry.mapper import Mapper
from edgevo.odometry.tracker import Tracker
from edgevo.records import Frame


class Eyes:
    def __init__(self, rig: Rig, tracker: Tracker, mapper: Mapper) -> None:
        self._cameras, self._tracker, self._mapper = rig.cameras, tracker, mapper
        sizes = {(camera.lens.width, camera.lens.height) for camera in rig.cameras}
        self._has_spare = rig.is_stereo and len(sizes) == 1
        self.side = 0  # of the image that is loaded
        self.last_side = 0  # of the tracker's last frame
        self.left_fault = ""
        self.repeated = False
        self._glance = (0.0, 0.0, 0.0)
        precompile(glance)

    def look(self, frame: Frame) -> str:
        """Load an image into the tracker. Returns why none will do, or nothing."""
        last, side = self._glance, 0
        fault = self.left_fault = self._load(frame, 0)
        if fault and self._has_spare and self._mapper.window.order and not self._load(frame, 1):
            fault, side = "", 1
        if side != self.side:
            self._tracker.use(self._cameras[side])
        self.side, self.repeated = side, self._glance == last
        return fault

    def left_from(self, side: int) -> Floats2:
        return self._mapper.left_from_right() if side else np.eye(4)

    def as_left(self, pose: Floats2, side: int) -> Floats2:
        return pose @ np.linalg.inv(self.left_from(side)) if side else pose

    def _load(self, frame: Frame, side: int) -> str:
        tracker = self._tracker
        tracker.load(frame.images[side])
        self._glance = glance(tracker.now.pixels, tracker.now.layout)
        return fault_in(*self._glance)
