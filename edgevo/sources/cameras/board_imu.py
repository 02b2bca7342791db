"""An IMU wired to the board itself. Some drivers show its gyro and its accelerometer as two devices."""

import errno
import logging
import time
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from edgevo.errors import EdgevoError, InputError
from edgevo.sources.cameras import iio

log = logging.getLogger(__name__)

SILENCE_S = 1.0  # after which the IMU is reopened
Samples = tuple[NDArray[np.int64], NDArray[np.float64]]


def _none(columns: int) -> Samples:
    return np.empty(0, np.int64), np.empty((0, columns))


class BoardImu:
    def __init__(self, name: str, rate_hz: float) -> None:
        self._name, self._rate_hz = name, rate_hz
        self._streams: list[iio.IioStream] = []
        self._closed = self._failing = False
        self._open()

    def read(self, timeout_s: float) -> Samples:
        """The times and the rows of gyro and accel that have come since the last call."""
        times, values = _none(6)
        with suppress(OSError):  # silence then leads to reopening
            if len(self._streams) == 2:
                times, values = self._merged(timeout_s)
            elif self._streams:
                times, values = self._streams[0].read(timeout_s)
            else:
                time.sleep(timeout_s)
        if len(times):
            self._heard_at, self._failing = time.monotonic(), False
        elif time.monotonic() - self._heard_at > SILENCE_S and not self._closed:
            if not self._failing:
                log.warning("reopening the IMU %s, which gives no samples; check its wiring", self._name)
            self._failing = True
            self._release()
            with suppress(EdgevoError):
                self._open()
        return times, values

    def close(self) -> None:
        self._closed = True
        self._release()

    def _open(self) -> None:
        self._heard_at, self._waiting = time.monotonic(), [_none(3), _none(3)]
        try:
            found = iio.devices()
            named = [
                device for device, name in found.items() if device.name == self._name or name.startswith(self._name)
            ]
            gyro, accel = (next((d for d in named if iio.measures(d, kind)), None) for kind in (iio.GYRO, iio.ACCEL))
            if gyro is None or accel is None:
                raise InputError(
                    f"camera.imu is {self._name!r}, but no IIO device of that name has a buffered gyro and "
                    f"accelerometer (found: {', '.join(found.values()) or 'none'}); check its overlay and wiring"
                )
            parts = {gyro: [iio.GYRO, iio.ACCEL]} if gyro == accel else {gyro: [iio.GYRO], accel: [iio.ACCEL]}
            for device, kinds in parts.items():
                self._streams.append(iio.IioStream(device, kinds, self._rate_hz))
        except OSError as error:
            self._release()
            cures = {errno.EACCES: "add the udev rule of docs/cameras.md", errno.EBUSY: "stop the program that uses it"}
            cure = cures.get(error.errno or 0, "check that its interrupt pin is wired")
            raise EdgevoError(f"cannot start the IMU {self._name} ({error}); {cure}") from None

    def _merged(self, timeout_s: float) -> Samples:
        """The gyro's samples, each once the accelerometer can be interpolated to its time."""
        fresh = self._streams[0].read(timeout_s), self._streams[1].read(0)
        (gyro_ns, gyro), (accel_ns, accel) = self._waiting = [
            (np.concatenate([old[0], new[0]]), np.concatenate([old[1], new[1]]))
            for old, new in zip(self._waiting, fresh, strict=True)
        ]
        if not len(accel_ns) or not (ready := int(np.searchsorted(gyro_ns, accel_ns[-1], "right"))):
            return _none(6)
        times = gyro_ns[:ready]
        between = [np.interp(times - times[0], accel_ns - times[0], column) for column in accel.T]
        used = max(int(np.searchsorted(accel_ns, times[-1], "right")) - 1, 0)
        self._waiting = [(gyro_ns[ready:], gyro[ready:]), (accel_ns[used:], accel[used:])]
        return times, np.column_stack([gyro[:ready], *between])

    def _release(self) -> None:
        while self._streams:
            with suppress(OSError):
                self._streams.pop().close()
