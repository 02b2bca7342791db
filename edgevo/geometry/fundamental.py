"""The fundamental matrix F of two uncalibrated views, and its calibrated kin by the same linear method.

With pixels p = (x, y, 1), p_b @ F @ p_a = 0. Matrices come with unit norm and either sign.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from edgevo.geometry.checks import Array, DegenerateError, Indices, Mask, bearing_pairs, require_points, shaped
from edgevo.geometry.consensus import Consensus, Problem, ransac, require_agreement
from edgevo.geometry.homography import find_homography
from edgevo.geometry.linear_fit import solve_eight_point

_PLANAR_SHARE = 0.9
_KNOTS = np.array([-1.5, -0.5, 0.5, 1.5])
_CUBIC_FROM_KNOTS = np.linalg.inv(np.vander(_KNOTS))


class PlanarError(DegenerateError):
    def __str__(self) -> str:
        return "the points do not fix the epipolar geometry: they lie on a plane, or the camera only turned"


def find_fundamental(
    pixels_a: ArrayLike, pixels_b: ArrayLike, threshold_px: float, *, seed: int = 0, max_iterations: int = 1000
) -> Consensus:
    """RANSAC over seven-point samples with eight-point refits, on Sampson's distance. The model is F."""
    a, b = _homogeneous_pairs(pixels_a, pixels_b, None, gaps=True)
    usable = ~np.isnan((a + b).sum(axis=1))
    require_points(np.count_nonzero(usable), 8)
    rows, normalise_a, normalise_b = _constraints(a, b, usable)

    def solve(samples: Indices) -> Array:
        return _unit(normalise_b.T @ _seven_point(rows[samples[usable[samples].all(axis=1)]]) @ normalise_a)

    def squared_errors(matrices: Array) -> Array:
        lines_b, lines_a = a @ matrices.transpose(0, 2, 1), b @ matrices
        gradients = (lines_a[..., :2] ** 2 + lines_b[..., :2] ** 2).sum(axis=2)
        return (lines_b * b).sum(axis=2) ** 2 / (gradients + 1e-300)

    def refit(_: Array, inliers: Mask) -> Array:
        return eight_point(a, b, inliers)

    problem = Problem(len(a), 7, threshold_px, solve, squared_errors, refit)
    found = ransac(problem, seed=seed, max_iterations=max_iterations)
    require_agreement(found, 10, 0.15)
    _require_depth(a[found.inliers], b[found.inliers], threshold_px)
    return found


def fundamental_seven_point(pixels_a: ArrayLike, pixels_b: ArrayLike) -> Array:
    """The one or three matrices (m, 3, 3) through exactly seven pairs of pixels."""
    rows, normalise_a, normalise_b = _constraints(*_homogeneous_pairs(pixels_a, pixels_b, 7))
    matrices = _seven_point(rows[None])
    if not len(matrices):
        raise PlanarError
    return _unit(normalise_b.T @ matrices @ normalise_a)


def fundamental_eight_point(pixels_a: ArrayLike, pixels_b: ArrayLike) -> Array:
    """The normalised least-squares fit of rank 2 to eight or more pairs of pixels."""
    return eight_point(*_homogeneous_pairs(pixels_a, pixels_b, None))


def essential_eight_point(bearings_a: ArrayLike, bearings_b: ArrayLike) -> Array:
    """The normalised least-squares fit to eight or more pairs of bearings, with singular values 1, 1, 0."""
    left, _, right = np.linalg.svd(eight_point(*bearing_pairs(bearings_a, bearings_b, 8)))
    return left[:, :2] @ right[:2]


def eight_point(a: Array, b: Array, kept: Mask | None = None) -> Array:
    kept = np.ones(len(a), np.bool_) if kept is None else kept
    require_points(np.count_nonzero(kept), 8)
    matrix = np.empty((3, 3))
    if not solve_eight_point(a, b, kept, matrix):
        raise PlanarError
    return matrix / math.sqrt(np.vdot(matrix, matrix))


def _require_depth(a: Array, b: Array, threshold_px: float) -> None:
    """Points that one homography explains fit a whole family of matrices, and noise picks among them."""
    focal_px = 2 * np.ptp(b[:, :2], axis=0).max()  # a narrow view, in which an angle is a distance in pixels
    a, b = (rows - rows.mean(axis=0) + (0, 0, focal_px) for rows in (a, b))
    try:
        plane = find_homography(a, b, 1.25 * threshold_px / focal_px, max_iterations=16)
    except DegenerateError:
        return
    if plane.inliers.mean() > _PLANAR_SHARE:
        raise PlanarError


def _seven_point(rows: Array) -> Array:
    """For each (7, 9) block of full rank, the singular matrices on the line that is its null space."""
    _, singular, right = np.linalg.svd(rows)
    pencils = right[singular[:, 6] > 1e-9 * singular[:, 0], 7:].reshape(-1, 2, 3, 3)
    cubics = np.linalg.det(pencils[:, :1] * _KNOTS[:, None, None] + pencils[:, 1:]) @ _CUBIC_FROM_KNOTS.T
    matrices = [
        root.real * first + second
        for (first, second), cubic in zip(pencils, cubics, strict=True)
        for root in np.roots(cubic)
        if root.imag == 0
    ]
    return np.reshape(matrices, (-1, 3, 3))


def _constraints(a: Array, b: Array, usable: Mask | slice = slice(None)) -> tuple[Array, Array, Array]:
    """Rows (n, 9) in coordinates whose second moments are the identity, and the two maps into those."""
    try:
        maps = np.linalg.inv(np.linalg.cholesky(np.array([a[usable].T @ a[usable], b[usable].T @ b[usable]])))
    except np.linalg.LinAlgError:
        raise DegenerateError("the points lie on a line") from None
    return ((b @ maps[1].T)[:, :, None] * (a @ maps[0].T)[:, None, :]).reshape(-1, 9), maps[0], maps[1]


def _homogeneous_pairs(
    pixels_a: ArrayLike, pixels_b: ArrayLike, count: int | None, gaps: bool = False
) -> tuple[Array, Array]:
    a = shaped(pixels_a, (count, 2), "pixels_a", gaps=gaps)
    b = shaped(pixels_b, (len(a), 2), "pixels_b", gaps=gaps)
    return np.column_stack([a, np.ones(len(a))]), np.column_stack([b, np.ones(len(a))])


def _unit(matrices: Array) -> Array:
    return matrices / np.sqrt((matrices * matrices).sum(axis=(-2, -1), keepdims=True))
