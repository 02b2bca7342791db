"""Where is this view? Candidates from the index, a pose from matched corners, proof from patches, and a rival's veto.

The searches are generators that pause after each costly step, so that a caller can spread them over frames.
"""

from collections.abc import Generator, Iterable
from dataclasses import dataclass

import numpy as np

from edgevo.geometry import pnp
from edgevo.geometry.checks import DegenerateError
from edgevo.geometry.lens import Lens
from edgevo.geometry.projection import unproject_all
from edgevo.geometry.refinement import step_pose
from edgevo.jit.arrays import Flags1, Floats1, Floats2
from edgevo.odometry.places import verification
from edgevo.odometry.places.atlas import Atlas
from edgevo.odometry.places.similarity import inverse, offset, rigid
from edgevo.odometry.places.verification import CHI_SQUARE, CORRELATION, NEARNESS, OUT_OF_VIEW
from edgevo.odometry.places.view import View
from edgevo.vision import matching
from edgevo.vision.descriptors import Features

MIN_MATCHES, MIN_CORNER_INLIERS = 10, 8
CORNER_ERROR_PX, RANSAC_ROUNDS = 3.0, 64
GUIDE_RADIUS_RAD, RIVAL_RADIUS_PX = 0.12, 8.0
MIN_POINTS, MIN_SHARE = 20, 0.65  # of the points that should be in view
MAX_CHI_SQUARE = 9.0
MAX_SIGMA = 0.02  # of the pose, as a separation
RIVAL_PLACES, RIVAL_SHARE = 3, 0.7
SAME_POSE = 0.05  # a separation that measurement alone can explain
# By degrees of freedom: the most that the odometry drifts in position and in angle, as shares of its travel.
MAX_DRIFT = {7: (0.12, 0.02), 6: (0.05, 0.02), 4: (0.05, 0.01)}

_ABOVE_DIAGONAL = np.triu(np.ones((6, 6)), 1)

KERNELS = (*matching.KERNELS, *verification.KERNELS, *pnp.KERNELS, unproject_all)


@dataclass(frozen=True, eq=False)
class Sighting:
    """A place seen from a camera. Lengths are the place's."""

    slot: int
    place_from_camera: Floats2
    covariance: Floats2  # of a translation, then a rotation, in the camera's axes
    pixels: Floats2  # of the place's points that were found
    inverse_distances: Floats1
    share: float


Search = Generator[None, None, Sighting | None]


def finished(search: Search) -> Sighting | None:
    while True:
        try:
            next(search)
        except StopIteration as end:
            return end.value


