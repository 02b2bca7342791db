"""ROS camera_info files, and what OpenCV's samples and tutorials write with FileStorage."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edgevo.calibration.document import Section
from edgevo.calibration.formats.common import Size, inverse, lens_from_matrix, lens_model, load, transform
from edgevo.calibration.rig import Camera, Rig
from edgevo.errors import InputError
from edgevo.geometry.lens import Lens

log = logging.getLogger(__name__)

_MATRIX = ("camera_matrix", "cameraMatrix", "Camera_Matrix", "K", "k", "mtx")
_DISTORTION = (
    *("distortion_coefficients", "Distortion_Coefficients", "dist_coeffs", "dist_coeff", "distCoeffs"),
    *("D", "d", "dist"),
)
_PAIR_MATRIX = ("M{}", "K{}", "cameraMatrix{}", "camera_matrix_{}")
_PAIR_DISTORTION = ("D{}", "distCoeffs{}", "dist_coeffs_{}")
MAX_BASELINE_M = 2.0  # OpenCV's T is in the board's unit, and more than this is not metres


def matches(top: Section) -> bool:
    return top.first(*_MATRIX, *(key.format(1) for key in _PAIR_MATRIX)) is not None


def read_file(top: Section, path: Path, size: Size | None) -> Rig:
    if top.first(*_MATRIX) is None:
        return _opencv_pair(top, path, size)
    right = path.with_name(path.name.replace("left", "right"))
    rig = from_camera_infos([top, load(right)] if right != path and right.is_file() else [top], size)
    return replace(rig, depth_scale=top.number("depth_scale")) if "depth_scale" in top else rig


def from_camera_infos(infos: list[Section], size: Size | None, rectified: bool = False) -> Rig:
    """One camera, or a pair if the second one's projection matrix holds a baseline."""
    lenses = [
        lens_from_matrix("pinhole", _size(info, size), _projection(info), ())
        if rectified
        else _lens(info, _MATRIX, _DISTORTION, size)
        for info in infos
    ]
    if len(infos) == 2:
        if infos[1].first("projection_matrix", "P", "p") and _projection(infos[1])[:2, 3].any():
            rotations = [np.eye(3) if rectified else _rectification(info) for info in infos]
            left_from_right = unrectify(rotations[0], rotations[1], _projection(infos[1]))
            return Rig((Camera(lenses[0]), Camera(lenses[1], left_from_right)))
        log.warning("the right camera's projection matrix holds no baseline, so only the left camera is calibrated")
    return Rig((Camera(lenses[0]),))


def unrectify(
    rectified_from_left: NDArray[np.float64],
    rectified_from_right: NDArray[np.float64],
    right_projection: NDArray[np.float64],
) -> NDArray[np.float64]:
    """left_from_right of the raw cameras, from what stereoRectify made of them."""
    fx, fy = right_projection[0, 0], right_projection[1, 1]
    if min(fx, fy) <= 0:
        raise InputError("the right camera's projection matrix has no focal length; calibrate the pair again")
    centre = rectified_from_left.T @ [-right_projection[0, 3] / fx, -right_projection[1, 3] / fy, 0.0]
    return transform(rectified_from_left.T @ rectified_from_right, centre.tolist(), "the rectification matrix")


def _projection(info: Section) -> NDArray[np.float64]:
    return info.matrix(info.first("P", "p") or "projection_matrix", 3, 4)


def _rectification(info: Section) -> NDArray[np.float64]:
    return info.matrix(info.first("R", "r") or "rectification_matrix", 3, 3)


def _size(top: Section, fallback: Size | None) -> Size | None:
    for width, height in (("image_width", "image_height"), ("image_Width", "image_Height"), ("width", "height")):
        if width in top or height in top:
            return top.integer(width), top.integer(height)
    key = top.first("cameraResolution", "imageSize", "image_size", "resolution")
    return top.size(key) if key else fallback


def _lens(top: Section, matrix_keys: tuple[str, ...], distortion_keys: tuple[str, ...], size: Size | None) -> Lens:
    fisheye = top.word("fisheye_model", "0") not in ("0", "false")
    model = "equidistant" if fisheye else lens_model(top.word("distortion_model", "plumb_bob"))
    distortion = top.numbers(top.first(*distortion_keys) or distortion_keys[0])
    if len(distortion) == 4 and any(distortion) and not top.first("fisheye_model", "distortion_model"):
        raise InputError(
            "four distortion coefficients may be a fisheye's or a pinhole's; "
            "add 'distortion_model: equidistant' or 'distortion_model: plumb_bob'"
        )
    matrix = top.matrix(top.first(*matrix_keys) or matrix_keys[0], 3, 3)
    return lens_from_matrix(model, _size(top, size), matrix, distortion)


def _opencv_pair(top: Section, path: Path, size: Size | None) -> Rig:
    left, right = (
        _lens(top, tuple(k.format(i) for k in _PAIR_MATRIX), tuple(k.format(i) for k in _PAIR_DISTORTION), size)
        for i in (1, 2)
    )
    extrinsics = path.with_name(path.name.replace("intrinsics", "extrinsics"))
    if "T" not in top and extrinsics.is_file():
        top = load(extrinsics)
    right_from_left = transform(top.matrix("R", 3, 3), top.numbers("T", 3), "R")
    if (baseline := np.linalg.norm(right_from_left[:3, 3])) > MAX_BASELINE_M:
        raise InputError(f"T is {baseline:.4g} long, so it is in millimetres or in squares; give it in metres")
    return Rig((Camera(left), Camera(right, inverse(right_from_left))))
