"""A first lens and the board's poses, from the corners alone."""

import numpy as np

from edgevo.calibration.chessboard.adjustment import Model, pose_vector
from edgevo.calibration.chessboard.board import Array
from edgevo.geometry.lens import Lens


def guess_model(points: Array, corners: Array, size: tuple[int, int]) -> Model:
    """The plain fisheye that best explains one camera's corners (views, n, 2). It suits a narrow lens too."""
    (cx, cy), views = (np.array(size) - 1) / 2, corners[:, None]
    models = []
    for focal in np.geomspace(0.2, 4, 16) * max(size):
        lens = Lens("equidistant", *size, focal, focal, cx, cy, (0.0,) * 4)
        poses = [_board_pose(points, np.nan_to_num(lens.unproject(pixels))) for pixels in corners]
        models.append(Model((lens,), np.array(poses), np.empty(0)))
    return min(models, key=lambda model: np.nan_to_num(np.abs(model.errors(points, views)), nan=1e3).mean())


def _board_pose(points: Array, bearings: Array) -> Array:
    """From the homography that takes the board's plane to the bearings, which may point backwards."""
    extent = np.abs(points).max()
    plane = np.column_stack([points[:, :2] / extent, np.ones(len(points))])
    crosses = np.cross(bearings[:, None], np.eye(3))
    equations = (crosses[..., None] * plane[:, None, None]).reshape(-1, 9)
    homography = np.linalg.eigh(equations.T @ equations)[1][:, 0].reshape(3, 3)
    homography *= np.sign((plane @ homography.T * bearings).sum())
    u, lengths, vt = np.linalg.svd(homography[:, :2], full_matrices=False)
    x, y = (u @ vt).T
    pose = np.eye(4)
    pose[:3] = np.column_stack([x, y, np.cross(x, y), homography[:, 2] * extent / max(lengths.mean(), 1e-12)])
    return pose_vector(pose)
