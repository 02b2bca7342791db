"""Levenberg-Marquardt on one pose, under Tukey's biweight.

A step is a translation, then a rotation, applied on the left. A `system` is the 7x7 weighted sum of
(Jacobian, residual) times its transpose, so it holds the Hessian and, in its last row, the gradient.
"""

from collections.abc import Callable

import numpy as np

from edgevo.geometry.checks import Array
from edgevo.geometry.cholesky import cholesky, cholesky_solve
from edgevo.geometry.small import (
    add,
    product,
    put_pose,
    rotate,
    rotation_exp,
    rotation_of,
    translation_of,
    vec_at,
)
from edgevo.jit import inline, kernel, local_array
from edgevo.jit.arrays import Floats2, Vec3

MAX_STEPS = 15
SETTLED = 1e-3  # a step that gains less support than this is the last

# (pose, first array, second array, squared cutoff, zeroed system) to the support of the pose
Lineariser = Callable[[Array, Array, Array, float, Array], float]


def refine_pose(linearise: Lineariser, pose: Array, first: Array, second: Array, cutoff: float) -> Array:
    system, damping, squared_cutoff = np.zeros((7, 7)), 1e-6, float(cutoff) ** 2
    support = linearise(pose, first, second, squared_cutoff, system)
    for _ in range(MAX_STEPS):
        trial, trial_system = pose.copy(), np.zeros((7, 7))
        if not step_pose(system, damping, trial):
            break
        gain = linearise(trial, first, second, squared_cutoff, trial_system) - support
        if gain >= 0:
            pose, system, support, damping = trial, trial_system, support + gain, damping / 10
        else:
            damping = max(damping * 30, 1e-4)
        if abs(gain) < SETTLED:
            break
    return pose


@inline
def accumulate(system: Floats2, d_translation: Vec3, d_rotation: Vec3, residual: float, weight: float) -> None:
    row = d_translation + d_rotation + (residual,)
    for i in range(7):
        for j in range(i + 1):
            system[i, j] += weight * row[i] * row[j]


@kernel
def step_pose(system: Floats2, damping: float, pose: Floats2) -> bool:
    hessian, step = local_array(np.float64, 6, 6), local_array(np.float64, 6)
    for i in range(6):
        step[i] = -system[6, i]
        for j in range(6):
            hessian[i, j] = system[i, j]
        hessian[i, i] *= 1.0 + damping
    if not cholesky(hessian, 6):
        return False
    cholesky_solve(hessian, 6, step)
    turn = rotation_exp(vec_at(step, 3))
    put_pose(pose, product(turn, rotation_of(pose)), add(rotate(turn, translation_of(pose)), vec_at(step, 0)))
    return True
