"""Visual odometry for drones and rovers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from edgevo.errors import EdgevoError, InputError
from edgevo.records import Estimate, Frame, ImuSamples, Readings, State

if TYPE_CHECKING:
    from edgevo.calibration.rig import Camera, Imu, Rangefinder, Rig
    from edgevo.config.odometry import OdometryConfig
    from edgevo.geometry.lens import Lens
    from edgevo.odometry.odometry import Odometry

__version__ = "0.1.0"
__all__ = [
    "Camera",
    "EdgevoError",
    "Estimate",
    "Frame",
    "Imu",
    "ImuSamples",
    "InputError",
    "Lens",
    "Odometry",
    "OdometryConfig",
    "Rangefinder",
    "Readings",
    "Rig",
    "State",
    "open_source",
]

# Loaded on first use, so that `edgevo --help` does not wait for Numba and OpenCV.
_HOMES = {
    "Camera": "calibration.rig",
    "Imu": "calibration.rig",
    "Lens": "geometry.lens",
    "Odometry": "odometry.odometry",
    "OdometryConfig": "config.odometry",
    "Rangefinder": "calibration.rig",
    "Rig": "calibration.rig",
    "open_source": "sources.opening",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'edgevo' has no attribute {name!r}")
    return getattr(import_module(f"edgevo.{_HOMES[name]}"), name)
