"""The IMU's part in the window: attached when it agrees with the camera, and set aside when it does not."""

from itertools import pairwise

import numpy as np

from edgevo.calibration.rig import Imu
from edgevo.jit import precompile
from edgevo.jit.arrays import Floats1, Floats2
from edgevo.odometry.dead_reckoning import RECKONING, blend, predict
from edgevo.odometry.gyro_alignment import Alignment
from edgevo.odometry.imu_buffer import ImuBuffer
from edgevo.odometry.inertial_start import Start
from edgevo.odometry.inertial_state import START_ROWS, continue_motion, fill_start_rows, take_stock
from edgevo.optimize import state
from edgevo.optimize.equations import eliminate
from edgevo.optimize.imu_factor import add_imu_factor
from edgevo.optimize.preintegration import DELTA
from edgevo.optimize.state import FULL_SIZE, MOTION_SIZE, MOTIONS, TIME_OFFSET, VISUAL_SIZE
from edgevo.optimize.window import Window

MIN_GYRO_WALK, MIN_ACCEL_WALK = 3e-5, 3e-3
# Of the time offset and the mounting. A rig is taken at its word until the IMU has once disagreed with it.
TRUSTED, DOUBTED = (0.015, 0.007), (0.03, 0.04)
SUSPECT = 50.0  # squared deviations between the IMU and the camera
MAX_STRIKES = 3
MAX_SILENCE_S = 0.3
DISAGREES = "the IMU disagrees with the camera and is set aside; check its mounting, vibration and clock"
_OFFSET_WANDER = 1e-4 * (np.arange(state.STRIDE) == TIME_OFFSET)  # seconds a keyframe: two clocks never agree for long
_NO_EQUATIONS = np.zeros((0, 0))


class Inertial:
    def __init__(self, imu: Imu, window: Window) -> None:
        self.buffer = ImuBuffer(imu)
        self._window = window
        self._walks = max(imu.gyro_walk, MIN_GYRO_WALK), max(imu.accel_walk, MIN_ACCEL_WALK)
        self.camera_from_imu = window.rig["camera_from_imu"][0]
        self.camera_from_imu[:] = np.linalg.inv(imu.imu_from_left)
        self.stamp_variance = window.rig["stamp_variance"]
        self._offset_s = window.rig["time_offset_s"]
        self._offset_s[0] = imu.time_offset_s
        self._chain: list[int] = []  # the slots that have a motion, from the oldest
        self._deltas = np.zeros(1, DELTA)
        self._reckoning = np.zeros(1, RECKONING)
        self._variances = [self._reckoning[f"{part}_variance"] for part in ("position", "rotation", "velocity")]
        self._columns = window.keyframes["motion_column"]
        self.doubted = False
        self._strikes = 0
        self._factor_cost = 0.0
        precompile(predict, blend, add_imu_factor, fill_start_rows, continue_motion, take_stock)

    @property
    def attached(self) -> bool:
        return bool(self._chain)

    @property
    def time_offset_s(self) -> float:
        return self._offset_s.item()

    @property
    def variances(self) -> tuple[float, float, float]:
        """Of the last prediction's position, rotation and velocity, along each axis."""
        position, rotation, velocity = self._variances
        return position.item(), rotation.item(), velocity.item()

    def attach(self, alignment: Alignment, start: Start, time_s: float, gives_scale: bool) -> None:
        """At the newest keyframe. The window must already be level and in metres."""
        window, slot = self._window, self._window.order[-1]
        self.doubted |= alignment.camera_from_imu.tolist() != self.camera_from_imu[:3, :3].tolist()
        self.camera_from_imu[:3, :3], self._offset_s[0] = alignment.camera_from_imu, alignment.time_offset_s
        window.keyframes[slot], self._chain = (window.poses[slot], time_s, MOTIONS, start.motion), [slot]
        window.size, window.add_factors, self._strikes, self._factor_cost = FULL_SIZE, self._add_factors, 0, 0.0
        rows = np.zeros((START_ROWS, state.STRIDE))
        if gives_scale:
            rows[0] = window.log_scale_row()
        deviations = alignment.bias_deviation, *(DOUBTED if self.doubted else TRUSTED)
        fill_start_rows(window.keyframes, slot, start.covariance, deviations, rows)
        window.add_to_prior(rows, np.zeros(START_ROWS))

    def detach(self) -> None:
        """What was marginalised stays in the prior; the newest factors, which hold the fault, go."""
        window = self._window
        if self._chain and window.size == FULL_SIZE:
            eliminate(window.prior, FULL_SIZE, VISUAL_SIZE, FULL_SIZE - VISUAL_SIZE)
        self._columns[:] = -1
        window.size, window.add_factors = VISUAL_SIZE, None
        self._chain.clear()

    def predict(self, time_s: float, pose: Floats2, twist: Floats1) -> str:
        """Returns why it cannot, or nothing."""
        window = self._window
        silence = self.buffer.silence(time_s + min(self.time_offset_s, 0.0) - MAX_SILENCE_S)
        if not silence:
            keyframe = window.keyframes, self._chain[-1], window.rig
            predict(self.buffer.samples, *keyframe, time_s, self._deltas, self._reckoning, pose, twist)
        return silence

    def blend(
        self, predicted: Floats2, found: Floats2, information: Floats2, variances: tuple[float, float], twist: Floats1
    ) -> bool:
        """False if the two disagree, in which case `found` stays as it is."""
        agrees = blend(predicted, found, information, *variances, SUSPECT, self._reckoning, twist) < SUSPECT
        self._strikes = 0 if agrees else self._strikes + 1
        if self.discredited:
            self.buffer.learn_from(SUSPECT)
        return agrees

    @property
    def discredited(self) -> bool:
        return self._strikes >= MAX_STRIKES

    def add_keyframe(self, slot: int, time_s: float) -> None:
        window, chain = self._window, self._chain
        column = MOTIONS + len(chain) * MOTION_SIZE
        if len(chain) == state.MOTION_SLOTS:
            self._add_factor(chain[0], chain[1], window.prior)
            oldest = chain.pop(0)
            column, self._columns[oldest] = self._columns.item(oldest), -1
            eliminate(window.prior, FULL_SIZE, column, MOTION_SIZE)
            window.loosen(_OFFSET_WANDER)
        continue_motion(window.keyframes, chain[-1], slot, column, time_s, self._reckoning)
        chain.append(slot)

    def review(self, information: Floats2) -> bool:
        """After the window's adjustment. False if that bent the IMU past belief."""
        window = self._window
        plausible = take_stock(
            window.factor, window.size, window.keyframes, self._chain[-1], information, self._reckoning
        )
        cost = max([self._add_factor(*pair, _NO_EQUATIONS) for pair in pairwise(self._chain)], default=0.0)
        cost_before, self._factor_cost = self._factor_cost, cost
        self.buffer.learn_from(cost)
        return plausible and cost < 3 * SUSPECT and min(cost, cost_before) < SUSPECT

    def _add_factors(self, equations: Floats2) -> float:
        return sum([self._add_factor(*pair, equations) for pair in pairwise(self._chain)])

    def _add_factor(self, first: int, second: int, equations: Floats2) -> float:
        window, samples = self._window, self.buffer.samples
        return add_imu_factor(
            samples, window.keyframes, first, second, window.rig, self._walks, self._deltas, equations
        )
