"""The simulator's own rigs: half the size of a small drone's cameras, and of a car's."""

from dataclasses import replace

import cv2
import numpy as np

from edgevo.calibration.rig import Camera, Imu, Rig
from edgevo.config.run import MODES
from edgevo.errors import InputError
from edgevo.geometry.lens import Lens
from edgevo.sim.imu import EUROC_NOISE
from edgevo.sim.path import Array

DEPTH_SCALE = 5000.0
# A lens and a baseline in metres.
DRONE = Lens("pinhole", 376, 240, 229.0, 228.5, 185.3, 122.6, (-0.28, 0.074, 2e-4, 2e-5)), 0.11
CAR = Lens("pinhole", 624, 192, 360.0, 360.0, 309.5, 92.5), 0.54


def in_mode(rig: Rig, mode: str) -> Rig:
    if mode not in MODES:
        raise InputError(f"the mode is {mode!r}; choose from {', '.join(MODES)}")
    if mode == "stereo" and not rig.is_stereo:
        raise InputError("this calibration has one camera; simulate it as mono or rgbd")
    depth_scale = (rig.depth_scale or DEPTH_SCALE) if mode == "rgbd" else None
    return replace(rig, cameras=rig.cameras[: 2 if mode == "stereo" else 1], depth_scale=depth_scale)


def pair(lens: Lens, baseline_m: float) -> Rig:
    """Neither rectified nor alike, as a real pair is not."""
    left_from_right = np.eye(4)
    left_from_right[:3, :3] = cv2.Rodrigues(np.array([0.006, -0.004, 0.003]))[0]
    left_from_right[:3, 3] = baseline_m * np.array([1, 0.002, -0.003])
    return Rig((Camera(lens), Camera(replace(lens, cx=lens.cx + 2.3, cy=lens.cy - 1.4), left_from_right)))


def body_imu(body_from_camera: Array) -> Imu:
    """In the vehicle's axes, a few centimetres behind the camera, with EuRoC's noise."""
    imu_from_left = np.eye(4)
    imu_from_left[:3, :3], imu_from_left[:3, 3] = body_from_camera, (0.05, 0.03, -0.02)
    return Imu(imu_from_left, **EUROC_NOISE)