class Recogniser:
    def __init__(self, lens: Lens, freedom: int, atlas: Atlas) -> None:
        self._lens, self._focal_px = lens.packed(), 0.5 * (lens.fx + lens.fy)
        self._drift, self._atlas = MAX_DRIFT[freedom], atlas

    def alike(self, features: Features, eligible: Flags1) -> list[int]:
        """The places that look most like this, best first."""
        likeness = self._atlas.index.likeness(features) * eligible
        return [
            slot for slot in np.argsort(-likeness, kind="stable")[: RIVAL_PLACES + 1].tolist() if likeness[slot] > 0
        ]

    def sight(
        self, slot: int, view: View, features: Features, guess: Floats2 | None, rival: bool = False
    ) -> Sighting | None:
        """`guess` is a `map_from_camera` near which to look, or for a `rival` away from which."""
        place = self._atlas.places[slot]
        if (rays := place.rays) is None:
            rays = place.rays = np.empty((place.features.count, 5))
            verification.borrow_depths(self._lens, place.features.pixels, place.points, rays)
        if guess is None:
            pairs = matching.match(place.features, features)
        else:
            gates, guessed = (
                np.empty((len(rays), 4)),
                inverse(rigid(inverse(self._atlas.map_from_place[slot]) @ guess)),
            )
            verification.expect(self._lens, guessed, rays, gates)
            if rival:  # repeating texture is what fails the ratio test
                pairs = matching.match(place.features, features, gates, -RIVAL_RADIUS_PX, max_ratio=1.0)
            else:
                pairs = matching.match(place.features, features, gates, GUIDE_RADIUS_RAD * self._focal_px)
        if len(pairs) < MIN_MATCHES:
            return None
        rays, bearings = rays[pairs[:, 0]], np.empty((len(pairs), 3))
        unproject_all(self._lens, features.pixels.T[pairs[:, 1]].astype(np.float64, order="C"), bearings)
        points = rays[:, :3] / np.maximum(rays[:, 3:4], 0.01 * self._atlas.nearness[slot])
        try:
            rough = pnp.absolute_pose(bearings, points, CORNER_ERROR_PX / self._focal_px, max_iterations=RANSAC_ROUNDS)
        except DegenerateError:
            return None
        if np.count_nonzero(rough.inliers) < MIN_CORNER_INLIERS:
            return None
        return self.verify(slot, view, rough.camera_from_world.copy())

    def verify(self, slot: int, view: View, camera_from_place: Floats2) -> Sighting | None:
        place, pyramid = self._atlas.places[slot], view.pyramid
        seen = np.zeros((len(place.points), 8))
        for softnesses in ((8.0, 4.0, 2.0), (2.0, 2.0)):
            verification.seek_points(
                self._lens, camera_from_place, place.image, place.points, pyramid.pixels, pyramid.layout, seen
            )
            for softness in softnesses:
                system = np.zeros((7, 7))
                verification.linearise_points(self._lens, camera_from_place, place.points, seen, softness, system)
                if not step_pose(system, 0.0, camera_from_place):
                    return None
            found = seen[:, CHI_SQUARE] < MAX_CHI_SQUARE
            if (count := np.count_nonzero(found)) < MIN_POINTS // 2:
                return None
            seen[~found, CORRELATION] = np.minimum(seen[~found, CORRELATION], 0.0)
        share = count / np.count_nonzero(seen[:, CORRELATION] > OUT_OF_VIEW)
        if count < MIN_POINTS or share < MIN_SHARE:
            return None
        covariance = np.asarray(np.linalg.inv(system[:6, :6] + system[:6, :6].T * _ABOVE_DIAGONAL), np.float64)
        variances = covariance.diagonal()
        if not variances[:3].sum() * self._atlas.nearness[slot] ** 2 + variances[3:].sum() < MAX_SIGMA**2:
            return None
        seen = seen[found]
        return Sighting(slot, inverse(camera_from_place), covariance, seen[:, :2], seen[:, NEARNESS], share)

    def map_from_camera(self, sighting: Sighting) -> Floats2:
        return self._atlas.map_from_place[sighting.slot] @ sighting.place_from_camera

    def could_be_drift(self, sighting: Sighting, map_from_camera: Floats2, travel: float) -> bool:
        """Could that much travel have carried the odometry from the sighting's pose to this one?"""
        distance, angle = offset(self.map_from_camera(sighting), map_from_camera)
        position_drift, angle_drift = self._drift
        separation = distance * self._atlas.nearness[sighting.slot]
        return separation < SAME_POSE + position_drift * travel and angle < SAME_POSE + angle_drift * travel

    def unrivalled(
        self, best: Sighting, view: View, features: Features, alike: Iterable[int], travel: Floats1
    ) -> Search:
        """`best`, unless the view fits as well somewhere else: elsewhere in its place, or in the places `alike`."""
        atlas, pose = self._atlas, self.map_from_camera(best)
        others = [slot for slot in alike if slot != best.slot and atlas.worlds[slot] == atlas.worlds[best.slot]]
        for slot in [best.slot, *others[:RIVAL_PLACES]]:
            yield
            rival = self.sight(slot, view, features, pose, rival=True)
            if rival and rival.share > RIVAL_SHARE * best.share and not self.could_be_drift(rival, pose, travel[slot]):
                return None
        return best
