"""Stand-ins for Picamera2, OpenCV's V4L2 capture and PyGObject's GStreamer, with the habits of the real ones."""

import concurrent.futures
import os
import re
import sys
import threading
import time
from types import SimpleNamespace as Space

import cv2
import numpy as np

PERIOD_NS = 10_000_000
IMX219_MODES = [
    {"size": (640, 480), "bit_depth": 10, "fps": 103.33, "crop_limits": (1000, 752, 1280, 960)},
    {"size": (1640, 1232), "bit_depth": 10, "fps": 41.85, "crop_limits": (0, 0, 3280, 2464)},
    {"size": (1920, 1080), "bit_depth": 10, "fps": 47.57, "crop_limits": (680, 692, 1920, 1080)},
    {"size": (3280, 2464), "bit_depth": 10, "fps": 21.19, "crop_limits": (0, 0, 3280, 2464)},
]


def ramp(width, height):
    return (np.add.outer(np.arange(height), np.arange(width)) % 200).astype(np.uint8)


def next_tick_ns():
    tick = (time.monotonic_ns() // PERIOD_NS + 1) * PERIOD_NS
    time.sleep(max(tick - time.monotonic_ns(), 0) / 1e9)
    return tick


class Picamera2:
    """Six buffers, rows padded to 64 bytes, no unknown controls, and a stall that raises nothing by itself."""

    def __init__(self, board, number):
        if any(camera.number == number and camera.is_open for camera in board.cameras):
            raise RuntimeError("Camera __init__ sequence did not complete.")
        self.board, self.number, self.is_open, self.stalled = board, number, True, False
        self.sensor_modes, self.camera_properties = IMX219_MODES, {"Model": board.model}
        self.camera_controls = {"AnalogueGain": (1.0, 10.7, None)} | dict.fromkeys(board.controls, (0, 1, None))
        self.controls, self.stamps, self._buffers, self._jobs, self._tick_ns = {}, [], 6, 0, 0
        board.cameras.append(self)

    def create_video_configuration(self, main, sensor, colour_space, controls):
        size = tuple(side - side % 2 for side in main["size"])
        defaults = {"NoiseReductionMode": 1, "FrameDurationLimits": (33333, 33333)}
        return {"main": main | {"size": size}, "sensor": sensor, "controls": defaults | controls}

    def configure(self, config):
        assert config["main"]["format"] == "YUV420"
        self.config = config
        self.set_controls(config["controls"])

    def camera_configuration(self):
        return self.config

    def set_controls(self, controls):
        for name in controls.keys() - self.camera_controls.keys():
            raise RuntimeError(f"Control {name} is not advertised by libcamera")
        self.controls |= controls

    def start(self):
        self.board.started.append(self.number)

    def capture_request(self, wait=None):
        if self.stalled or not self._buffers:
            self._jobs += 1
            return concurrent.futures.Future().result(min(wait, 0.05))
        self._buffers -= 1
        finished = time.monotonic_ns() // PERIOD_NS * PERIOD_NS  # the newest finished frame is kept
        self._tick_ns = finished if finished > self._tick_ns else next_tick_ns()
        stamp = self._tick_ns - 20_000_000 + self.number * self.board.skew_ns
        self.stamps.append(stamp)
        width, height = self.config["main"]["size"]
        array = np.full((height * 3 // 2, -(-width // 64) * 64), 255, np.uint8)
        array[:height, :width] = ramp(width, height) + self.number
        exposure = self.controls.get("ExposureTime") or self.board.light_us
        mode = next(mode for mode in IMX219_MODES if mode["size"] == self.config["sensor"]["output_size"])
        metadata = {"SensorTimestamp": stamp, "ExposureTime": exposure, "ScalerCrop": mode["crop_limits"]}
        metadata["AnalogueGain"] = max(self.board.light_us / exposure, 1.0)
        return Space(get_metadata=lambda: metadata, make_array={"main": array}.get, release=self._release)

    def _release(self):
        self._buffers += 1

    def cancel_all_and_flush(self):
        self._jobs = 0

    def close(self):
        if self._jobs:  # stopping queues behind the capture that never ends
            threading.Event().wait(60)
        self.is_open = False


def install_picamera2(monkeypatch):
    controls = ["FrameDurationLimits", "NoiseReductionMode", "Sharpness", "ExposureTime", "SyncMode"]
    board = Space(cameras=[], started=[], controls=controls, model="imx219", light_us=2000, skew_ns=30_000)

    def make(number):
        return Picamera2(board, number)

    make.global_camera_info = lambda: [{"Model": board.model, "Num": number} for number in range(2)]
    enums = Space(
        AfModeEnum=Space(Manual=0),
        draft=Space(NoiseReductionModeEnum=Space(Off=0)),
        rpi=Space(SyncModeEnum=Space(Server=1, Client=2)),
    )
    monkeypatch.setitem(sys.modules, "picamera2", Space(Picamera2=make))
    monkeypatch.setitem(sys.modules, "libcamera", Space(controls=enums, ColorSpace=Space(Sycc=lambda: "sYCC")))
    return board


def install_v4l2(monkeypatch, image_at):
    """It ignores every request, as a camera may. `image_at(stamp_ns)` gives the grey image."""
    usb = Space(plugged=True, clock_offset_ms=0, open_count=0)

    class VideoCapture:
        def __init__(self, device, api):
            assert api == cv2.CAP_V4L2
            self._opened, self._stamp_ns = usb.plugged, 0
            usb.open_count += self._opened

        def isOpened(self):
            return self._opened

        def set(self, key, value):
            return False

        def get(self, key):
            return self._stamp_ns / 1e6 + usb.clock_offset_ms if key == cv2.CAP_PROP_POS_MSEC else -1

        def grab(self):
            self._stamp_ns = next_tick_ns() - PERIOD_NS
            return usb.plugged

        def retrieve(self):
            return True, cv2.cvtColor(image_at(self._stamp_ns), cv2.COLOR_GRAY2BGR)

        def release(self):
            usb.open_count -= self._opened
            self._opened = False

    exists = os.path.exists
    monkeypatch.setattr(os.path, "exists", lambda path: usb.plugged if str(path).startswith("/dev/v") else exists(path))
    monkeypatch.setattr(cv2, "VideoCapture", VideoCapture)
    return usb


def install_gstreamer(monkeypatch):
    """Buffers are stamped in running time, on a clock with an origin of its own, and rows are padded to 4 bytes."""
    jetson, origin_ns = Space(pipelines=[]), 5 * 10**12

    def parse_launch(text):
        width, height = map(int, re.search(r"width=(\d+),height=(\d+)", text).groups())
        base_ns, data = time.monotonic_ns(), np.pad(ramp(width, height), ((0, 0), (0, -width % 4))).tobytes()

        def emit(signal, timeout_ns):
            assert signal == "try-pull-sample"
            pts = next_tick_ns() - 3 * PERIOD_NS - base_ns
            buffer = Space(pts=pts, get_size=lambda: len(data), extract_dup=lambda at, size: data[at : at + size])
            return None if pipeline.stalled else Space(get_buffer=lambda: buffer)

        pipeline = Space(
            text=text,
            stalled=False,
            get_by_name={"sink": Space(emit=emit)}.get,
            set_state=lambda state: setattr(pipeline, "state", state),
            get_clock=lambda: Space(get_time=lambda: time.monotonic_ns() + origin_ns),
            get_base_time=lambda: base_ns + origin_ns,
            get_bus=lambda: Space(pop_filtered=lambda kind: None),
        )
        jetson.pipelines.append(pipeline)
        return pipeline

    gst = Space(init=lambda argv: None, parse_launch=parse_launch, State=Space(PLAYING="playing", NULL="null"))
    gst.StateChangeReturn, gst.MessageType = Space(FAILURE=0), Space(ERROR=2)
    monkeypatch.setitem(sys.modules, "gi", Space(require_version=lambda name, version: None))
    monkeypatch.setitem(sys.modules, "gi.repository", Space(Gst=gst, GLib=Space(Error=RuntimeError)))
    return jetson
