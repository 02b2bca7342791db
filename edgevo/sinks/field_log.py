"""The field log. The tracking thread only queues references; another thread encodes and writes them."""

import json
import logging
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from edgevo.config.log import LogConfig
from edgevo.records import Estimate, Frame
from edgevo.sinks import log_messages as messages
from edgevo.sinks.background import Background
from edgevo.sinks.files import explained
from edgevo.sinks.log_folder import LogFolder
from edgevo.sinks.thumbnail import thumbnail_jpeg

POSE_PERIOD_NS = 200_000_000  # /pose is for drawing; /estimate has every frame
SAMPLE_PERIOD_NS, SAMPLE_AFTER_CHANGE_NS = 5_000_000_000, 1_000_000_000
SAMPLE_WIDTH = 480
HEALTH_PERIOD_S = 1.0
QUEUE_BYTES = 24_000_000
IMAGE_FILL = 0.5  # of the queue: a slow disk loses images first
_QUEUED_RECORD_BYTES = 4000
_log = logging.getLogger(__name__)


class FieldLog:
    """Call `add_frame` before tracking, so that a frame that crashes the odometry is kept, and `add_estimate` after."""

    def __init__(
        self,
        folder: Path,
        config: LogConfig,
        metadata: dict[str, str],
        health: Callable[[], dict[str, Any]],
        patient: bool,
    ) -> None:
        self._folder, self._images, self._health = folder, config.images, health
        self._files = LogFolder(folder, config.quota_mb * 10**6, metadata)
        self._events: deque[tuple[int, bool, str]] = deque(maxlen=200)
        self._frames = 0
        self._sampled: Estimate | None = None
        # These belong to the writing thread.
        self._sequence, self._stamp_ns = -1, 0
        self._pose_stamp_ns = -POSE_PERIOD_NS
        self._health_due_s = 0.0
        self._dropped_told = False
        self._queue: Background[tuple[Any, ...]] = Background(
            self._write, self._flush, self._finish, self._fail, QUEUE_BYTES, patient
        )

    def add_frame(self, frame: Frame) -> None:
        self._queue.put((self._write_frame, self._frames, messages.without_images(frame)), _QUEUED_RECORD_BYTES)
        if self._images == "all":
            size = sum(image.nbytes for image in (*frame.images, frame.depth) if image is not None)
            self._queue.put((self._write_images, self._frames, frame), size, IMAGE_FILL)
        self._frames += 1

    def add_estimate(
        self,
        frame: Frame,
        estimate: Estimate,
        track_ms: float,
        prepare_ms: float,
        tracked_pixels: Callable[[], NDArray[np.float64]],
    ) -> None:
        sequence = self._frames - 1
        self._queue.put((self._write_estimate, sequence, (estimate, track_ms, prepare_ms)), _QUEUED_RECORD_BYTES)
        if self._images != "none" and self._wants_sample(estimate):
            self._sampled = estimate
            sample = (frame.images[0], np.array(tracked_pixels()))
            self._queue.put((self._write_sample, sequence, sample), frame.images[0].nbytes, IMAGE_FILL)

    def add_event(self, is_warning: bool, message: str) -> None:
        """Any thread may call this."""
        self._events.append((self._frames - 1, is_warning, message))

    def close(self) -> None:
        if not self._queue.close() and not self._queue.error:
            _log.warning("the disk under %s has stalled; the end of the log is lost", self._folder)

    def outcome(self) -> str:
        """Where the log is and what it lacks, for the closing summary."""
        text = str(self._files.first_path or "nothing written")
        if self._queue.error:
            return f"{text}, stopped early ({explained(self._queue.error)})"
        return f"{text}, less {self._queue.dropped} records (the disk was too slow)" if self._queue.dropped else text

    def _wants_sample(self, estimate: Estimate) -> bool:
        if self._sampled is None:
            return True
        period_ns = SAMPLE_PERIOD_NS if estimate.state is self._sampled.state else SAMPLE_AFTER_CHANGE_NS
        return abs(estimate.time_ns - self._sampled.time_ns) >= period_ns

    def _write(self, item: tuple[Any, ...]) -> None:
        write, sequence, content = item
        if write == self._write_frame or sequence == self._sequence:  # else its frame was dropped
            write(sequence, content)

    def _write_frame(self, sequence: int, frame: tuple[Any, ...]) -> None:
        if self._events and self._sequence >= 0:
            self._write_events()
        self._sequence, self._stamp_ns = sequence, max(int(frame[0]), 0)  # MCAP's times have no sign
        self._files.start_frame(self._stamp_ns)
        self._files.add(messages.FRAME, self._stamp_ns, sequence, messages.encode_frame(*frame))

    def _write_images(self, sequence: int, frame: Frame) -> None:
        for topic, image in (*zip(messages.IMAGES, frame.images, strict=False), (messages.DEPTH, frame.depth)):
            if image is not None:
                png = cv2.imencode(".png", image)[1].tobytes()
                self._files.add(topic, self._stamp_ns, sequence, messages.encode_image(self._stamp_ns, "png", png))

    def _write_estimate(self, sequence: int, timed: tuple[Estimate, float, float]) -> None:
        stamp_ns, pose = self._stamp_ns, timed[0].world_from_camera
        self._files.add(messages.ESTIMATE, stamp_ns, sequence, messages.encode_estimate(*timed))
        if pose is not None and abs(stamp_ns - self._pose_stamp_ns) >= POSE_PERIOD_NS:
            self._pose_stamp_ns = stamp_ns
            self._files.add(messages.POSE, stamp_ns, sequence, messages.encode_pose(stamp_ns, pose))

    def _write_sample(self, sequence: int, sample: tuple[NDArray[np.uint8], NDArray[np.float64]]) -> None:
        jpeg = thumbnail_jpeg(sample[0], SAMPLE_WIDTH)
        self._files.add(messages.TRACKS, self._stamp_ns, sequence, messages.encode_tracks(sample[1]))
        self._files.add(messages.SAMPLE, self._stamp_ns, sequence, messages.encode_image(self._stamp_ns, "jpeg", jpeg))

    def _write_events(self, everything: bool = False) -> None:
        while self._events and (everything or self._events[0][0] <= self._sequence):
            event = messages.encode_event(self._stamp_ns, *self._events.popleft()[1:])
            self._files.add(messages.EVENTS, self._stamp_ns, self._sequence, event)

    def _write_health(self) -> None:
        self._health_due_s = time.monotonic() + HEALTH_PERIOD_S
        health = {"frames": self._frames, "log_dropped": self._queue.dropped, **self._health()}
        self._files.add(messages.HEALTH, self._stamp_ns, self._sequence, json.dumps(health, default=str).encode())

    def _flush(self) -> None:
        if self._sequence < 0:
            return
        if self._queue.dropped and not self._dropped_told:
            self._dropped_told = True
            _log.warning("the log cannot keep up and is dropping records; use a faster disk or fewer images")
        self._write_events()
        if time.monotonic() >= self._health_due_s:
            self._write_health()
        self._files.sync()

    def _finish(self) -> None:
        if self._sequence >= 0:
            self._write_events(everything=True)
            self._write_health()
        self._files.close()

    def _fail(self, error: Exception) -> None:
        self._files.abandon()
        _log.warning("logging into %s has stopped (%s); tracking goes on", self._folder, explained(error))
