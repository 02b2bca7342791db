"""The last seconds of IMU samples, cleaned, each with the noise that the vehicle's shaking gives it."""

from bisect import bisect_left

import numpy as np

from edgevo.calibration.rig import Imu
from edgevo.jit import kernel, precompile
from edgevo.jit.arrays import Floats1, Floats2, GivenFloats2, GivenInts1
from edgevo.optimize.preintegration import ACCEL, ACCEL_NOISE, GYRO, GYRO_NOISE, SAMPLE_SIZE, TIME
from edgevo.records import ImuSamples

CAPACITY = 16384  # half of it is four seconds at 2 kHz
MIN_GYRO_NOISE, MIN_ACCEL_NOISE = 2.5e-4, 4e-3
MAX_SKEW_S = 2.5  # a stamp farther from its frame's is on another clock
MAX_LEAD_STEP_S = 0.15
MAX_READING = 1e5
SMOOTHING_S = 0.02  # what changes faster is shaking
SHAKE_MEMORY_S = 0.15
# Most vibration is periodic and integrates to nothing. A share of its power is taken for white noise: less while
# the IMU's factors fit well, and more when they do not, as when the sampling folds the motors down to a slow beat.
LEAST_SHAKE_SHARE, FIRST_SHAKE_SHARE, MOST_SHAKE_SHARE = 0.002, 0.015, 1.0
GYRO_SHAKE_FACTOR = 10.0  # a camera on a soft mount does not turn with the gyro's shaking
DOUBTED_SHARE = 0.05  # above it, the stated noise is raised too
USUAL_COST = 6.0
CLIPPED_SHARE = 0.06  # of a clipped reading, what may be missing
LEAST_RANGES = (4.0, 18.0)  # rad/s and m/s²: no sensor clips lower
_SHAKE, _PEAK, _SMOOTH = 0, 2, 4  # of a state; each for the gyro, then the accelerometer


@kernel
def _append(
    times_ns: GivenInts1,
    gyro: GivenFloats2,
    accel: GivenFloats2,
    epoch_ns: int,
    now_s: float,
    floors: tuple[float, float],
    shake_share: float,
    state: Floats1,
    samples: Floats2,
    count: int,
) -> tuple[int, int, float]:
    """Returns the new count, how many samples were not numbers, and the newest time."""
    broken = 0
    for k in range(max(len(times_ns) + count - len(samples), 0), len(times_ns)):
        sample, sound = samples[count], True
        sample[TIME] = 1e-9 * (times_ns[k] - epoch_ns)
        for axis in range(3):
            sample[GYRO + axis], sample[ACCEL + axis] = gyro[k, axis], accel[k, axis]
            sound = sound and abs(gyro[k, axis]) < MAX_READING and abs(accel[k, axis]) < MAX_READING
        broken += not sound
        dt = sample[TIME] - samples[count - 1, TIME] if count > 0 else 0.005
        if not (sound and dt > 1e-5 and abs(sample[TIME] - now_s) < MAX_SKEW_S):
            continue
        dt = min(dt, 0.03)
        for sensor in range(2):
            shake = clipped = 0.0
            for column in range(GYRO + 3 * sensor, GYRO + 3 * sensor + 3):
                value = sample[column]
                smooth = _SMOOTH + column - GYRO
                state[smooth] += (value - state[smooth]) * (dt / (dt + SMOOTHING_S) if count > 0 else 1.0)
                shake += (value - state[smooth]) ** 2 / 3.0
                if abs(value) > LEAST_RANGES[sensor] and abs(abs(value) - state[_PEAK + sensor]) < 1e-3 * abs(value):
                    clipped += (CLIPPED_SHARE * value) ** 2
                state[_PEAK + sensor] = max(state[_PEAK + sensor], abs(value))
            power = shake_share * (GYRO_SHAKE_FACTOR, 1.0)[sensor] * shake + clipped
            memory = max(dt / SHAKE_MEMORY_S, 1.0 / (count + 1.0))
            state[_SHAKE + sensor] += (power * dt - state[_SHAKE + sensor]) * memory
            sample[(GYRO_NOISE, ACCEL_NOISE)[sensor]] = (
                floors[sensor] ** 2 * max(shake_share / DOUBTED_SHARE, 1.0) + state[_SHAKE + sensor]
            )
        count += 1
    return count, broken, samples[count - 1, TIME] if count else -np.inf


class ImuBuffer:
    def __init__(self, imu: Imu) -> None:
        self._floors = max(imu.gyro_noise, MIN_GYRO_NOISE), max(imu.accel_noise, MIN_ACCEL_NOISE)
        self._all = np.zeros((CAPACITY, SAMPLE_SIZE))
        self._state = np.zeros(_SMOOTH + 6)
        self._shake_share = FIRST_SHAKE_SHARE
        self.clear()
        self._excuse = ""
        self._lead_s, self._usual_offset_s = np.inf, imu.time_offset_s  # of the newest sample over its frame
        self.stepped = False  # the stamps have just leapt ahead of the frames'
        precompile(_append)

    def clear(self) -> None:
        self.samples, self._newest_s = self._all[:0], -np.inf

    def add(self, imu: ImuSamples | None, epoch_ns: int, now_s: float) -> None:
        self.stepped = False
        if imu is None or not len(imu.times_ns):
            self._excuse = self._excuse if len(self.samples) else ""
            return
        count = len(self.samples)
        if count >= CAPACITY // 2 and count + len(imu.times_ns) >= CAPACITY:
            self._all[: CAPACITY // 2], count = self.samples[-CAPACITY // 2 :], CAPACITY // 2
        plain = np.ascontiguousarray
        given = plain(imu.times_ns, np.int64), plain(imu.gyro, np.float64), plain(imu.accel, np.float64)
        total, broken, self._newest_s = _append(
            *given, epoch_ns, now_s, self._floors, self._shake_share, self._state, self._all, count
        )
        self.samples = self._all[:total]
        if total > count:
            lead_s, self._lead_s = self._lead_s, self._newest_s - now_s
            self.stepped = self._lead_s > max(lead_s, self._usual_offset_s) + MAX_LEAD_STEP_S
        if broken:
            self._excuse = "the IMU sends values that are not numbers; check its wiring and driver"
        elif total == count:
            self._excuse = "the IMU's stamps are not on the camera's clock; stamp both from one clock"
        else:
            self._excuse = ""

    def learn_from(self, factor_cost: float) -> None:
        share = self._shake_share * min(max(factor_cost / USUAL_COST, 0.85), 4.0)
        self._shake_share = min(max(share, LEAST_SHAKE_SHARE), MOST_SHAKE_SHARE)

    def silence(self, since_s: float) -> str:
        """Why there is no sample after `since_s`, or nothing if there is one."""
        if self._newest_s > since_s:
            return ""
        return self._excuse or "no IMU samples arrive; check the IMU or the autopilot link"

    def between(self, start_s: float, end_s: float) -> Floats2:
        times_s = self.samples[:, TIME]
        first, end = bisect_left(times_s, start_s), bisect_left(times_s, end_s)
        return self.samples[max(first - 1, 0) : end + 1]
