"""Steps on the window's normal equations: fix the gauge, solve, move, marginalise."""

import numpy as np

from edgevo.geometry.cholesky import cholesky, cholesky_solve
from edgevo.geometry.small import (
    add,
    add_scaled,
    cross,
    dot,
    orthonormal,
    product,
    put,
    put_block,
    put_pose,
    rotate,
    rotation_exp,
    rotation_of,
    scaled,
    sub,
    translation_of,
    vec,
    vec_at,
)
from edgevo.jit import helper, kernel, local_array
from edgevo.jit.arrays import Floats1, Floats2, Ints1, Vec3
from edgevo.optimize.bundle import move_landmarks
from edgevo.optimize.state import (
    MOTION_SIZE,
    MOUNTING,
    SLOTS,
    STRIDE,
    TIME_OFFSET,
    TOE,
    VISUAL_SIZE,
    Keyframes,
    Landmarks,
    RigState,
)

HELD = 1e14
SCALE_HELD = 1e10
TOE_HELD = 1e13
LEAST_INFORMATION = 1e-2  # keeps free slots and barely seen keyframes solvable


@helper
def _hold_scale(keyframes: Keyframes, origin: Vec3, held_slots: int, hessian: Floats2) -> None:
    """Keep the sum of the squared distances from the origin to the keyframes whose bits are set."""
    row, extent = local_array(np.float64, TOE), 0.0
    for slot in range(SLOTS):
        if held_slots >> slot & 1:
            arm = sub(translation_of(keyframes[slot].pose), origin)
            put(row, 6 * slot, arm)
            extent += dot(arm, arm)
    if extent > 1e-12:
        for i in range(TOE):
            for j in range(TOE):
                hessian[i, j] += row[i] * row[j] * SCALE_HELD / extent**2


@helper
def _move_states(keyframes: Keyframes, rig: RigState, step: Floats1, size: int) -> None:
    origin = vec(rig[0].origin)
    for slot in range(SLOTS):
        keyframe, turn = keyframes[slot], rotation_exp(vec_at(step, 6 * slot + 3))
        arm = add(rotate(turn, sub(translation_of(keyframe.pose), origin)), vec_at(step, 6 * slot))
        put_pose(keyframe.pose, orthonormal(product(turn, rotation_of(keyframe.pose))), add(origin, arm))
        for i in range(MOTION_SIZE if keyframe.motion_column >= 0 else 0):
            keyframe.motion[i] += step[keyframe.motion_column + i]
    rig[0].toe += step[TOE]
    if size > VISUAL_SIZE:
        rig[0].time_offset_s += step[TIME_OFFSET]
        mounting = rig[0].camera_from_imu
        put_block(mounting, 0, 0, orthonormal(product(rotation_exp(vec_at(step, MOUNTING)), rotation_of(mounting))))


@kernel
def start_equations(prior: Floats2, rig: RigState, held_toe: float, equations: Floats2) -> None:
    for i in range(len(prior)):
        for j in range(STRIDE):
            equations[i, j] = prior[i, j]
    equations[TOE, TOE] += TOE_HELD
    equations[-1, TOE] += TOE_HELD * (rig[0].toe - held_toe)


@kernel
def save_state(
    keyframes: Keyframes,
    landmarks: Landmarks,
    rig: RigState,
    prior: Floats2,
    saved_keyframes: Keyframes,
    saved_rhos: Floats1,
    saved_rig: RigState,
    saved_gradient: Floats1,
) -> None:
    """All that `take_step` moves."""
    saved_rig[0] = rig[0]
    for slot in range(SLOTS):
        saved_keyframes[slot] = keyframes[slot]
    for i in range(len(landmarks)):
        saved_rhos[i] = landmarks[i].rho
    for j in range(STRIDE):
        saved_gradient[j] = prior[-1, j]


