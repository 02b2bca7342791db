"""Rotations, rigid motions and similarities as plain matrices.

A tangent is the translation, then the rotation vector, then the logarithm of the scale, as far as the group has them.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from edgevo.errors import InputError
from edgevo.geometry import small
from edgevo.geometry.checks import Array, pose_matrix, rotation_matrix, shaped


class Group(ABC):
    dimension: int  # of a tangent

    def exp(self, tangent: ArrayLike) -> Array:
        return self._exp(self._tangent(tangent))

    @abstractmethod
    def log(self, matrix: ArrayLike) -> Array:
        """The tangent whose `exp` is the matrix, with an angle of at most π."""

    @abstractmethod
    def inverse(self, matrix: ArrayLike) -> Array: ...

    @abstractmethod
    def adjoint(self, matrix: ArrayLike) -> Array:
        """matrix @ exp(v) = exp(adjoint(matrix) @ v) @ matrix"""

    def left_jacobian(self, tangent: ArrayLike) -> Array:
        """exp(v + step) = exp(left_jacobian(v) @ step) @ exp(v), to first order."""
        return _mean_exponential(self._bracket(self._tangent(tangent)))

    def right_jacobian(self, tangent: ArrayLike) -> Array:
        """exp(v + step) = exp(v) @ exp(right_jacobian(v) @ step), to first order."""
        return _mean_exponential(-self._bracket(self._tangent(tangent)))

    def _tangent(self, tangent: ArrayLike) -> Array:
        return shaped(tangent, (self.dimension,), "the tangent")

    @abstractmethod
    def _exp(self, tangent: Array) -> Array: ...

    @abstractmethod
    def _bracket(self, tangent: Array) -> Array:
        """The matrix of the Lie bracket with `tangent`."""


class _Rotations(Group):
    dimension = 3

    def log(self, matrix: ArrayLike) -> Array:
        return np.array(small.rotation_log(rotation_matrix(matrix, "the matrix").tolist()))

    def inverse(self, matrix: ArrayLike) -> Array:
        return rotation_matrix(matrix, "the matrix").T

    def adjoint(self, matrix: ArrayLike) -> Array:
        return rotation_matrix(matrix, "the matrix")

    def _exp(self, tangent: Array) -> Array:
        return np.array(small.rotation_exp(tangent.tolist()))

    def _bracket(self, tangent: Array) -> Array:
        return hat(tangent)


class _Transforms(Group):
    """4x4 matrices [[scale * rotation, translation], [0, 1]]. Without a seventh dimension the scale is 1."""

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension

    def log(self, matrix: ArrayLike) -> Array:
        scale, rotation, translation = self._split(matrix)
        turn, growth = np.array(small.rotation_log(rotation.tolist())), math.log(scale)
        velocity = np.linalg.solve(_mean_exponential(hat(turn) + growth * np.eye(3)), translation)
        return np.array([*velocity, *turn, growth])[: self.dimension]

    def inverse(self, matrix: ArrayLike) -> Array:
        scale, rotation, translation = self._split(matrix)
        return _joined(rotation.T / scale, rotation.T @ translation / -scale)

    def adjoint(self, matrix: ArrayLike) -> Array:
        scale, rotation, translation = self._split(matrix)
        return self._on_tangents(scale * rotation, hat(translation) @ rotation, rotation, translation, 1.0)

    def _exp(self, tangent: Array) -> Array:
        growth = tangent[6:].sum()
        translation = _mean_exponential(hat(tangent[3:6]) + growth * np.eye(3)) @ tangent[:3]
        return _joined(math.exp(growth) * SO3._exp(tangent[3:6]), translation)

    def _bracket(self, tangent: Array) -> Array:
        turn = hat(tangent[3:6])
        return self._on_tangents(turn + tangent[6:].sum() * np.eye(3), hat(tangent[:3]), turn, tangent[:3], 0.0)

    def _on_tangents(self, linear: Array, lever: Array, angular: Array, translation: Array, corner: float) -> Array:
        matrix = np.zeros((7, 7))
        matrix[:3, :3], matrix[:3, 3:6], matrix[:3, 6] = linear, lever, -translation
        matrix[3:6, 3:6], matrix[6, 6] = angular, corner
        return matrix[: self.dimension, : self.dimension].copy()

    def _split(self, matrix: ArrayLike) -> tuple[float, Array, Array]:
        transform, scale = shaped(matrix, (4, 4), "the matrix"), 1.0
        if self.dimension == 7:
            scale = float(np.cbrt(np.linalg.det(transform[:3, :3])))
            if not scale > 0:
                raise InputError("the matrix is no similarity: its 3x3 must be a positive scale times a rotation")
            transform[:3, :3] /= scale
        pose_matrix(transform, "the matrix")
        return scale, transform[:3, :3], transform[:3, 3]


SO3: Group = _Rotations()
SE3: Group = _Transforms(6)
Sim3: Group = _Transforms(7)


def hat(vector: Array) -> Array:
    """hat(a) @ b is the cross product of a and b."""
    return np.array(small.hat(vector.tolist()))


def _joined(linear: Array, translation: Array) -> Array:
    transform = np.eye(4)
    transform[:3, :3], transform[:3, 3] = linear, translation
    return transform


def _mean_exponential(matrix: Array) -> Array:
    """The mean of expm(s * matrix) for s from 0 to 1, by a series and doubling: no angle is a special case."""
    doublings = max(math.frexp(np.abs(matrix).sum(axis=1).max())[1] + 2, 0)
    matrix, identity = matrix / 2.0**doublings, np.eye(len(matrix))
    mean = identity
    for order in range(12, 1, -1):
        mean = identity + matrix @ mean / order
    for _ in range(doublings):
        mean, matrix = mean + mean @ matrix @ mean / 2, 2 * matrix
    return mean
