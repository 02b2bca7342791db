"""Random views with a known answer."""

import numpy as np
from scipy.spatial.transform import Rotation

from tests.oracles import pose

PIXEL = 1 / 400  # in radians
CAMERA = np.array([[400.0, 0, 320], [0, 400, 240], [0, 0, 1]])


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def moved(b_from_a, points):
    return points @ b_from_a[:3, :3].T + b_from_a[:3, 3]


def pixels_of(points):
    return (points / points[:, 2:]) @ CAMERA[:2].T


def random_pose(rng, distance=0.5, angle=0.2):
    return pose(distance * unit(rng.normal(size=3)), angle * unit(rng.normal(size=3)))


def cloud(rng, count=160, kind="room"):
    """Points before a camera: a "room" in depth, a tilted "floor", or "around" it, as for a fisheye."""
    if kind == "around":
        return unit(rng.normal(size=(count, 3))) * rng.uniform(2, 8, (count, 1))
    rays = np.column_stack([rng.uniform(-0.7, 0.7, count), rng.uniform(-0.5, 0.5, count), np.ones(count)])
    if kind == "floor":
        return rays * 3 / (rays @ [*rng.uniform(-0.3, 0.3, 2), 1])[:, None]
    return rays * rng.uniform(2, 8, (count, 1))


def observe(rng, points, noise_px=0.0, outliers=0.0):
    """Bearings. The first share `outliers` of them are swapped among themselves."""
    bearings = unit(unit(points) + rng.normal(0, noise_px * PIXEL, points.shape))
    wrong = int(outliers * len(points))
    bearings[:wrong] = np.roll(bearings[:wrong], 1, axis=0)
    return bearings


def views(seed, kind="room", count=160, noise_px=0.3, outliers=0.0, b_from_a=None):
    """Bearings in a, bearings in b, and b_from_a."""
    rng = np.random.default_rng(seed)
    points, b_from_a = cloud(rng, count, kind), random_pose(rng) if b_from_a is None else b_from_a
    return observe(rng, points, noise_px), observe(rng, moved(b_from_a, points), noise_px, outliers), b_from_a


def sightings(seed, kind="room", count=160, noise_px=0.3, outliers=0.0):
    """Bearings, points in the world, and camera_from_world."""
    rng = np.random.default_rng(seed)
    points, camera_from_world = cloud(rng, count, kind), random_pose(rng, 5, rng.uniform(0, np.pi))
    return observe(rng, points, noise_px, outliers), moved(np.linalg.inv(camera_from_world), points), camera_from_world


def essential_of(b_from_a):
    return np.cross(b_from_a[:3, 3], b_from_a[:3, :3].T).T


def rotation_error_deg(one, other):
    return np.degrees(Rotation.from_matrix(one[:3, :3].T @ other[:3, :3]).magnitude())


def direction_error_deg(one, other):
    return np.degrees(np.arccos(min(unit(one[:3, 3]) @ unit(other[:3, 3]), 1)))


def distance_up_to_scale(matrices, reference):
    """From `reference` to the nearest of `matrices`, all at unit norm and of either sign."""
    rows, target = unit(np.reshape(matrices, (-1, 9))), unit(np.ravel(reference))
    return min(np.linalg.norm(rows - target, axis=1).min(), np.linalg.norm(rows + target, axis=1).min())
