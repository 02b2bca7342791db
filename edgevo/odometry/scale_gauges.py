"""Sensors that tell a single camera how many metres a unit of its map is."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from edgevo.calibration.rig import Rangefinder, Rig
from edgevo.geometry.lens import Lens
from edgevo.jit import precompile
from edgevo.jit.arrays import Floats1, Floats2
from edgevo.odometry.tracker import Tracker
from edgevo.records import Frame, Readings
from edgevo.vision.ground import score_planes
from edgevo.vision.pyramid import Pyramid

MAX_AGE_S = 0.12
BEAM_SURROUND_RAD = 0.15
FLATNESS = 0.025  # of the distance; points farther from one plane lie on both sides of a step
MIN_PLANE_POINTS = 5
WHEEL_SLIP = 0.02
MIN_PARALLAX_RAD = 0.02
MIN_DEPRESSION_RAD, MAX_DEPRESSION_RAD = 0.1, 0.6  # under the horizon, of the nearest ground that is used
LANE_HEIGHTS = 1.0  # half the width of the strip ahead that is taken for ground
GROUND_FOCAL_PX = 350  # of the pyramid level that it is looked at on
SCENE_HEIGHTS = (1.5, 60.0)  # how many heights away the usual point may be
NEAR_SEARCH, SEARCH_STEP = 0.3, 0.025  # logarithms of height
MAX_MISSES = 3  # then every height is searched
MIN_RISE = 1.0  # in perfectly matching patches
HEIGHT_SPREAD = 0.025  # a road is neither flat nor level


class Gauging(NamedTuple):
    scale: float  # metres to a unit
    deviation: float  # as a share


class Gauge(Protocol):
    waiting: str

    def follow(self, frame: Frame, twist: Floats1, seconds: float) -> None:
        """Every frame that has a pose."""

    def read(self, tracker: Tracker, last_keyframe: Floats2 | None) -> Gauging | None:
        """At every keyframe, with the pose of the one before."""

    def restart(self) -> None:
        """The map's unit has changed."""


def gauges_of(rig: Rig) -> list[Gauge]:
    gauges: list[Gauge] = []
    if rig.rangefinder:
        gauges.append(RangeGauge(rig.rangefinder))
    if rig.camera_height_m:
        gauges.append(HeightGauge(rig.camera_height_m, rig.cameras[0].lens))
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

    def read(self, tracker: Tracker, last_keyframe: Floats2 | None) -> Gauging | None:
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

    def read(self, tracker: Tracker, last_keyframe: Floats2 | None) -> Gauging | None:
        parallax = self._moved * tracker.nearness
        if parallax < MIN_PARALLAX_RAD:
            return None
        gauging = Gauging(self._rolled_m / self._moved, float(np.hypot(WHEEL_SLIP, 1 / (tracker.focal_px * parallax))))
        self.restart()
        return gauging

    def restart(self) -> None:
        self._rolled_m = self._moved = 0.0


class HeightGauge:
    """Finds the ground ahead between two keyframes. It is level across the image, and the vehicle drives along it."""

    waiting = "waiting for scale; drive on, with textured ground in view"

    def __init__(self, height_m: float, lens: Lens) -> None:
        self._height_m, self._level = height_m, max(round(math.log2(lens.fx / GROUND_FOCAL_PX)), 0)
        self._before = Pyramid(lens.width, lens.height).pixels
        lowest = lens.unproject([[lens.cx, lens.height - 1 - (5 << self._level)]])[0]
        self._lowest_rad = math.atan2(lowest[1], lowest[2]) if np.isfinite(lowest).all() else 0.5 * math.pi
        self._misses = MAX_MISSES
        precompile(score_planes)

    def follow(self, frame: Frame, twist: Floats1, seconds: float) -> None:
        """Only keyframes count."""

    def read(self, tracker: Tracker, last_keyframe: Floats2 | None) -> Gauging | None:
        gauging = None if last_keyframe is None else self._search(tracker, np.linalg.inv(last_keyframe) @ tracker.pose)
        self._misses = 0 if gauging and abs(math.log(gauging.scale)) < 0.5 * NEAR_SEARCH else self._misses + 1
        self._before[:] = tracker.before.pixels
        return gauging

    def restart(self) -> None:
        self._misses = MAX_MISSES

    def _search(self, tracker: Tracker, before_from_now: Floats2) -> Gauging | None:
        heading = before_from_now[:3, 3] @ before_from_now[:3, :3]
        if np.linalg.norm(heading) * tracker.nearness < MIN_PARALLAX_RAD or abs(heading[2]) < abs(heading[0]):
            return None
        horizon_rad = math.atan(heading[1] / heading[2])
        steepest_rad = min(self._lowest_rad - horizon_rad, MAX_DEPRESSION_RAD)
        if steepest_rad < MIN_DEPRESSION_RAD:
            return None
        under, aside = np.meshgrid(steepest_rad * np.linspace(0.55, 1, 5), np.linspace(-LANE_HEIGHTS, LANE_HEIGHTS, 9))
        rays = np.stack([aside * np.sin(under), np.sin(under + horizon_rad), np.cos(under + horizon_rad)], axis=-1)
        rays = (rays / np.linalg.norm(rays, axis=-1, keepdims=True)).reshape(-1, 3)
        if self._misses < MAX_MISSES:
            logarithms = np.arange(-NEAR_SEARCH, NEAR_SEARCH, SEARCH_STEP) - math.log(self._height_m)
        else:
            logarithms = np.arange(math.log(SCENE_HEIGHTS[0]), math.log(SCENE_HEIGHTS[1]), SEARCH_STEP)
            logarithms += math.log(tracker.nearness)
        images, scores = (self._before, tracker.before.pixels, tracker.before.layout), np.zeros(len(logarithms))
        normal = 0.0, math.cos(horizon_rad), -math.sin(horizon_rad)
        score_planes(*images, self._level, tracker.lens, before_from_now, normal, rays, np.exp(logarithms), scores)
        best = int(scores.argmax())
        rise = scores[best] - np.percentile(scores, 25)
        if not 0 < best < len(scores) - 1 or rise < max(MIN_RISE, 0.3 * scores[best]):
            return None
        lower, peak, higher = scores[best - 1 : best + 2]
        logarithm = logarithms[best] + 0.5 * SEARCH_STEP * (higher - lower) / (2 * peak - lower - higher + 1e-9)
        width = SEARCH_STEP * np.count_nonzero(scores > peak - 0.5 * rise)
        return Gauging(self._height_m * math.exp(logarithm), math.hypot(HEIGHT_SPREAD, 0.25 * width / math.sqrt(rise)))
