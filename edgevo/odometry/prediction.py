"""Guesses a frame's pose: from the IMU while it is attached, else from the wheels or the last motion."""

import numpy as np

from edgevo.calibration.rig import Rig
from edgevo.jit import precompile
from edgevo.odometry.clock import Clock
from edgevo.odometry.eyes import Eyes
from edgevo.odometry.fusion import Fusion
from edgevo.odometry.motion import advance, measure_twist, pixels_apart, set_sweep
from edgevo.odometry.scale_gauges import sound_values
from edgevo.odometry.tracker import Tracker
from edgevo.records import Frame

MAX_EXTRAPOLATION_S = 0.5
MAX_WHEEL_SPEED = 100.0  # m/s
MOVING_PX = 0.7


class Prediction:
    def __init__(self, rig: Rig, tracker: Tracker, eyes: Eyes, fusion: Fusion | None, clock: Clock) -> None:
        self._wheel_axis, self._tracker, self._eyes, self._fusion, self._clock = (
            rig.wheel_axis,
            tracker,
            eyes,
            fusion,
            clock,
        )
        self.pose = np.eye(4)
        self.felt = False  # the IMU made the guess
        self.twist = np.zeros(6)  # in the tracker's last frame
        self.felt_twist = np.zeros(6)  # in this one
        precompile(advance, measure_twist, pixels_apart, *[set_sweep] * bool(fusion))

    def predict(self, frame: Frame, seconds: float, metric: bool) -> None:
        """For the loaded image, `seconds` after the tracker's last frame."""
        fusion, eyes, axis = self._fusion, self._eyes, self._wheel_axis
        self.felt = False
        if fusion and fusion.inertial.attached:
            if not (silence := fusion.inertial.predict(self._clock.now_s, self.pose, self.felt_twist)):
                set_sweep(self.felt_twist, self._tracker.sweep)
                self.felt = True
                return
            fusion.restart(silence)
        if axis is not None and metric and len(speeds := sound_values(frame.wheel_speeds)):
            speed = np.clip(speeds.mean(), -MAX_WHEEL_SPEED, MAX_WHEEL_SPEED)
            self.twist[:3] += (speed - self.twist[:3] @ axis) * axis
        advance(self._tracker.pose, self.twist, min(seconds, MAX_EXTRAPOLATION_S), self.pose)
        if eyes.side != eyes.last_side:
            self.pose[:] = eyes.as_left(self.pose, eyes.last_side) @ eyes.left_from(eyes.side)

    def expects_motion(self) -> bool:
        tracker = self._tracker
        moved_px = pixels_apart(tracker.pose, self.pose, tracker.nearness, tracker.focal_px)
        return moved_px > MOVING_PX or bool(self._fusion and self._fusion.is_turning())

    def correct(self, seconds: float) -> bool:
        """Set the twist from the pose that the tracker found. True if the IMU agreed and was blended into both."""
        tracker, eyes = self._tracker, self._eyes
        blended = bool(self.felt and self._fusion and self._fusion.blend(self.pose, self.felt_twist))
        if blended:
            self.twist[:] = self.felt_twist
        elif eyes.side == eyes.last_side:
            measure_twist(tracker.pose, tracker.found_pose, seconds, self.twist)
        eyes.last_side = eyes.side
        return blended
