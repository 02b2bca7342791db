"""Kernels on the motion `b_from_a` between two views, whose essential matrix is hat(translation) @ rotation."""

import math

from edgevo.geometry.refinement import accumulate
from edgevo.geometry.small import (
    ZERO,
    add_scaled,
    cross,
    dot,
    hat,
    orthonormal,
    product,
    put_pose,
    rotate,
    rotation_of,
    scaled,
    sub,
    translation_of,
    transposed,
    unit,
    vec,
)
from edgevo.jit import helper, inline, kernel
from edgevo.jit.arrays import Floats2, Floats3, Mat3, Vec3

_AT_THE_EPIPOLE = 1e-12  # keeps Sampson's denominator from zero


@inline
def _squared_error(turned: Vec3, b: Vec3, translation: Vec3) -> float:
    """How far both bearings must move, in all, to meet in front of both cameras. `turned` is a in b's axes."""
    normal = cross(translation, turned)
    along_a, along_b = dot(translation, turned), dot(translation, b)
    cosine = dot(turned, b)
    # The cheirality test: b lies on the arc from `turned` to the epipole. Otherwise infinity is the best depth.
    behind = (along_b < along_a) | (cosine < along_a * along_b)
    residual = dot(normal, b)
    sampson = residual * residual / (2.0 + _AT_THE_EPIPOLE - along_a * along_a - along_b * along_b)
    return 1.0 - cosine if behind else sampson


@kernel
def epipolar_errors(motions: Floats3, a: Floats2, b: Floats2, errors: Floats2) -> None:
    for m in range(motions.shape[0]):
        rotation, translation = rotation_of(motions[m]), translation_of(motions[m])
        for i in range(a.shape[1]):
            turned = rotate(rotation, (a[0, i], a[1, i], a[2, i]))
            errors[m, i] = _squared_error(turned, (b[0, i], b[1, i], b[2, i]), translation)


@kernel
def linearise_epipolar(b_from_a: Floats2, a: Floats2, b: Floats2, squared_cutoff: float, system: Floats2) -> float:
    """Sampson's error on the sphere. Also brings the translation back to unit length."""
    rotation, t = rotation_of(b_from_a), unit(translation_of(b_from_a))
    put_pose(b_from_a, rotation, t)
    support = 0.0
    for i in range(a.shape[0]):
        turned, seen = rotate(rotation, vec(a[i])), vec(b[i])
        normal, along_a, along_b = cross(t, turned), dot(t, turned), dot(t, seen)
        weight = 1.0 / (2.0 + _AT_THE_EPIPOLE - along_a * along_a - along_b * along_b)
        residual = dot(normal, seen)
        slack = 1.0 - residual * residual * weight / squared_cutoff
        if slack > 0.0:
            support += slack * slack * slack
            pull_a, pull_b = residual * weight * along_a, residual * weight * along_b
            d_translation = add_scaled(add_scaled(cross(turned, seen), turned, pull_a), seen, pull_b)
            d_translation = add_scaled(d_translation, t, -dot(d_translation, t))
            accumulate(system, d_translation, cross(add_scaled(normal, t, pull_b), seen), residual, weight * slack**2)
    # No residual holds the translation's length.
    accumulate(system, t, ZERO, 0.0, system[0, 0] + system[1, 1] + system[2, 2])
    return support


@kernel
def decompose_essentials(essentials: Floats3, a: Floats2, b: Floats2, motions: Floats3) -> None:
    """Of the four motions of each essential matrix (singular values 1, 1, 0), the one that has most points in front."""
    for m in range(essentials.shape[0]):
        essential = rotation_of(essentials[m])
        columns, t = transposed(essential), ZERO
        for i in range(3):
            normal = cross(columns[i], columns[(i + 1) % 3])
            if dot(normal, normal) > dot(t, t):
                t = normal
        t = unit(t)
        rotation = _rotation_with(essential, t)
        same_side, same_ahead, other_ahead = 0.0, 0.0, 0.0
        for i in range(a.shape[0]):
            turned, seen = rotate(rotation, vec(a[i])), vec(b[i])
            side = dot(cross(t, turned), cross(t, seen))
            # The other rotation is half a turn about t away, which leaves `ahead` as it is.
            ahead = math.copysign(1.0, dot(t, sub(seen, turned)))
            if side > 0.0:
                same_side, same_ahead = same_side + 1.0, same_ahead + ahead
            elif side < 0.0:
                same_side, other_ahead = same_side - 1.0, other_ahead + ahead
        if same_side < 0.0:
            rotation, same_ahead = _rotation_with(essential, scaled(t, -1.0)), other_ahead
        put_pose(motions[m], rotation, scaled(t, math.copysign(1.0, same_ahead)))
        motions[m, 3, 3] = 1.0


@helper
def _rotation_with(e: Mat3, t: Vec3) -> Mat3:
    """cofactors(E) - hat(t) @ E (Horn 1990), made a true rotation in case E is not quite essential."""
    across = product(hat(t), e)
    return orthonormal((sub(cross(e[1], e[2]), across[0]), sub(cross(e[2], e[0]), across[1]), ZERO))
