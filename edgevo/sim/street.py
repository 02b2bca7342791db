"""A street of any length between buildings, parked cars and poles, and the drive along it."""

from collections.abc import Callable

import numpy as np

from edgevo.sim.motions import sway
from edgevo.sim.path import Array, Course
from edgevo.sim.places import floor
from edgevo.sim.scene import Faces, Scene, Texture, box

CAMERA_HEIGHT_M = 1.65
STEP_M = 0.25
BEHIND_M, AHEAD_M = 100.0, 150.0  # built beyond the ends of the drive
BUS_M, BUS_AHEAD_M, BUS_M_S = (2.5, 12.0, 3.4), 12.5, 5.0
# Ranges of length, depth, height, distance of the near side from the lane, and gap to the next.
_ROWS = (
    ((9, 20), (8, 12), (6, 16), (7, 11), (1, 7)),  # buildings
    ((3.8, 4.8), (1.6, 1.9), (1.2, 1.9), (2.6, 3.2), (3, 25)),  # parked cars
    ((0.25, 0.5), (0.25, 0.5), (4, 7), (5.6, 6.2), (15, 35)),  # poles
)


class Route:
    """A plane curve by arc length, from its heading."""

    def __init__(self, heading: Callable[[Array], Array], length_m: float, closed: bool) -> None:
        self.heading = heading
        self.built_m = (0.0, length_m - 4) if closed else (-BEHIND_M, length_m + AHEAD_M)
        self._lap_m = length_m if closed else np.inf
        self._s = np.arange(-BEHIND_M - 50, length_m + AHEAD_M + 50, STEP_M)
        self._tangents, middles = np.exp(1j * heading(self._s)), np.exp(1j * heading(self._s[1:] - STEP_M / 2))
        self.points = np.append(0, np.cumsum(self._tangents[:-1] + 4 * middles + self._tangents[1:]) * STEP_M / 6)
        self.points -= self.points[np.argmin(np.abs(self._s))]

    def at(self, s: Array) -> np.ndarray:
        """Points as complex numbers."""
        i, x = np.divmod((np.fmod(s, self._lap_m) - self._s[0]) / STEP_M, 1)
        i = i.astype(np.int64)
        chord = self.points[i + 1] - self.points[i]
        first, last = STEP_M * self._tangents[i], STEP_M * self._tangents[i + 1]
        return self.points[i] + x * (first + x * (3 * chord - 2 * first - last + x * (first + last - 2 * chord)))


def open_route(length_m: float, rng: np.random.Generator) -> Route:
    """A turn of 35 to 90 degrees every 100 to 170 m. It always gains ground eastward, so it never crosses itself."""
    turns, heading, at = [], 0.0, rng.uniform(70, 110)
    while at < length_m + AHEAD_M + 300:
        angle = rng.uniform(0.6, np.pi / 2) * rng.choice([-1, 1])
        angle = angle if abs(heading + angle) <= np.pi / 2 else -angle
        turns.append((at, angle))
        heading, at = heading + angle, at + rng.uniform(100, 170)
    return Route(lambda s: sum(a * (1 + np.tanh((s - at) / 16)) / 2 for at, a in turns) + 0 * s, length_m, False)


def circuit(length_m: float, rng: np.random.Generator) -> Route:
    """Four rounded corners. Its second half is its first turned half round, so it closes exactly."""
    stretch, rate = rng.uniform(0.05, 0.15), 2 * np.pi / length_m
    return Route(lambda s: rate * s - np.sin(4 * rate * s) / 4 + stretch * np.sin(2 * rate * s), length_m, True)


def drive(route: Route, speed_m_s: float, rng: np.random.Generator) -> Course:
    """The speed varies by about a tenth, and the body rocks a little on its springs."""
    surge = sway(rng, (0.25,), (14,))
    springs = sway(rng, (0.01, 0.006, 0.008), (1.9, 1.5, 2.3))

    def tour(times: Array) -> Array:
        s = speed_m_s * (times + surge(times)[:, 0] - surge(np.zeros(1))[0, 0])
        points, (bounce, pitch, roll) = route.at(s), np.transpose(springs(times))
        return np.stack([points.real, points.imag, CAMERA_HEIGHT_M + bounce, route.heading(s), pitch, roll], axis=1)

    return tour


def street(route: Route, texture: Texture, rng: np.random.Generator) -> Scene:
    lane = route.points[::8]
    parts = [floor(np.array([lane.real.mean(), lane.imag.mean()]), 2 * len(lane) + 1e4, texture, rng)]
    for side in (1, -1):
        for row in _ROWS:
            s = route.built_m[0]
            while True:
                length, depth, height, setback, gap = rng.uniform(*np.transpose(row))
                if s + length > route.built_m[1]:
                    break
                middle = np.array([s + length / 2])
                s += length + gap
                yaw = route.heading(middle)[0]
                centre = route.at(middle)[0] + 1j * side * (setback + depth / 2) * np.exp(1j * yaw)
                local = (lane - centre) * np.exp(-1j * yaw)
                if not ((abs(local.real) < length / 2 + 2) & (abs(local.imag) < depth / 2 + 0.7 * setback)).any():
                    faces = box((centre.real, centre.imag, height / 2), (length, depth, height), yaw, texture, rng)
                    parts.append(faces[faces["normal"][:, 2] >= 0])
    return Scene.of(parts)


def crossing_bus(world_from_camera: Array, time_s: float, texture: Texture, rng: np.random.Generator) -> Faces:
    """A bus that crosses from the right, and at `time_s` is straight ahead of the given pose."""
    yaw = np.arctan2(world_from_camera[1, 2], world_from_camera[0, 2])
    ahead, velocity = np.array([np.cos(yaw), np.sin(yaw), 0]), BUS_M_S * np.array([-np.sin(yaw), np.cos(yaw), 0])
    centre = world_from_camera[:3, 3] + BUS_AHEAD_M * ahead - velocity * time_s
    faces = box((centre[0], centre[1], BUS_M[2] / 2), BUS_M, yaw, texture, rng)
    faces["velocity"] = velocity
    return faces
