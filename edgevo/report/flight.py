"""Gathers from a field log what its report shows."""

import json
import math
from array import array
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgevo.errors import InputError
from edgevo.records import State
from edgevo.sinks import log_messages as messages
from edgevo.sources.log_reader import LogReader

MAX_SAMPLES, MAX_EVENTS = 12, 500
STATES = tuple(State)
COLUMNS = ("time_s", "x", "y", "z", "speed", "quality", "track_ms", "total_ms", "state", "resets", "metric", "level")


@dataclass(frozen=True)
class Sample:
    time_s: float
    state: State
    jpeg: bytes
    pixels: NDArray[np.float32]


@dataclass(frozen=True)
class Event:
    time_s: float
    is_warning: bool
    message: str


@dataclass
class Flight:
    """Times count from the first frame in the log."""

    name: str
    written_by: str
    rig: dict[str, Any]
    config: dict[str, Any]
    frames: dict[str, NDArray[np.float64]] = field(default_factory=dict)  # COLUMNS; NaN where there was no pose
    missing_frames: int = 0
    samples: list[Sample] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    event_count: int = 0
    temperatures: list[tuple[float, float]] = field(default_factory=list)
    health: dict[str, Any] = field(default_factory=dict)  # the last


def read_flight(path: Path) -> Flight:
    reader = LogReader(path)
    flight = Flight(reader.parts[0].name, reader.written_by, reader.rig, reader.config)
    rows, samples = array("d"), _SampleSieve()
    start_ns, state, pixels, last_sequence = None, State.STARTING, np.empty((0, 2), np.float32), 0
    for topic, sequence, stamp_ns, data in reader.messages():
        start_ns = stamp_ns if start_ns is None else start_ns
        time_s = (stamp_ns - start_ns) / 1e9
        if topic == messages.ESTIMATE:
            logged = messages.decode_estimate(data)
            rows.extend(_row(time_s, logged))
            state, last_sequence = logged.estimate.state, sequence
        elif topic == messages.TRACKS:
            pixels = messages.decode_tracks(data)
        elif topic == messages.SAMPLE:
            samples.offer(Sample(time_s, state, messages.decode_image(data), pixels))
        elif topic == messages.EVENTS:
            event = json.loads(data)
            flight.event_count += 1
            if len(flight.events) < MAX_EVENTS:
                flight.events.append(Event(time_s, event["level"] >= messages.WARNING, event["message"]))
        elif topic == messages.HEALTH:
            flight.health = json.loads(data)
            if "temperature_c" in flight.health:
                flight.temperatures.append((time_s, flight.health["temperature_c"]))
    if not rows:
        raise InputError(f"{path} was cut off before its first pose; there is nothing to report")
    flight.frames = dict(zip(COLUMNS, np.frombuffer(rows).reshape(-1, len(COLUMNS)).T, strict=True))
    flight.missing_frames = last_sequence + 1 - len(flight.frames["time_s"])
    flight.samples = samples.chosen()
    return flight


def _row(time_s: float, logged: messages.LoggedEstimate) -> tuple[float, ...]:
    estimate = logged.estimate
    position = [math.nan] * 3 if estimate.world_from_camera is None else estimate.world_from_camera[:3, 3].tolist()
    speed = math.nan if estimate.velocity is None else math.hypot(*estimate.velocity.tolist())
    timing = (logged.track_ms, logged.track_ms + logged.prepare_ms)
    status = (STATES.index(estimate.state), estimate.resets, estimate.metric, estimate.level)
    return (time_s, *position, speed, estimate.quality, *timing, *status)


class _SampleSieve:
    """Keeps a few samples spread over a log of any length, and up to half from moments of trouble."""

    def __init__(self) -> None:
        self._spread: list[Sample] = []
        self._trouble: list[Sample] = []
        self._offered, self._stride, self._state = 0, 1, State.STARTING

    def offer(self, sample: Sample) -> None:
        is_new_trouble = sample.state not in (self._state, State.TRACKING)
        self._state = sample.state
        if is_new_trouble and len(self._trouble) < MAX_SAMPLES // 2:
            self._trouble.append(sample)
            return
        if self._offered % self._stride == 0:
            self._spread.append(sample)
        if len(self._spread) > 4 * MAX_SAMPLES:
            self._spread, self._stride = self._spread[::2], 2 * self._stride
        self._offered += 1

    def chosen(self) -> list[Sample]:
        count = min(MAX_SAMPLES - len(self._trouble), len(self._spread))
        spread = [self._spread[round(i)] for i in np.linspace(0, len(self._spread) - 1, count)]
        return sorted(spread + self._trouble, key=lambda sample: sample.time_s)