@kernel
def take_step(
    keyframes: Keyframes,
    landmarks: Landmarks,
    rig: RigState,
    couplings: Floats2,
    equations: Floats2,
    prior: Floats2,
    size: int,
    anchor: int,
    scale_slots: int,
    damping: float,
) -> tuple[float, float]:
    """Solve and move everything, and centre the prior there. The Hessian is left as its Cholesky factor.

    The last row of `equations` and of `prior` is the gradient. The anchor's position and heading stay, and its tilt
    unless there is an IMU. Returns the expected fall in cost, -1 if there is no solution, and the prior's rise.
    """
    step, gradient = local_array(np.float64, STRIDE), equations[-1]
    for i in range(size):
        equations[i, i] = equations[i, i] * (1.0 + damping) + LEAST_INFORMATION
        step[i] = -gradient[i]
    for i in range(6):
        if size == VISUAL_SIZE or i not in (3, 4):
            equations[6 * anchor + i, 6 * anchor + i] += HELD
    _hold_scale(keyframes, vec(rig[0].origin), scale_slots, equations)
    if not cholesky(equations, size):
        return -1.0, 0.0
    cholesky_solve(equations, size, step)
    gain = rise = 0.0
    for i in range(size):
        gain -= step[i] * gradient[i]
    if not gain < 1e30:
        return -1.0, 0.0
    for i in range(size):
        row, change = prior[i], 0.0
        for j in range(size):
            change += row[j] * step[j]
        rise += step[i] * (2.0 * prior[-1, i] + change)
        prior[-1, i] += change
    _move_states(keyframes, rig, step, size)
    return max(gain, 0.0) + move_landmarks(landmarks, couplings, step), rise


@kernel
def covariance_of(factor: Floats2, size: int, columns: Ints1, covariance: Floats2) -> None:
    """The marginal covariance of some columns, from the Hessian's Cholesky factor."""
    for k in range(len(columns)):
        solution = local_array(np.float64, STRIDE)
        solution[columns[k]] = 1.0
        cholesky_solve(factor, size, solution)
        for m in range(len(columns)):
            covariance[k, m] = solution[columns[m]]


@kernel
def eliminate(prior: Floats2, size: int, first: int, count: int) -> None:
    """Marginalise `count` columns, which are left empty."""
    for pivot in range(first, first + count):
        source = prior[pivot]
        over = 1.0 / (source[pivot] + LEAST_INFORMATION) if source[pivot] > 0.0 else 0.0
        pull = prior[-1, pivot] * over
        for i in range(size):
            row, factor = prior[i], source[i] * over
            if i != pivot and factor != 0.0:
                prior[-1, i] -= source[i] * pull
                for j in range(size):
                    row[j] -= factor * source[j]
        prior[-1, pivot] = 0.0
        for i in range(size):
            prior[i, pivot] = source[i] = 0.0


@kernel
def loosen(prior: Floats2, size: int, step: Floats1) -> None:
    pull, stiffness, slope = local_array(np.float64, STRIDE), 1.0, 0.0
    for i in range(size):
        for j in range(size):
            pull[i] += prior[i, j] * step[j]
        stiffness, slope = stiffness + pull[i] * step[i], slope + prior[-1, i] * step[i]
    for i in range(size):
        prior[-1, i] -= pull[i] * slope / stiffness
        for j in range(size):
            prior[i, j] -= pull[i] * pull[j] / stiffness


@kernel
def move_origin(prior: Floats2, size: int, rig: RigState, origin: Vec3) -> None:
    """Restate the prior for twists about another point: old shift = new shift + arm x turn."""
    arm = sub(origin, vec(rig[0].origin))
    put(rig[0].origin, 0, origin)
    for start in range(0, TOE, 6):
        for i in range(len(prior)):
            put(prior[i], start + 3, add(vec_at(prior[i], start + 3), cross(vec_at(prior[i], start), arm)))
    for start in range(0, TOE, 6):
        for j in range(size):
            change = cross((prior[start, j], prior[start + 1, j], prior[start + 2, j]), arm)
            for axis in range(3):
                prior[start + 3 + axis, j] += change[axis]


@kernel
def transform_window(
    keyframes: Keyframes,
    landmarks: Landmarks,
    rig: RigState,
    prior: Floats2,
    scale: float,
    rotation: Floats2,
    centre: Floats1,
) -> None:
    turn, about = rotation_of(rotation), vec(centre)
    put(rig[0].origin, 0, add_scaled(about, rotate(turn, sub(vec(rig[0].origin), about)), scale))
    for keyframe in keyframes:
        position = add_scaled(about, rotate(turn, sub(translation_of(keyframe.pose), about)), scale)
        put_pose(keyframe.pose, product(turn, rotation_of(keyframe.pose)), position)
    for landmark in landmarks:
        landmark.rho, landmark.guess = landmark.rho / scale, landmark.guess / scale
        landmark.information *= scale * scale
    for start in range(0, TOE, 3):
        factor = 1.0 if start % 6 else 1.0 / scale
        for i in range(len(prior)):
            put(prior[i], start, scaled(rotate(turn, vec_at(prior[i], start)), factor))
        for j in range(STRIDE):
            column = scaled(rotate(turn, (prior[start, j], prior[start + 1, j], prior[start + 2, j])), factor)
            prior[start, j], prior[start + 1, j], prior[start + 2, j] = column
