"""Linear least-squares fits of a 3x3 matrix to the `kept` pairs of homogeneous rows a and b."""

import math

import numpy as np

from edgevo.geometry.cholesky import cholesky, cholesky_solve
from edgevo.geometry.small import (
    add_scaled,
    cross,
    dot,
    product,
    put_block,
    rotate,
    rotation_of,
    scaled,
    transposed,
    vec,
    vec_at,
)
from edgevo.jit import helper, kernel, local_array
from edgevo.jit.arrays import Flags1, Floats1, Floats2, Mat3, Vec3

_ROUNDING = 1e-14  # of a matrix's trace


@kernel
def solve_eight_point(a: Floats2, b: Floats2, kept: Flags1, fundamental: Floats2) -> bool:
    """The matrix of rank 2 with the least b @ F @ a, in normalised coordinates. False if there are several."""
    normalise_a, normalise_b = _whitening(a, kept), _whitening(b, kept)
    normal, null = local_array(np.float64, 9, 9), local_array(np.float64, 9)
    for i in range(a.shape[0]):
        if kept[i]:
            _add_constraint(normal, rotate(normalise_a, vec(a[i])), rotate(normalise_b, vec(b[i])), 1.0)
    unique = _least_eigenvector(normal, 9, null)
    full = vec_at(null, 0), vec_at(null, 3), vec_at(null, 6)
    put_block(normal, 0, 0, product(transposed(full), full))
    unique &= _least_eigenvector(normal, 3, null)
    epipole = vec(null)
    excess = rotate(full, epipole)
    singular = (
        add_scaled(full[0], epipole, -excess[0]),
        add_scaled(full[1], epipole, -excess[1]),
        add_scaled(full[2], epipole, -excess[2]),
    )
    put_block(fundamental, 0, 0, product(transposed(normalise_b), product(singular, normalise_a)))
    return unique


@kernel
def solve_linear_homography(a: Floats2, b: Floats2, kept: Flags1, homography: Floats2) -> bool:
    """The least |b × H a|² = |H a|² - (b · H a)² on unit bearings. False if there are several."""
    normal, null = local_array(np.float64, 9, 9), local_array(np.float64, 9)
    for i in range(a.shape[0]):
        if kept[i]:
            _add_constraint(normal, vec(a[i]), vec(b[i]), -1.0)
    moments = _moments(a, kept)
    for k in range(27):
        normal[k // 3, k // 9 * 3 + k % 3] += moments[k // 3 % 3][k % 3]
    unique = _least_eigenvector(normal, 9, null)
    h, ahead = (vec_at(null, 0), vec_at(null, 3), vec_at(null, 6)), 0.0
    for i in range(a.shape[0]):
        if kept[i]:
            ahead += dot(vec(b[i]), rotate(h, vec(a[i])))
    for k in range(9):
        homography[k // 3, k % 3] = math.copysign(1.0, ahead) * null[k]
    return unique


@helper
def _whitening(rows: Floats2, kept: Flags1) -> Mat3:
    """The map after which the rows' second moments are the identity, or NaN if they lie on a line.

    That is Hartley's normalisation in a form that also holds for bearings at and beyond 90°.
    """
    factor = local_array(np.float64, 3, 3)
    put_block(factor, 0, 0, _moments(rows, kept))
    factor[0, 1] = factor[0, 2] = factor[1, 2] = 0.0
    scale = 1.0 if cholesky(factor, len(factor)) else math.nan
    x, y, z = transposed(rotation_of(factor))
    scale /= dot(x, cross(y, z))
    return scaled(cross(y, z), scale), scaled(cross(z, x), scale), scaled(cross(x, y), scale)


@helper
def _moments(rows: Floats2, kept: Flags1) -> Mat3:
    x = y = z = (0.0, 0.0, 0.0)
    for i in range(rows.shape[0]):
        if kept[i]:
            row = vec(rows[i])
            x, y, z = add_scaled(x, row, row[0]), add_scaled(y, row, row[1]), add_scaled(z, row, row[2])
    return x, y, z


@helper
def _add_constraint(normal: Floats2, a: Vec3, b: Vec3, sign: float) -> None:
    row = scaled(a, b[0]) + scaled(a, b[1]) + scaled(a, b[2])
    for i in range(9):
        for j in range(i + 1):
            normal[i, j] += sign * row[i] * row[j]


@helper
def _least_eigenvector(matrix: Floats2, size: int, vector: Floats1) -> bool:
    """Inverse iteration on the lower triangle. False if the next eigenvalue is zero too."""
    factor, rest, trace = local_array(np.float64, 9, 9), local_array(np.float64, 9, 9), 0.0
    for i in range(size):
        trace += matrix[i, i]
        vector[i] = math.sin(1.0 + i * i)
    for i in range(size):
        for j in range(i + 1):
            factor[i, j] = matrix[i, j] + (_ROUNDING * trace if i == j else 0.0)
    if not cholesky(factor, size):
        return False
    growth = 0.0
    for _ in range(20):
        cholesky_solve(factor, size, vector)
        square = 0.0
        for i in range(size):
            square += vector[i] * vector[i]
        for i in range(size):
            vector[i] /= math.sqrt(square)
        if abs(square - growth) < 1e-12 * square:
            break
        growth = square
    for i in range(size):
        for j in range(i + 1):
            rest[i, j] = matrix[i, j] + trace * (vector[i] * vector[j] - (10.0 * _ROUNDING if i == j else 0.0))
    return cholesky(rest, size)
