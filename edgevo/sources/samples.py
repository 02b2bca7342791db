"""Deals the samples of faster sensors out to frames, each sample once, and pairs streams by time."""

import numpy as np
from numpy.typing import NDArray

from edgevo.calibration.rig import Imu
from edgevo.records import ImuSamples, Readings

LEAD_IN_NS = 10**9  # how far back the first frame's samples reach
MAX_STEREO_GAP_NS = 3_000_000
MAX_DEPTH_GAP_NS = 20_000_000


class SampleQueue:
    """Rows of numbers whose times never fall."""

    def __init__(self, times_ns: NDArray[np.int64], values: NDArray[np.float64]) -> None:
        self._times_ns, self._values = times_ns, values
        self._newest_ns = int(times_ns[-1]) if len(times_ns) else None
        self._dealt_ns: int | None = None

    @classmethod
    def empty(cls, columns: int) -> "SampleQueue":
        return cls(np.empty(0, np.int64), np.empty((0, columns)))

    def extend(self, times_ns: NDArray[np.int64], values: NDArray[np.float64]) -> None:
        """Samples that are not finite, or not later than all before them, are dropped."""
        floor = np.iinfo(np.int64).min if self._newest_ns is None else self._newest_ns
        keep = (times_ns > np.maximum.accumulate(np.append(floor, times_ns))[:-1]) & np.isfinite(values).all(axis=1)
        if keep.any():
            self._times_ns = np.concatenate([self._times_ns, times_ns[keep]])
            self._values = np.concatenate([self._values, values[keep]])
            self._newest_ns = int(self._times_ns[-1])

    def forget_before(self, time_ns: int) -> None:
        start = np.searchsorted(self._times_ns, time_ns)
        self._times_ns, self._values = self._times_ns[start:], self._values[start:]

    def reaches(self, time_ns: int) -> bool:
        return self._newest_ns is not None and self._newest_ns >= time_ns

    def imu_samples(self, frame_ns: int, imu: Imu) -> ImuSamples:
        """Up to and including the first at or after the frame, so that the frame lies between samples."""
        time_ns = imu_time_ns(frame_ns, imu)
        covered = self._dealt_ns is not None and self._dealt_ns >= time_ns
        times, values = self._take(time_ns, 0 if covered else int(np.searchsorted(self._times_ns, time_ns)) + 1)
        return ImuSamples(times, values[:, :3].copy(), values[:, 3:].copy())

    def readings(self, frame_ns: int) -> Readings:
        times, values = self._take(frame_ns, int(np.searchsorted(self._times_ns, frame_ns, "right")))
        return Readings(times, values[:, 0].copy())

    def _take(self, time_ns: int, end: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        start = int(np.searchsorted(self._times_ns, time_ns - LEAD_IN_NS)) if self._dealt_ns is None else 0
        times, values = self._times_ns[start:end].copy(), self._values[start:end]
        self._times_ns, self._values = self._times_ns[end:], self._values[end:]
        if len(times):
            self._dealt_ns = int(times[-1])
        return times, values


def imu_time_ns(frame_ns: int, imu: Imu) -> int:
    return frame_ns + round(imu.time_offset_s * 1e9)


def nearest(times_ns: NDArray[np.int64], others_ns: NDArray[np.int64], max_gap_ns: int) -> NDArray[np.int64]:
    """For each time, the index of the nearest of `others_ns`, or -1 if that is too far."""
    after = np.minimum(np.searchsorted(others_ns, times_ns), len(others_ns) - 1)
    before = np.maximum(after - 1, 0)
    best = np.where(np.abs(others_ns[before] - times_ns) <= np.abs(others_ns[after] - times_ns), before, after)
    return np.where(np.abs(others_ns[best] - times_ns) <= max_gap_ns, best, -1)
