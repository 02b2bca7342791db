"""The simulator's own rigs: half the size of a small drone's cameras, and of a car's."""

from dataclasses import replace

import cv2
import numpy as np

from edgevo.calibration.rig import Camera, Imu
from edgevo.errors import InputError
from edgevo.geometry.lens import Lens
from edgevo.sim.imu import EUROC_NOISE
from edgevo.sim.path import Array

MODES = ("mono", "stereo", "rgbd")
DEPTH_SCALE = 5000.0
DRONE_LENS = Lens("pinhole", 376, 240, 229.0, 228.5, 185.3, 122.6, (-0.28, 0.074, 2e-4, 2e-5))
CAR_LENS = Lens("pinhole", 624, 192, 360.0, 360.0, 309.5, 92.5)
DRONE_BASELINE_M, CAR_BASELINE_M = 0.11, 0.54


def cameras(mode: str, lens: Lens, baseline_m: float, readout_s: float) -> tuple[Camera, ...]:
    """A pair is neither rectified nor alike, as a real one is not."""
    if mode not in MODES:
        raise InputError(f"the mode is {mode!r}; choose from {', '.join(MODES)}")
    left = Camera(lens, readout_s=readout_s)
    if mode != "stereo":
        return (left,)
    left_from_right = np.eye(4)
    left_from_right[:3, :3] = cv2.Rodrigues(np.array([0.006, -0.004, 0.003]))[0]
    left_from_right[:3, 3] = baseline_m * np.array([1, 0.002, -0.003])
    return left, Camera(replace(lens, cx=lens.cx + 2.3, cy=lens.cy - 1.4), left_from_right, readout_s)


def body_imu(body_from_camera: Array) -> Imu:
    """In the vehicle's axes, a few centimetres behind the camera, with EuRoC's noise."""
    imu_from_left = np.eye(4)
    imu_from_left[:3, :3], imu_from_left[:3, 3] = body_from_camera, (0.05, 0.03, -0.02)
    return Imu(imu_from_left, **EUROC_NOISE)
