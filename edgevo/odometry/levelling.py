"""Decides when the IMU may join the window, from the path that the camera alone has followed."""

from collections import deque

import numpy as np

from edgevo.jit import precompile
from edgevo.jit.arrays import Floats2
from edgevo.odometry.gyro_alignment import OFFSETS_S, UNDECIDED, Alignment, MiswiredError, align, check_accelerometer
from edgevo.odometry.inertial import MAX_SILENCE_S, Inertial
from edgevo.odometry.inertial_start import Knowledge, Start, fit_start
from edgevo.optimize.preintegration import DELTA, TIME, preintegrate_intervals

POSES = 48
SPACING_S = 0.045
MIN_SPAN_S = 0.09
MIN_SCALE_SPAN_S = 0.5
REJOIN_SPAN_S = 1.0  # after a fault
TILT_DEVIATION_RAD = 0.035
SCALE_DEVIATION = 0.06
PATIENT_SCALE_DEVIATION = 0.12  # once the path is as long as it gets
PROVEN_RAD = 0.3
MAX_MISFIT = 6.0
NO_SCALE_YET = "waiting for scale; stand still for a second, or speed up and slow down"


class Levelling:
    def __init__(self, inertial: Inertial) -> None:
        self._inertial = inertial
        self._path: deque[tuple[float, Floats2]] = deque(maxlen=POSES)
        self._tried_s = -np.inf
        self._least_span_s = MIN_SPAN_S
        self.reason = ""
        self.miswired = False
        self.agreed_rad = 0.0  # how far the camera has turned with the IMU attached
        precompile(preintegrate_intervals)

    def clear(self, fault: str = "") -> None:
        self._path.clear()
        self._least_span_s = REJOIN_SPAN_S if fault else MIN_SPAN_S
        self.reason = self.reason if self.miswired else fault

    def record(self, time_s: float, pose: Floats2) -> None:
        if len(self._path) > 1 and self._path[-1][0] - self._path[-2][0] < SPACING_S:
            self._path.pop()
        if self._path and time_s - self._path[-1][0] > 2 * MAX_SILENCE_S:
            self._path.clear()
        self._path.append((time_s, pose.copy()))

    def shift(self, new_from_old: Floats2, scale: float = 1.0) -> None:
        """Follow the window: grow the path about its end, then move it."""
        for _, pose in self._path:
            pose[:3, 3] += (scale - 1) * (pose[:3, 3] - self._path[-1][1][:3, 3])
        for _, pose in self._path:
            pose[:] = new_from_old @ pose

    @property
    def span_s(self) -> float:
        return self._path[-1][0] - self._path[0][0] if self._path else 0.0

    def attempt(self, known: Knowledge) -> tuple[Alignment, Start] | None:
        """Tries less often as the path grows, which bounds the cost."""
        if self.span_s < self._least_span_s or self._path[-1][0] - self._tried_s < 0.12 * self.span_s:
            return None
        if known.scale_deviation is None and self.span_s < MIN_SCALE_SPAN_S:
            return None
        self._tried_s = self._path[-1][0]
        try:
            return self._fit(known)
        except MiswiredError as error:
            # An IMU that has borne out real turns is wired right; smooth motion on a wrong clock only looks like this.
            self.miswired = self.agreed_rad < PROVEN_RAD
            self.reason = str(error) if self.miswired else UNDECIDED
        except np.linalg.LinAlgError:
            self._blame(UNDECIDED)
        return None

    def _fit(self, known: Knowledge) -> tuple[Alignment, Start] | None:
        inertial = self._inertial
        times_s, poses = (np.array(column) for column in zip(*self._path, strict=True))
        if silence := inertial.buffer.silence(times_s[-1] + min(inertial.time_offset_s, 0.0) - 0.1):
            self.clear(silence)
            return None
        samples = inertial.buffer.between(*(times_s[[0, -1]] + inertial.time_offset_s + (-0.2, 0.2)))
        if samples[0, TIME] > times_s[0] + inertial.time_offset_s + 0.1:
            self._path.popleft()
            return None
        check_accelerometer(samples)
        mounting = inertial.camera_from_imu.copy()
        # Under a large offset, the samples that go with the newest frames have yet to come.
        count = max(np.searchsorted(times_s, times_s[-1] - OFFSETS_S[-1]), min(len(times_s), 8))
        rotations = poses[:count, :3, :3]
        alignment = align(samples, times_s[:count], rotations, mounting[:3, :3].copy(), inertial.time_offset_s)
        # A miswired gyro also fits a vehicle that does not turn, and so clears nothing.
        if alignment is None or (self.miswired and known.resting):
            self._blame(UNDECIDED)
            return None
        mounting[:3, :3], motion = alignment.camera_from_imu, np.zeros(9)
        motion[3:6], deltas = alignment.gyro_bias, np.zeros(len(times_s) - 1, DELTA)
        preintegrate_intervals(samples, times_s + alignment.time_offset_s, motion, mounting, deltas)
        start = fit_start(times_s, poses, deltas, mounting[:3, 3], known)
        if start is not None and start.misfit > MAX_MISFIT:
            self._blame("the accelerometer and the camera disagree; check the IMU's mounting, units and vibration")
            return None
        limit = PATIENT_SCALE_DEVIATION if len(self._path) == POSES else SCALE_DEVIATION
        if start is None or (known.scale_deviation is None and start.covariance[0, 0] > limit**2):
            self._blame(NO_SCALE_YET)
            return None
        if max(start.covariance[1, 1], start.covariance[2, 2]) > (TILT_DEVIATION_RAD * (1 + self.span_s)) ** 2:
            return None
        self.reason, self.miswired = "", False
        return alignment, start

    def _blame(self, reason: str) -> None:
        self.reason = self.reason if self.miswired else reason
