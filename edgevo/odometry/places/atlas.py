"""The places that are kept, in fixed memory."""

from dataclasses import dataclass, field

import numpy as np

from edgevo.jit.arrays import Bytes2, Floats1, Floats2
from edgevo.odometry.places.index import Index
from edgevo.odometry.places.view import View
from edgevo.vision.descriptors import Features

# The columns of a place's points.
PIXEL, BEARING, INVERSE_DISTANCE, SIGMA = slice(0, 2), slice(2, 5), 5, 6
NEWEST_KEPT = 16
FAR = 4.0  # a separation at which two places have nothing to do with each other


@dataclass(eq=False)
class Place:
    image: Bytes2
    features: Features = field(default_factory=Features)
    points: Floats2 = field(default_factory=lambda: np.zeros((0, 7)))


def median(values: Floats1) -> float:
    """NumPy's takes ten times as long on so few."""
    return float(np.sort(values)[len(values) // 2])


def scale_of(similarity: Floats2) -> float:
    return float(similarity[0, :3] @ similarity[0, :3]) ** 0.5


def rigid(similarity: Floats2) -> Floats2:
    pose = similarity.copy()
    pose[:3, :3] /= scale_of(similarity)
    return pose


def inverse(similarity: Floats2) -> Floats2:
    return np.asarray(np.linalg.inv(similarity), np.float64)


def offset(a: Floats2, b: Floats2) -> tuple[float, float]:
    """How far the camera b lies from a, in a's lengths, and the angle between them."""
    scale = scale_of(a)
    shift, cosine = b[:3, 3] - a[:3, 3], 0.5 * np.vdot(a[:3, :3], b[:3, :3]) / (scale * scale_of(b)) - 0.5
    return float(shift @ shift) ** 0.5 / scale, float(np.arccos(min(max(cosine, -1.0), 1.0)))


class Atlas:
    """Arrays have a row for each slot. A pose is a similarity: a place's points stay in the lengths they came in.

    The *separation* of two views is the angle between them plus their distance over that of the scene.
    """

    def __init__(self, capacity: int, view: View) -> None:
        self.places = [Place(image) for image in np.full((capacity, *view.image.shape), 0, np.uint8)]
        self.index = Index(capacity)
        self.map_from_place = np.tile(np.eye(4), (capacity, 1, 1))
        self.serials = np.full(capacity, -1)  # counts the places ever added; -1 in a free slot
        self.worlds = np.full(capacity, -1)  # places of one world are tied together; others only loosely
        self.nearness = np.zeros(capacity)  # the median inverse distance
        self.travel = np.zeros(capacity)  # the separations from place to place, summed
        self.added = 0
        self._separations = np.full((capacity, capacity), np.inf, np.float32)  # to newer places, when those came
        self._nearest = np.full(capacity, np.inf, np.float32)

    def separations(self, map_from_camera: Floats2, world: int) -> Floats1:
        poses = self.map_from_place
        scales = np.sqrt(np.einsum("ij,ij->i", poses[:, 0, :3], poses[:, 0, :3]))
        shifts = poses[:, :3, 3] - map_from_camera[:3, 3]
        cosines = poses[:, :3, 2] @ map_from_camera[:3, 2] / (scales * scale_of(map_from_camera))
        distances = np.sqrt(np.einsum("ij,ij->i", shifts, shifts)) * self.nearness / scales
        return np.where(self.worlds == world, distances + np.sqrt(abs(2.0 - 2.0 * cosines)), np.inf)

    def spare_slot(self, in_use: int | None) -> int:
        """A free one, or else that of the place that a newer one best stands in for."""
        if self.added < len(self.places):
            return self.added
        crowding = np.minimum(self._nearest, FAR) + 1e-9 * self.serials
        if in_use is not None:
            crowding[in_use] = np.inf
        return int(np.where(self.serials < self.added - NEWEST_KEPT, crowding, np.inf).argmin())

    def put(
        self,
        slot: int,
        view: View,
        points: Floats2,
        nearness: float,
        map_from_place: Floats2,
        world: int,
        travel: float,
    ) -> None:
        place = self.places[slot]
        if self.serials[slot] >= 0:
            self.index.remove(slot, place.features)
            bereft = (self._separations[:, slot] == self._nearest) & (self._nearest < FAR)
            self._separations[slot] = self._separations[:, slot] = self._nearest[slot] = np.inf
            self._nearest[bereft] = self._separations[bereft].min(axis=1)
            self.worlds[slot] = -1
        self._separations[:, slot] = separations = self.separations(map_from_place, world)
        np.minimum(self._nearest, separations, out=self._nearest, casting="same_kind")
        place.image[:], place.points = view.image, points
        view.describe(place.features)
        self.index.add(slot, place.features)
        self.map_from_place[slot], self.nearness[slot], self.travel[slot] = map_from_place, nearness, travel
        self.serials[slot], self.worlds[slot] = self.added, world
        self.added += 1
