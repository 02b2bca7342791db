"""Levenberg-Marquardt over the lenses, the pair's transform and the board's pose in every view.

OpenCV has a solver for each case, but its fisheye one stops short of 180 degrees and states no uncertainty.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from edgevo.calibration.chessboard.board import Array
from edgevo.errors import InputError
from edgevo.geometry.lens import Lens

MAX_ITERATIONS = 100
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Model:
    """Poses are a rotation vector, then a translation."""

    lenses: tuple[Lens, ...]
    left_from_boards: Array  # (views, 6)
    right_from_left: Array  # (6,), or (0,) for one camera

    @property
    def shared(self) -> Array:
        """The numbers that all views have in common: each lens's, then the pair's."""
        numbers = [[lens.fx, lens.fy, lens.cx, lens.cy, *lens.distortion] for lens in self.lenses]
        return np.concatenate([*numbers, self.right_from_left])

    def moved(self, shared_step: Array | float, pose_steps: Array | float) -> "Model":
        numbers, lenses = (self.shared + shared_step).tolist(), []
        for lens in self.lenses:
            count = 4 + len(lens.distortion)
            (fx, fy, cx, cy, *distortion), numbers = numbers[:count], numbers[count:]
            lenses.append(replace(lens, fx=fx, fy=fy, cx=cx, cy=cy, distortion=tuple(distortion)))
        return Model(tuple(lenses), self.left_from_boards + pose_steps, np.array(numbers))

    def errors(self, points: Array, views: Array) -> Array:
        """Predicted minus seen, (views, cameras, n, 2): 0 where unseen, and NaN where a lens cannot project."""
        poses = np.array([pose_matrix(pose) for pose in self.left_from_boards])
        cameras = [np.eye(4), *(pose_matrix(pose) for pose in self.right_from_left.reshape(-1, 6))]
        pixels = []
        for lens, camera_from_left in zip(self.lenses, cameras, strict=True):
            placed = camera_from_left @ poses
            in_camera = points @ placed[:, :3, :3].transpose(0, 2, 1) + placed[:, None, :3, 3]
            pixels.append(lens.project(in_camera.reshape(-1, 3)).reshape(len(views), -1, 2))
        return np.where(np.isnan(views), 0, np.stack(pixels, axis=1) - views)


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    view_errors_px: Array  # RMS
    error_px: float
    sigmas: Array  # of Model.shared


def pose_matrix(pose: Array) -> Array:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = cv2.Rodrigues(pose[:3])[0], pose[3:]
    return matrix


def pose_vector(matrix: Array) -> Array:
    return np.concatenate([cv2.Rodrigues(matrix[:3, :3].copy())[0].ravel(), matrix[:3, 3]])


def adjust(model: Model, points: Array, views: Array) -> Fit:
    damping, cost = 1e-3, _cost(model, points, views)
    for _ in range(MAX_ITERATIONS):
        hessian, gradient = _normal_equations(model, points, views)
        shared, before = len(model.shared), cost
        while cost == before and damping < 1e6:
            step = np.linalg.solve(hessian + damping * np.diag(np.diag(hessian) + 1e-9), -gradient).astype(np.float64)
            try:
                trial = model.moved(step[:shared], step[shared:].reshape(-1, 6))
            except InputError:  # no lens has such numbers
                trial = model
            if (trial_cost := _cost(trial, points, views)) < cost:
                model, cost, damping = trial, trial_cost, max(damping / 10, 1e-12)
            else:
                damping *= 10
        if not cost < before * (1 - 1e-7):
            break
    seen = np.isfinite(views[..., 0]).sum(axis=(1, 2))
    view_errors = np.sqrt((model.errors(points, views) ** 2).sum(axis=(1, 2, 3)) / seen)
    variance = cost / max(2 * seen.sum() - len(hessian), 1)
    inverse = np.linalg.inv(hessian + 1e-14 * np.diag(np.diag(hessian) + 1e-9))
    sigmas = np.sqrt(variance * np.abs(np.diag(inverse)[:shared]))
    return Fit(model, np.nan_to_num(view_errors, nan=np.inf), float(np.sqrt(cost / seen.sum())), sigmas)


def _cost(model: Model, points: Array, views: Array) -> float:
    cost = float((model.errors(points, views) ** 2).sum())
    return cost if np.isfinite(cost) else np.inf


def _normal_equations(model: Model, points: Array, views: Array) -> tuple[Array, Array]:
    """A pose touches only its own view, so one nudge of all poses at once gives a column of each."""
    errors, shared = model.errors(points, views), len(model.shared)
    nudged = [model.moved(step, 0.0) for step in _STEP * np.eye(shared)]
    nudged += [model.moved(0.0, step) for step in _STEP * np.eye(6)]
    columns = [(other.errors(points, views) - errors) / _STEP for other in nudged]
    jacobians = np.nan_to_num(np.stack(columns, axis=-1)).reshape(len(views), -1, shared + 6)
    hessian, gradient = np.zeros((shared + 6 * len(views),) * 2), np.zeros(shared + 6 * len(views))
    for i, (jacobian, error) in enumerate(zip(jacobians, np.nan_to_num(errors), strict=True)):
        touched = np.r_[:shared, shared + 6 * i : shared + 6 * i + 6]
        hessian[np.ix_(touched, touched)] += jacobian.T @ jacobian
        gradient[touched] += jacobian.T @ error.ravel()
    return hessian, gradient
