"""Algebra on tuples, for kernels: it lives in registers and compiles many times faster than array expressions."""

import math

from edgevo.jit import helper, inline
from edgevo.jit.arrays import Floats1, Floats2, Mat3, Vec3

IDENTITY: Mat3 = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
ZERO: Vec3 = (0.0, 0.0, 0.0)


@inline
def vec(a: Floats1) -> Vec3:
    return a[0], a[1], a[2]


@inline
def vec_at(a: Floats1, start: int) -> Vec3:
    return a[start], a[start + 1], a[start + 2]


@inline
def put(out: Floats1, start: int, a: Vec3) -> None:
    out[start], out[start + 1], out[start + 2] = a


@inline
def add(a: Vec3, b: Vec3) -> Vec3:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline
def sub(a: Vec3, b: Vec3) -> Vec3:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def scaled(a: Vec3, s: float) -> Vec3:
    return a[0] * s, a[1] * s, a[2] * s


@inline
def add_scaled(a: Vec3, b: Vec3, s: float) -> Vec3:
    return a[0] + b[0] * s, a[1] + b[1] * s, a[2] + b[2] * s


@inline
def dot(a: Vec3, b: Vec3) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vec3, b: Vec3) -> Vec3:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def norm(a: Vec3) -> float:
    return math.sqrt(dot(a, a))


@inline
def unit(a: Vec3) -> Vec3:
    return scaled(a, 1.0 / norm(a))


@inline
def rotate(m: Mat3, a: Vec3) -> Vec3:
    """m @ a"""
    return dot(m[0], a), dot(m[1], a), dot(m[2], a)


@inline
def unrotate(m: Mat3, a: Vec3) -> Vec3:
    """m.T @ a"""
    return add_scaled(add_scaled(scaled(m[0], a[0]), m[1], a[1]), m[2], a[2])


@inline
def transposed(m: Mat3) -> Mat3:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@helper
def product(a: Mat3, b: Mat3) -> Mat3:
    return unrotate(b, a[0]), unrotate(b, a[1]), unrotate(b, a[2])


@inline
def hat(a: Vec3) -> Mat3:
    return (0.0, -a[2], a[1]), (a[2], 0.0, -a[0]), (-a[1], a[0], 0.0)


@inline
def rotation_of(m: Floats2) -> Mat3:
    """The top left 3x3 of an array."""
    return (m[0, 0], m[0, 1], m[0, 2]), (m[1, 0], m[1, 1], m[1, 2]), (m[2, 0], m[2, 1], m[2, 2])


@inline
def translation_of(pose: Floats2) -> Vec3:
    return pose[0, 3], pose[1, 3], pose[2, 3]


@helper
def put_block(out: Floats2, row: int, column: int, m: Mat3) -> None:
    for i in range(3):
        out[row + i, column], out[row + i, column + 1], out[row + i, column + 2] = m[i]


@helper
def put_pose(pose: Floats2, rotation: Mat3, translation: Vec3) -> None:
    """Fill the top three rows of a 4x4."""
    put_block(pose, 0, 0, rotation)
    pose[0, 3], pose[1, 3], pose[2, 3] = translation


@helper
def rotation_exp(w: Vec3) -> Mat3:
    square = dot(w, w)
    if square < 1e-8:
        a, b = 1.0 - square / 6.0, 0.5 - square / 24.0
    else:
        angle = math.sqrt(square)
        half_sine = math.sin(0.5 * angle)
        a, b = math.sin(angle) / angle, 2.0 * half_sine * half_sine / square
    x, y, z = w
    return (
        (1.0 - b * (y * y + z * z), b * x * y - a * z, b * x * z + a * y),
        (b * x * y + a * z, 1.0 - b * (x * x + z * z), b * y * z - a * x),
        (b * x * z - a * y, b * y * z + a * x, 1.0 - b * (x * x + y * y)),
    )


@helper
def rotation_log(m: Mat3) -> Vec3:
    """Through the quaternion's largest part, so that it holds near 0 and near π."""
    w = 1.0 + m[0][0] + m[1][1] + m[2][2]
    axis = (m[2][1] - m[1][2], m[0][2] - m[2][0], m[1][0] - m[0][1])
    if w < 1.0:
        if m[0][0] >= m[1][1] and m[0][0] >= m[2][2]:
            w, axis = axis[0], (2.0 + 2.0 * m[0][0] - w, m[0][1] + m[1][0], m[0][2] + m[2][0])
        elif m[1][1] >= m[2][2]:
            w, axis = axis[1], (m[0][1] + m[1][0], 2.0 + 2.0 * m[1][1] - w, m[1][2] + m[2][1])
        else:
            w, axis = axis[2], (m[0][2] + m[2][0], m[1][2] + m[2][1], 2.0 + 2.0 * m[2][2] - w)
    length = norm(axis)
    if length == 0.0:
        return ZERO
    return scaled(axis, math.copysign(2.0 * math.atan2(length, abs(w)) / length, w))


@helper
def orthonormal(m: Mat3) -> Mat3:
    """Takes out the rounding that a long chain of products gathers."""
    x = unit(m[0])
    z = unit(cross(x, m[1]))
    return x, cross(z, x), z
