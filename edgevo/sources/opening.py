"""Tells what a path or a camera's name stands for, and opens it."""

import os
from pathlib import Path

from edgevo.config.camera import CameraConfig, is_camera
from edgevo.config.run import MODES
from edgevo.errors import InputError
from edgevo.sources.folder import FolderSource
from edgevo.sources.source import Source
from edgevo.sources.video import VideoSource, is_video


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
    calibration = Path(os.path.expanduser(calib)) if calib else None
    camera = camera or CameraConfig()
    if is_camera(str(path)):
        from edgevo.sources.cameras.live import LiveSource

        return LiveSource(str(path), mode, imu, calibration, camera)
    if not os.path.exists(os.path.expanduser(path)):
        raise InputError(
            f"{path} does not exist; give a recording, or a camera such as picamera, jetson or /dev/video0"
        )
    try:
        return _open_recording(Path(os.path.expanduser(path)), mode, imu, calibration, camera)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}; check its permissions") from None


def _open_recording(path: Path, mode: str | None, imu: bool | None, calib: Path | None, config: CameraConfig) -> Source:
    if is_video(path):
        return VideoSource(path, mode, imu, calib, config)
    if path.is_file() or any(path.glob("*.mcap")):  # spares a folder of images the import of MCAP
        from edgevo.sources.log import LogSource
        from edgevo.sources.log_reader import is_log

        if is_log(path):
            return LogSource(path, mode, imu, calib)
    if _is_bag(path):
        from edgevo.sources.bags.source import BagSource

        return BagSource(path, mode, imu, calib, config)
    if not path.is_dir():
        raise InputError(f"{path} is not a video, a ROS bag or a field log; for images, give their folder")
    return FolderSource(path, mode, imu, calib, config.fps)


def _is_bag(path: Path) -> bool:
    if path.is_dir():
        return (path / "metadata.yaml").is_file() and any(any(path.glob(x)) for x in ("*.db3*", "*.mcap*"))
    return path.suffix.lower() in (".bag", ".db3", ".mcap")
