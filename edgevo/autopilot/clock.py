"""Puts the autopilot's boot clock on ours."""

from collections import deque

import numpy as np

BUCKET_NS = 1_000_000_000
BUCKETS = 30
ONE_WAY_ERROR_NS = 50_000_000
MIN_ERROR_NS = 200_000
STEP_NS = 20_000_000
DRIFT_SIGMA = 1e-3


class RemoteClock:
    """A line through the best measurement of each of the last seconds.

    An exchange bounds the offset from both sides, so its error is at most half its round trip. A stamped message
    bounds it from one side only, and serves until there is an exchange.
    """

    def __init__(self) -> None:
        self.round_trip_ns: int | None = None
        self._best: deque[tuple[int, int, int]] = deque(maxlen=BUCKETS)  # remote time, ours minus it, error
        self._line: tuple[int, int, float] | None = None  # remote time, offset then, drift

    def to_local(self, remote_ns: int) -> int:
        """Valid once anything has been noted."""
        assert self._line is not None
        since_ns, offset_ns, drift = self._line
        return remote_ns + offset_ns + int(drift * (remote_ns - since_ns))

    def note_exchange(self, sent_ns: int, remote_ns: int, received_ns: int) -> None:
        if self._line and (
            self.round_trip_ns is None or not sent_ns - STEP_NS <= self.to_local(remote_ns) <= received_ns + STEP_NS
        ):
            self._best.clear()
        error_ns = max((received_ns - sent_ns) // 2, MIN_ERROR_NS)
        self._keep(remote_ns, (sent_ns + received_ns) // 2 - remote_ns, error_ns, by=2)
        self.round_trip_ns = 2 * min(error for _, _, error in self._best)

    def note_arrival(self, remote_ns: int, received_ns: int) -> None:
        if self.round_trip_ns is None:
            self._keep(remote_ns, received_ns - remote_ns, ONE_WAY_ERROR_NS, by=1)

    def _keep(self, remote_ns: int, offset_ns: int, error_ns: int, by: int) -> None:
        """Within a second, keep the measurement whose entry `by` is least."""
        measurement = remote_ns, offset_ns, error_ns
        if self._best and self._best[-1][0] // BUCKET_NS >= remote_ns // BUCKET_NS:
            if measurement[by] >= self._best[-1][by]:
                return
            self._best.pop()
        self._best.append(measurement)
        times, offsets, errors = (np.array(self._best) - (remote_ns, offset_ns, 0)).T.astype(float)
        weights = errors**-2
        mean_time, mean_offset = np.average(times, weights=weights), np.average(offsets, weights=weights)
        times -= mean_time
        drift = weights @ (times * (offsets - mean_offset)) / (weights @ times**2 + DRIFT_SIGMA**-2)
        self._line = remote_ns + int(mean_time), offset_ns + int(mean_offset), float(drift)
