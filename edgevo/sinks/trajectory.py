"""The trajectory as TUM text: seconds, x y z, qx qy qz qw."""

import logging
import re
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from edgevo.errors import EdgevoError
from edgevo.records import Estimate
from edgevo.sinks.background import Background
from edgevo.sinks.files import explained, replace_file
from edgevo.sinks.pose import position_and_quaternion

TimedPose = tuple[int, NDArray[np.float64]]

OWN_ROW = re.compile(rb"(-?\d+\.\d{9} ){7}\d\.\d{9}\n")
_ROW = b"%s%d.%09d" + b" %.9f" * 7 + b"\n"
_QUEUED_ROW_BYTES, _QUEUE_BYTES = 400, 2_000_000
_log = logging.getLogger(__name__)


def tum_row(time_ns: int, pose: NDArray[np.float64]) -> bytes:
    return _ROW % (b"-" * (time_ns < 0), *divmod(abs(time_ns), 10**9), *position_and_quaternion(pose))


class TrajectoryFile:
    """Rows reach the file as the run goes. An older file stays as it is until there is a pose."""

    def __init__(self, path: Path, patient: bool, will_be_corrected: bool = False) -> None:
        self._path = path
        # A pipe cannot take its rows back.
        self._streams = not will_be_corrected or path.is_file() or not path.exists()
        self._file: BinaryIO | None = None
        self._rows: list[bytes] = []
        self._corrected: bytes | None = None
        self._writer: Background[TimedPose] = Background(
            lambda row: self._rows.append(tum_row(*row)), self._flush, self._finish, self._warn, _QUEUE_BYTES, patient
        )

    def publish(self, estimate: Estimate) -> None:
        if estimate.world_from_camera is not None and self._streams:
            self._writer.put((estimate.time_ns, estimate.world_from_camera), _QUEUED_ROW_BYTES)

    def correct(self, poses: Iterable[TimedPose]) -> None:
        """Has `close` put these in place of the published rows."""
        self._corrected = b"".join(tum_row(*row) for row in poses)

    def close(self) -> None:
        if not self._writer.close() or (self._writer.dropped and not self._corrected):
            cause = explained(self._writer.error) if self._writer.error else "the disk stalled"
            raise EdgevoError(f"{self._path} lacks some poses ({cause}); write it to another disk")

    def _flush(self) -> None:
        if self._rows:
            self._file = self._file or self._path.open("wb")
            self._file.write(b"".join(self._rows))
            self._file.flush()
            self._rows.clear()

    def _finish(self) -> None:
        if self._file:
            self._file.close()
        if self._corrected:
            replace_file(self._path, self._corrected)

    def _warn(self, error: Exception) -> None:
        _log.warning("cannot write %s (%s); tracking goes on", self._path, explained(error))
