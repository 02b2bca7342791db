"""Sensors that tell a single camera how many metres a unit of its map is."""

from typing import NamedTuple, Protocol

import numpy as np

from edgevo.calibration.rig import Rangefinder, Rig
from edgevo.jit.arrays import Floats1, Floats2
from edgevo.odometry.tracker import Tracker
from edgevo.records import Frame, Readings

MAX_AGE_S = 0.12
BEAM_SURROUND_RAD = 0.15
FLATNESS = 0.025  # of the distance; points farther from one plane lie on both sides of a step
MIN_PLANE_POINTS = 5
WHEEL_SLIP = 0.02
MIN_WHEEL_PARALLAX_RAD = 0.03
MIN_DEPRESSION = 0.08  # the sine of the angle under the horizon
LANE_HEIGHTS = 2.0  # half the width of the strip ahead that is taken for ground
HEIGHT_SPREAD = 0.04


class Gauging(NamedTuple):
    scale: float  # metres to a unit
    deviation: float  # as a share


class Gauge(Protocol):
    waiting: str

    def follow(self, frame: Frame, twist: Floats1, seconds: float) -> None:
        """Every frame that has a pose."""

    def read(self, tracker: Tracker) -> Gauging | None:
        """At a keyframe."""

    def restart(self) -> None:
        """The map's unit has changed."""


def gauges_of(rig: Rig) -> list[Gauge]:
    gauges: list[Gauge] = []
    if rig.rangefinder:
        gauges.append(RangeGauge(rig.rangefinder))
    if rig.camera_height_m:
        gauges.append(HeightGauge(rig.camera_height_m))
    if rig.wheel_axis is not None:
        gauges.append(WheelGauge(rig.wheel_axis))
    return gauges


def sound_values(readings: Readings | None) -> Floats1:
    return np.zeros(0) if readings is None else np.asarray(readings.values, float)[np.isfinite(readings.values)]


def _known_points(tracker: Tracker) -> tuple[Floats2, Floats1, Floats1]:
    """Rays, nearnesses and their relative deviations, where those are small."""
    tracks = tracker.tracks
    deviations = np.sqrt(tracks["rho_variance"]) / np.maximum(tracks["rho"], 1e-9)
    known = np.flatnonzero(tracks["live"] & (tracks["age"] > 0) & (tracks["misses"] == 0) & (deviations < 0.1))
    return tracks["ray"][known], tracks["nearness"][known], deviations[known]


class RangeGauge:
    """Sets the range against a plane through the points around the beam."""

    waiting = "waiting for scale; the rangefinder must reach textured ground"

    def __init__(self, rangefinder: Rangefinder) -> None:
        self._rangefinder = rangefinder
        self._range_m, self._age_s, self._closing = 0.0, np.inf, 0.0

    def follow(self, frame: Frame, twist: Floats1, seconds: float) -> None:
        self._age_s += seconds
        self._closing = float(twist[:3] @ self._rangefinder.axis)
        if frame.ranges is not None and len(frame.ranges.values) and 0 < frame.ranges.values[-1] < np.inf:
            self._range_m = float(frame.ranges.values[-1])
            self._age_s = 1e-9 * (frame.time_ns - int(frame.ranges.times_ns[-1]))

    def read(self, tracker: Tracker) -> Gauging | None:
        if abs(self._age_s) > MAX_AGE_S:
            return None
        hit = self._rangefinder.origin + self._range_m * self._rangefinder.axis
        rays, nearness, deviations = _known_points(tracker)
        apart = 2 * (1 - rays @ hit / np.linalg.norm(hit))
        nearest = np.argsort(apart)[: 2 * MIN_PLANE_POINTS]
        nearest = nearest[apart[nearest] < (3 * BEAM_SURROUND_RAD) ** 2]
        if len(nearest) < MIN_PLANE_POINTS:
            return None
        # On a plane, nearness is linear in the ray.
        spreads = np.hypot(deviations[nearest], 0.5 * FLATNESS)
        rows = rays[nearest] / (nearness[nearest] * spreads)[:, None]
        covariance = np.linalg.inv(rows.T @ rows + 1e-9 * np.eye(3) / nearness[nearest].mean() ** 2)
        plane = covariance @ (rows.T @ (1 / spreads))
        scale = float(plane @ hit / (1 + plane @ self._rangefinder.axis * self._closing * self._age_s))
        if not scale > 0 or np.abs(rows @ plane - 1 / spreads).max() > 2.5:
            return None
        variance = hit @ covariance @ hit / scale**2 + (self._rangefinder.noise_m / self._range_m) ** 2
        return Gauging(scale, float(np.sqrt(variance + 0.01**2)))

    def restart(self) -> None:
        self._age_s = np.inf


