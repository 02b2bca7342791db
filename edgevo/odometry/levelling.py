"""Decides when the IMU may join the window, from the path that the camera alone has followed."""

from bisect import bisect_left

import numpy as np

from edgevo.jit import precompile
from edgevo.jit.arrays import Floats2
from edgevo.odometry import gyro_alignment
from edgevo.odometry.gyro_alignment import OFFSETS_S, UNDECIDED, Alignment, MiswiredError, align, check_accelerometer
from edgevo.odometry.inertial import MAX_SILENCE_S, Inertial
from edgevo.odometry.inertial_start import MAX_POSES, Knowledge, Start, fit_start, solve_start
from edgevo.odometry.motion import carry_along
from edgevo.optimize.preintegration import DELTA, TIME, preintegrate_intervals
from edgevo.optimize.state import ACCEL_BIAS, GYRO_BIAS, MOTION_SIZE

SPACING_S = 0.045
MIN_SPAN_S = 0.09
MIN_SCALE_SPAN_S = 0.5
REJOIN_SPAN_S = 1.0  # after a fault
TILT_DEVIATION_RAD = 0.035
SCALE_DEVIATION = 0.06
PATIENT_SCALE_DEVIATION = 0.12  # once the path is as long as it gets
PROVEN_RAD = 0.3
MAX_MISFIT, FRAIL_MISFIT = 6.0, 1.5
REFUTING_S = 2.0  # a frail path that has not fitted for so long will not come right
TOO_PLAIN = "too few corners to check the IMU and find the scale; face something with more detail"
NO_SCALE_YET = "waiting for scale; stand still for a second, or speed up and slow down"


class Levelling:
    def __init__(self, inertial: Inertial) -> None:
        self._inertial = inertial
        self._times_s: list[float] = []
        self._poses, self._deltas = np.zeros((MAX_POSES, 4, 4)), np.zeros(MAX_POSES, DELTA)
        self._tried_s = -np.inf
        self._least_span_s = MIN_SPAN_S
        self.reason = ""
        self.miswired = False
        self.refuted = False  # the camera's map is bent, and must be started again
        self.agreed_rad = 0.0  # how far the camera has turned with the IMU attached
        precompile(carry_along, preintegrate_intervals, solve_start, *gyro_alignment.KERNELS)

    def clear(self, fault: str = "") -> None:
        self._times_s.clear()
        self.refuted = False
        self._least_span_s = REJOIN_SPAN_S if fault else MIN_SPAN_S
        self.reason = self.reason if self.miswired else fault

    def record(self, time_s: float, pose: Floats2) -> None:
        times_s = self._times_s
        if len(times_s) > 1 and times_s[-1] - times_s[-2] < SPACING_S:
            times_s.pop()
        if times_s and time_s - times_s[-1] > 2 * MAX_SILENCE_S:
            times_s.clear()
        if len(times_s) == MAX_POSES:
            self._drop_oldest()
        self._poses[len(times_s)] = pose
        times_s.append(time_s)

    def shift(self, old: Floats2, new: Floats2, scale: float = 1.0) -> None:
        """Follow the window, which has moved a pose from `old` to `new` and grown about it."""
        carry_along(self._poses[: len(self._times_s)], old, new, scale)

    @property
    def span_s(self) -> float:
        return self._times_s[-1] - self._times_s[0] if self._times_s else 0.0

    def attempt(self, known: Knowledge, frail: bool) -> tuple[Alignment, Start] | None:
        """Tries less often as the path grows, which bounds the cost.

        The path of a `frail` map must fit closely, and takes the blame if it does not.
        """
        if self.span_s < self._least_span_s or self._times_s[-1] - self._tried_s < 0.12 * self.span_s:
            return None
        if not known.scale_deviation and self.span_s < MIN_SCALE_SPAN_S:
            return None
        self._tried_s = self._times_s[-1]
        try:
            return self._fit(known, frail)
        except MiswiredError as error:
            # An IMU that has borne out real turns is wired right; smooth motion on a wrong clock only looks like this.
            self.miswired = self.agreed_rad < PROVEN_RAD
            self.reason = str(error) if self.miswired else UNDECIDED
        except np.linalg.LinAlgError:
            self._blame(UNDECIDED)
        return None

    def _fit(self, known: Knowledge, frail: bool) -> tuple[Alignment, Start] | None:
        inertial, first_s, last_s, length = self._inertial, self._times_s[0], self._times_s[-1], len(self._times_s)
        offset_s = inertial.time_offset_s
        if silence := inertial.buffer.silence(last_s + min(offset_s, 0.0) - 0.1):
            self.clear(silence)
            return None
        samples = inertial.buffer.between(first_s + offset_s - 0.2, last_s + offset_s + 0.2)
        if samples[0, TIME] > first_s + offset_s + 0.1:
            self._drop_oldest()
            return None
        check_accelerometer(samples)
        times_s, poses, mounting = np.array(self._times_s), self._poses[:length], inertial.camera_from_imu.copy()
        # Under a large offset, the samples that go with the newest frames have yet to come.
        count = max(bisect_left(self._times_s, last_s - OFFSETS_S[-1]), min(length, 8))
        try:
            alignment = align(samples, times_s[:count], poses, mounting[:3, :3].copy(), offset_s)
        except MiswiredError:
            if not frail:
                raise
            alignment = None
        if frail and alignment is None:
            self._refute()
            return None
        # A miswired gyro also fits a vehicle that does not turn, and so clears nothing.
        if alignment is None or (self.miswired and known.resting):
            self._blame(UNDECIDED)
            return None
        mounting[:3, :3], motion = alignment.camera_from_imu, np.zeros(MOTION_SIZE)
        motion[GYRO_BIAS:ACCEL_BIAS], deltas = alignment.gyro_bias, self._deltas[: length - 1]
        preintegrate_intervals(samples, times_s, alignment.time_offset_s, motion, mounting, deltas)
        start = fit_start(times_s, poses, deltas, mounting, motion, known)
        if start is not None and frail and start.misfit > FRAIL_MISFIT:
            self._refute()
            return None
        if start is not None and start.misfit > MAX_MISFIT:
            self._blame("the accelerometer and the camera disagree; check the IMU's mounting, units and vibration")
            return None
        limit = PATIENT_SCALE_DEVIATION if length == MAX_POSES else SCALE_DEVIATION
        if start is None or (not known.scale_deviation and start.covariance[0, 0] > limit**2):
            self._blame(NO_SCALE_YET)
            return None
        if max(start.covariance[1, 1], start.covariance[2, 2]) > (TILT_DEVIATION_RAD * (1 + self.span_s)) ** 2:
            return None
        self.reason, self.miswired = "", False
        return alignment, start

    def _refute(self) -> None:
        self._blame(TOO_PLAIN)
        self.refuted = self.span_s > REFUTING_S

    def _drop_oldest(self) -> None:
        del self._times_s[0]
        self._poses[:-1] = self._poses[1:]

    def _blame(self, reason: str) -> None:
        self.reason = self.reason if self.miswired else reason
