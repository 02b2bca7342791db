"""Photos of a chessboard through a known rig, drawn with OpenCV's lens models alone."""

from functools import cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from edgevo import Camera, Lens, Rig

COLUMNS, ROWS, SQUARE_M = 7, 5, 0.03
FLAGS = ["--board", f"{COLUMNS}x{ROWS}", "--square", str(SQUARE_M)]


def pose(rotation_vector, translation):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(rotation_vector).as_matrix(), translation
    return matrix


def camera_matrix(lens):
    return np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])


LEFT = Lens("pinhole", 640, 480, 480.0, 482.0, 325.0, 236.0, (-0.25, 0.08, 0.001, -0.0005))
RIGHT = Lens("pinhole", 640, 480, 476.0, 477.0, 314.0, 244.0, (-0.23, 0.07, -0.0008, 0.0004))
PAIR = Rig((Camera(LEFT), Camera(RIGHT, pose((0.01, -0.02, 0.015), (0.06, 0.001, -0.002)))))
FISHEYE = Rig((Camera(Lens("equidistant", 640, 480, 270.0, 271.0, 322.0, 237.0, (-0.02, 0.01, -0.003, 0.0))),))


@cache
def _rays(lens):
    pixels = np.mgrid[: lens.height, : lens.width][::-1].reshape(2, -1).T[:, None].astype(float)
    undistort = cv2.fisheye.undistortPoints if lens.model == "equidistant" else cv2.undistortPoints
    plane = undistort(pixels, camera_matrix(lens), np.array(lens.distortion))
    return plane.reshape(lens.height, lens.width, 2).astype(np.float32)


@cache
def _print():
    squares = np.indices((ROWS + 1, COLUMNS + 1)).sum(axis=0) % 2 * 200 + 25
    return cv2.GaussianBlur(
        np.kron(np.pad(squares, 1, constant_values=225), np.ones((40, 40))).astype(np.uint8), (0, 0), 1.5
    )


def photo(rig, left_from_board, rng):
    images, sheet = [], _print()
    sheet_from_board = np.diag([40 / SQUARE_M, 40 / SQUARE_M, 1])
    sheet_from_board[:2, 2] = (np.array(sheet.shape[::-1]) - 1) / 2
    for camera in rig.cameras:
        placed = np.linalg.inv(camera.left_from_camera) @ left_from_board
        where = cv2.perspectiveTransform(_rays(camera.lens), sheet_from_board @ np.linalg.inv(placed[:3, [0, 1, 3]]))
        image = cv2.remap(sheet, where, None, cv2.INTER_LINEAR, borderValue=140)
        images.append(cv2.GaussianBlur(image, (0, 0), 0.8) + rng.integers(0, 5, image.shape, np.uint8))
    return tuple(images)


def photos(rig, count=27, spread=1.0, tilt=0.55):
    """The board visits each ninth of the image in turn."""
    rng, lens, found = np.random.default_rng(0), rig.cameras[0].lens, []
    for i in range(count):
        towards = spread * np.array([(i % 3 - 1) * 160, (i // 3 % 3 - 1) * 115]) / lens.fx + rng.normal(0, 0.02, 2)
        facing = pose((-towards[1], towards[0], 0), 0)
        distance = rng.uniform(0.9, 1.1) * lens.fx / 1100
        placed = facing @ pose((*rng.uniform(-tilt, tilt, 2), rng.uniform(-0.2, 0.2)), (0, 0, distance))
        placed[:3, :3] = placed[:3, :3] if tilt else np.eye(3)
        found.append(photo(rig, placed, rng))
    return found


def save(views, folder):
    for i, images in enumerate(views):
        for side, image in zip(("left", "right"), images, strict=False):
            (folder / side).mkdir(parents=True, exist_ok=True)
            cv2.imwrite(str(folder / side / f"{i}.bmp"), image)
    return folder
