"""A USB or other V4L2 camera, through OpenCV."""

import os
import time

import cv2

from edgevo.config.camera import CameraConfig
from edgevo.errors import InputError
from edgevo.sources.cameras.device import START_S, CameraFault, Device, Shot
from edgevo.sources.images import grey, size_of

MAX_BAD_FRAMES = 5  # in a row; a lone broken JPEG is common on USB


class V4l2Camera(Device):
    def __init__(self, device: str, size: tuple[int, int], config: CameraConfig) -> None:
        self._device, self._size, self.capture = device, size, {}
        if not os.path.exists(device):
            raise InputError(f"{device} does not exist; plug the camera in, and look in /dev/v4l/by-id")
        os.environ.setdefault("OPENCV_VIDEOIO_V4L_SELECT_TIMEOUT", f"{START_S:.0f}")  # its only way to a timeout
        self._capture = cv2.VideoCapture(device, cv2.CAP_V4L2)
        if not self._capture.isOpened():
            if not os.access(device, os.R_OK | os.W_OK):
                raise InputError(f"no permission to open {device}; add this user to the group video")
            raise CameraFault(f"{device} is in use or is not a camera; stop what uses it, or try the next device")
        # A camera ignores what it cannot do. Most reach their full rate over USB 2 only as MJPG.
        self._capture.set(cv2.CAP_PROP_FOURCC, int.from_bytes(b"MJPG", "little"))
        self._capture.set(cv2.CAP_PROP_FRAME_WIDTH, size[0])
        self._capture.set(cv2.CAP_PROP_FRAME_HEIGHT, size[1])
        self._capture.set(cv2.CAP_PROP_FPS, config.fps)
        self._capture.set(cv2.CAP_PROP_AUTOFOCUS, 0)

    def read(self, timeout_s: float) -> Shot:
        deadline = time.monotonic() + timeout_s
        for _ in range(MAX_BAD_FRAMES):
            grabbed = self._capture.grab()
            arrived_ns = time.monotonic_ns()
            if grabbed and (image := self._capture.retrieve()[1]) is not None:
                if size_of(image) != self._size:
                    raise InputError(
                        f"{self._device} gives {image.shape[1]}x{image.shape[0]}, not {self._size[0]}x{self._size[1]}; "
                        "set camera.width and camera.height to a size that `v4l2-ctl --list-formats-ext` lists"
                    )
                stamp_ns = round(self._capture.get(cv2.CAP_PROP_POS_MSEC) * 1e6)
                on_our_clock = 0 <= arrived_ns - stamp_ns < 10**9
                return Shot(stamp_ns if on_our_clock else arrived_ns, (grey(image),))
            if time.monotonic() > deadline:
                break
        raise CameraFault(f"{self._device} gives no frames; check its cable, and that nothing else uses it")

    def close(self) -> None:
        self._capture.release()
