"""References that share no code with edgevo."""

import numpy as np
from scipy.spatial.transform import Rotation


def central_difference(function, at, step=1e-6):
    at = np.asarray(at, float)
    steps = step * np.eye(len(at))
    return np.stack([(np.asarray(function(at + s)) - function(at - s)) / (2 * step) for s in steps], axis=-1)


def pose(translation=(0, 0, 0), rotation_vector=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(rotation_vector).as_matrix(), translation
    return matrix
