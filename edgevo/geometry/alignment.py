"""The transform between two sets of matched 3D points (Arun et al. 1987; with scale, Umeyama 1991)."""

import numpy as np
from numpy.typing import ArrayLike

from edgevo.errors import InputError
from edgevo.geometry.checks import Array, DegenerateError, Indices, Mask, require_points, shaped
from edgevo.geometry.consensus import Consensus, Problem, ransac, require_agreement


def align_points(
    points_a: ArrayLike, points_b: ArrayLike, *, scale: bool = False, weights: ArrayLike | None = None
) -> Array:
    """The 4x4 `b_from_a` with the least sum of squared distances. With `scale`, its 3x3 is scale times rotation."""
    a, b, checked_weights = _checked(points_a, points_b, weights, gaps=False)
    return _align_one(a, b, checked_weights, scale)


def find_alignment(
    points_a: ArrayLike,
    points_b: ArrayLike,
    threshold: float,
    *,
    scale: bool = False,
    weights: ArrayLike | None = None,
    seed: int = 0,
    max_iterations: int = 500,
) -> Consensus:
    """RANSAC over `align_points`. The model is `b_from_a`; an inlier has weight * distance² under threshold²."""
    a, b, w = _checked(points_a, points_b, weights, gaps=True)
    usable = np.isfinite(a + b).all(axis=1) & (w > 0)

    def solve(samples: Indices) -> Array:
        samples = samples[usable[samples].all(axis=1)]
        transforms, determined = least_squares_transforms(a[samples], b[samples], w[samples], scale)
        return transforms[determined]

    def squared_errors(transforms: Array) -> Array:
        offsets = transforms[:, :3, :3] @ a.T + transforms[:, :3, 3:] - b.T
        return np.where(usable, w * np.einsum("mij,mij->mj", offsets, offsets), np.nan)

    def refit(_: Array, inliers: Mask) -> Array:
        return _align_one(a[inliers], b[inliers], w[inliers], scale)

    found = ransac(
        Problem(len(a), 3, threshold, solve, squared_errors, refit), seed=seed, max_iterations=max_iterations
    )
    require_agreement(found, 4, 0.05)
    return found


def nearest_rotation(matrices: Array) -> Array:
    """For each 3x3, the rotation R that makes trace(R.T @ matrix) largest."""
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def least_squares_transforms(a: Array, b: Array, weights: Array, scale: bool) -> tuple[Array, Mask]:
    """For each of m sets (m, n, 3), a best `b_from_a`, and whether it is the only best one."""
    shares = (weights / weights.sum(axis=1, keepdims=True))[..., None]
    centre_a, centre_b = (shares * a).sum(axis=1, keepdims=True), (shares * b).sum(axis=1, keepdims=True)
    a, b = a - a[:, :1], b - b[:, :1]  # so that points that coincide leave no rounding to align
    a, b = a - (shares * a).sum(axis=1, keepdims=True), b - (shares * b).sum(axis=1, keepdims=True)
    covariance = (shares * b).transpose(0, 2, 1) @ a
    linear, singular = nearest_rotation(covariance), np.linalg.svd(covariance, compute_uv=False)
    if scale:
        spread = np.maximum((shares * a * a).sum(axis=(1, 2)), 1e-300)
        linear *= ((linear * covariance).sum(axis=(1, 2)) / spread)[:, None, None]
    transforms = np.tile(np.eye(4), (len(a), 1, 1))
    transforms[:, :3, :3] = linear
    transforms[:, :3, 3] = (centre_b - centre_a @ linear.transpose(0, 2, 1))[:, 0]
    return transforms, singular[:, 1] > 1e-12 * singular[:, 0]


def _align_one(a: Array, b: Array, weights: Array, scale: bool) -> Array:
    require_points(np.count_nonzero(weights), 3)
    transforms, determined = least_squares_transforms(a[None], b[None], weights[None], scale)
    if not determined[0]:
        raise DegenerateError("the points lie on a line, which leaves the rotation about it open")
    return transforms[0]


def _checked(
    points_a: ArrayLike, points_b: ArrayLike, weights: ArrayLike | None, gaps: bool
) -> tuple[Array, Array, Array]:
    a = shaped(points_a, (None, 3), "points_a", gaps=gaps)
    w = np.ones(len(a)) if weights is None else shaped(weights, (len(a),), "weights", gaps=gaps)
    if (w < 0).any():
        raise InputError("weights must not be negative")
    return a, shaped(points_b, (len(a), 3), "points_b", gaps=gaps), w
