"""Tells what a path or a camera's name stands for, and opens it."""

from pathlib import Path

from edgevo.config.camera import CameraConfig
from edgevo.errors import InputError
from edgevo.sources.folder import FolderSource
from edgevo.sources.source import MODES, Source


def open_source(
    path: str | Path,
    mode: str | None = None,
    imu: bool | None = None,
    *,
    calib: str | Path | None = None,
    camera: CameraConfig | None = None,
) -> Source:
    """Opens a recording or a camera. By default every sensor in it is used, with the calibration found beside it."""
    if mode is not None and mode not in MODES:
        raise InputError(f"the mode is {mode!r}; choose from {', '.join(MODES)}")
    calibration = Path(calib).expanduser() if calib else None
    camera = camera or CameraConfig()
    path = Path(path).expanduser()
    if not path.is_dir():
        raise InputError(f"{path} does not exist; give a recording or a camera")
    return FolderSource(path, mode, imu, calibration, camera.fps)
