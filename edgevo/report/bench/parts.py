"""Each public part beside OpenCV's, on the same input."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from time import thread_time
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from edgevo.geometry import absolute_pose, find_homography, relative_pose
from edgevo.jit.arrays import Floats2
from edgevo.vision import detect_corners, track_points
from edgevo.vision.pyramid import Pyramid

POINTS, FAST_THRESHOLD = 200, 20
FOCAL_PX, NOISE_PX, THRESHOLD_PX, WRONG_SHARE, CONFIDENCE = 458.0, 0.5, 2.0, 0.25, 0.999

LK = f"LK, {POINTS} corners"

Grey = NDArray[np.uint8]
Call = Callable[[], Any]


@dataclass(frozen=True)
class Contest:
    name: str
    ours: Call
    opencv: Call

    def seconds(self) -> tuple[float, float]:
        """The best of a few calls of each."""
        return _best_s(self.ours), _best_s(self.opencv)


def _best_s(call: Call) -> float:
    spent = []
    for _ in range(3):
        start = thread_time()
        call()
        spent.append(thread_time() - start)
    return min(spent)


def lucas_kanade(before: Grey, after: Grey) -> Contest:
    """With both pyramids. OpenCV's side is the unit of cost; edgevo's also tracks back to check."""
    corners = cv2.goodFeaturesToTrack(before, POINTS, 0.001, 10)
    pixels = corners.reshape(-1, 2).astype(float)
    return Contest(
        LK,
        lambda: track_points(before, after, pixels),
        lambda: cv2.calcOpticalFlowPyrLK(before, after, corners, corners.copy(), winSize=(21, 21), maxLevel=3),
    )


def on_images(before: Grey, after: Grey) -> Iterator[Contest]:
    pyramid = Pyramid(before.shape[1], before.shape[0])
    levels = [pyramid[level] for level in range(1, len(pyramid))]

    def halve() -> None:
        for larger, smaller in zip([before, *levels], levels, strict=False):
            cv2.pyrDown(larger, smaller, smaller.shape[::-1])

    yield Contest("pyramid", lambda: pyramid.build(before), halve)
    fast = cv2.FastFeatureDetector.create(FAST_THRESHOLD)
    yield Contest(
        "FAST, whole image",
        lambda: detect_corners(before, before.size, threshold=FAST_THRESHOLD, spacing_px=0),
        lambda: fast.detect(before),
    )
    yield lucas_kanade(before, after)


def on_matches(seed: int) -> Iterator[Contest]:
    """Points in a room or on a wall, seen twice with noise; a quarter of the matches are wrong."""
    rng, threshold, eye = np.random.default_rng(seed), THRESHOLD_PX / FOCAL_PX, np.eye(3)
    turn, shift = cv2.Rodrigues(rng.normal(0, 0.05, 3))[0], rng.normal((0.5, 0, 0), 0.1)
    rays = np.column_stack([rng.uniform(-0.6, 0.6, (POINTS, 2)), np.ones(POINTS)])
    room, wall = rays * rng.uniform(2, 8, (POINTS, 1)), rays * 4

    def seen(points: Floats2) -> tuple[Floats2, Floats2]:
        """As bearings, and on the plane z = 1."""
        moved = points @ turn.T + shift
        flat = moved[:, :2] / moved[:, 2:] + rng.normal(0, NOISE_PX / FOCAL_PX, (POINTS, 2))
        wrong = rng.random(POINTS) < WRONG_SHARE
        flat[wrong] = rng.uniform(-0.6, 0.6, flat[wrong].shape)
        return np.column_stack([flat, np.ones(POINTS)]), flat

    (room_rays, room_flat), (wall_rays, wall_flat), first = seen(room), seen(wall), rays[:, :2].copy()

    def essential() -> Any:
        matrix, inliers = cv2.findEssentialMat(first, room_flat, eye, cv2.RANSAC, CONFIDENCE, threshold)
        return cv2.recoverPose(matrix[:3], first, room_flat, eye, mask=inliers)

    yield Contest(
        "PnP RANSAC",
        lambda: absolute_pose(room_rays, room, threshold),
        lambda: cv2.solvePnPRansac(
            room, room_flat, eye, np.zeros(4), reprojectionError=threshold, flags=cv2.SOLVEPNP_P3P
        ),
    )
    yield Contest("five-point RANSAC", lambda: relative_pose(rays, room_rays, threshold), essential)
    yield Contest(
        "homography RANSAC",
        lambda: find_homography(rays, wall_rays, threshold),
        lambda: cv2.findHomography(first, wall_flat, cv2.RANSAC, threshold),
    )
