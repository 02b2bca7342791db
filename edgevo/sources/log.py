"""A field log as a source: the very frames that the odometry saw."""

import dataclasses
import itertools
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from edgevo.calibration.rig_file import rig_from_dict
from edgevo.config.odometry import OdometryConfig
from edgevo.config.sections import filled
from edgevo.errors import InputError
from edgevo.records import Frame
from edgevo.sinks import log_messages as messages
from edgevo.sources.log_reader import LogReader, is_log

__all__ = ["LogSource", "is_log"]

_log = logging.getLogger(__name__)


class LogSource:
    live = False

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._reader = LogReader(Path(path))
        if self._reader.config.get("log", {}).get("images") != "all":
            raise InputError(
                f'{path} was logged without its images, so it cannot be replayed; set images = "all" under [log] '
                "for the next run. `edgevo report` reads this one"
            )
        self.rig = rig_from_dict(self._reader.rig)
        self.frame_count = self._reader.frame_count()
        self.odometry_config = filled(OdometryConfig(), self._reader.config.get("odometry", {}), "odometry")

    def __iter__(self) -> Iterator[Frame]:
        expected, exact = 0, True
        for sequence, group in itertools.groupby(self._reader.messages(), lambda message: message.sequence):
            frame = _assembled({message.topic: message.data for message in group})
            if frame is None:
                continue
            if sequence != expected and exact:
                exact = False
                _log.warning("the log lacks frame %d, so from there on the poses differ from those flown", expected)
            expected = sequence + 1
            yield frame

    def close(self) -> None:
        """Files are open only while frames are being read."""


def _assembled(found: dict[str, bytes]) -> Frame | None:
    if messages.FRAME not in found:
        return None
    frame, image_count, has_depth = messages.decode_frame(found[messages.FRAME])
    topics = [*messages.IMAGES[:image_count], *[messages.DEPTH] * has_depth]
    if not all(topic in found for topic in topics):
        return None
    files = [np.frombuffer(messages.decode_image(found[topic]), np.uint8) for topic in topics]
    images: list[Any] = [cv2.imdecode(file, cv2.IMREAD_UNCHANGED) for file in files]
    return dataclasses.replace(frame, images=tuple(images[:image_count]), depth=images[-1] if has_depth else None)
