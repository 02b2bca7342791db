"""Quaternions, which only files and messages hold. Everything inside is a matrix."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def rotation_from_quaternion(xyzw: ArrayLike) -> NDArray[np.float64]:
    """(..., 4) of any length but zero, to (..., 3, 3)."""
    quaternion = np.asarray(xyzw, np.float64)
    unit = (quaternion / np.linalg.norm(quaternion, axis=-1, keepdims=True))[..., None, :]
    cross = np.cross(np.eye(3), unit[..., :3])
    return np.eye(3) + 2 * unit[..., 3:] * cross + 2 * cross @ cross