class WheelGauge:
    """Sets the distance that the wheels rolled against the camera's."""

    waiting = "waiting for scale; drive on, with wheel speeds arriving"

    def __init__(self, axis: Floats1) -> None:
        self._axis = axis
        self._speed, self._age_s = 0.0, np.inf
        self.restart()

    def follow(self, frame: Frame, twist: Floats1, seconds: float) -> None:
        self._age_s += seconds
        if len(speeds := sound_values(frame.wheel_speeds)):
            self._speed, self._age_s = float(speeds.mean()), 0.0
        if self._age_s < MAX_AGE_S and seconds < 3 * MAX_AGE_S:
            self._rolled_m += abs(self._speed) * seconds
            self._moved += float(twist[:3] @ self._axis) * seconds * np.sign(self._speed)

    def read(self, tracker: Tracker) -> Gauging | None:
        parallax = self._moved * tracker.nearness
        if parallax < MIN_WHEEL_PARALLAX_RAD:
            return None
        gauging = Gauging(self._rolled_m / self._moved, float(np.hypot(WHEEL_SLIP, 1 / (tracker.focal_px * parallax))))
        self.restart()
        return gauging

    def restart(self) -> None:
        self._rolled_m = self._moved = 0.0


class HeightGauge:
    """Finds the ground among the points ahead. It is level across the image, and the vehicle drives along it."""

    waiting = "waiting for scale; drive on, with textured ground in view"

    def __init__(self, height_m: float) -> None:
        self._height_m = height_m
        self._heading = np.zeros(3)

    def follow(self, frame: Frame, twist: Floats1, seconds: float) -> None:
        self._heading = 0.9 * self._heading + twist[:3] * (1 if twist[:3] @ self._heading >= 0 else -1)

    def read(self, tracker: Tracker) -> Gauging | None:
        forward, downward = self._heading[2], self._heading[1]
        if not abs(forward) > 0:
            return None
        down = np.array([0.0, forward, -downward]) * np.sign(forward) / np.hypot(forward, downward)
        rays, nearness, deviations = _known_points(tracker)
        sines = rays @ down
        ahead = (sines > MIN_DEPRESSION) & (abs(rays[:, 0]) < LANE_HEIGHTS * sines) & (nearness > 0)
        if np.count_nonzero(ahead) < 3:
            return None
        heights = np.log(sines[ahead] / nearness[ahead])
        # Far points suffer most from an error in the ground's slope.
        spreads = np.sqrt(deviations[ahead] ** 2 + HEIGHT_SPREAD**2 / 4 + (0.004 / sines[ahead]) ** 2)
        apart = (heights - heights[:, None]) / spreads
        support = np.exp(-0.25 * apart**2)
        # Things stand on the ground, but nothing lies under it.
        best = np.argmax(support.sum(axis=1) - 0.5 * np.sum(apart > 3, axis=1))
        if support[best].sum() < 2.5:
            return None
        weights = support[best] / spreads**2
        height = np.exp(weights @ heights / weights.sum())
        return Gauging(self._height_m / height, float(np.sqrt(1 / weights.sum() + HEIGHT_SPREAD**2)))

    def restart(self) -> None:
        """The heading has no unit."""
