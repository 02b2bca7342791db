"""The field log's messages, as bytes and back.

They use the ROS 1 encoding: Foxglove reads it, and arrays go in bit for bit at the cost of a copy.
"""

import json
import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgevo.records import Estimate, Frame, ImuSamples, Readings, State
from edgevo.sinks.pose import position_and_quaternion

VERSION = 1
LIBRARY = "edgevo"  # starts the MCAP header's library, and names the metadata record

FRAME, ESTIMATE, POSE, HEALTH, EVENTS = "/frame", "/estimate", "/pose", "/health", "/events"
IMAGES, DEPTH = ("/left/image", "/right/image"), "/depth/image"
SAMPLE, TRACKS = "/sample/image", "/sample/tracks"
INFO, WARNING = 2, 3  # the levels of foxglove.Log

_ESTIMATE_SHAPES = {
    "world_from_camera": (4, 4),
    "covariance": (6, 6),
    "local_covariance": (6, 6),
    "velocity": (3,),
    "velocity_covariance": (3, 3),
    "angular_velocity": (3,),
    "map_from_camera": (4, 4),
}
_COUNT, _HEADER, _POSE = struct.Struct("<I"), struct.Struct("<III"), struct.Struct("<7d")
_FRAME_START, _ESTIMATE_START = struct.Struct("<qB????"), struct.Struct("<qIB??ff")
_EMPTY = _COUNT.pack(0)


class Schema(NamedTuple):
    name: str
    encoding: str
    text: str
    message_encoding: str


def _ros(name: str, fields: str, *uses: tuple[str, str]) -> Schema:
    text = fields + "".join(f"\n{'=' * 80}\nMSG: {used}\n{its_fields}" for used, its_fields in uses)
    return Schema(name, "ros1msg", text.replace("; ", "\n") + "\n", "ros1")


def _json(name: str, /, **kinds: Any) -> Schema:
    return Schema(name, "jsonschema", json.dumps(_object(**kinds)), "json")


def _object(**kinds: Any) -> dict[str, Any]:
    properties = {key: {"type": kind} if isinstance(kind, str) else kind for key, kind in kinds.items()}
    return {"type": "object", "properties": properties}


_XYZ = "float64 x; float64 y; float64 z"
_USES_HEADER = ("std_msgs/Header", "uint32 seq; time stamp; string frame_id")
_IMAGE = _ros("sensor_msgs/CompressedImage", "std_msgs/Header header; string format; uint8[] data", _USES_HEADER)
SCHEMAS = {
    FRAME: _ros(
        "edgevo/Frame",
        "int64 time_ns; uint8 images; bool has_depth; bool has_imu; bool has_ranges; bool has_wheel_speeds; "
        "int64[] imu_times_ns; geometry_msgs/Vector3[] gyro; geometry_msgs/Vector3[] accel; "
        "int64[] range_times_ns; float64[] ranges; int64[] wheel_times_ns; float64[] wheel_speeds",
        ("geometry_msgs/Vector3", _XYZ),
    ),
    ESTIMATE: _ros(
        "edgevo/Estimate",
        "int64 time_ns; uint32 resets; uint8 quality; bool metric; bool level; float32 track_ms; float32 prepare_ms; "
        "string state; string reason; " + "; ".join(f"float64[] {name}" for name in _ESTIMATE_SHAPES),
    ),
    POSE: _ros(
        "geometry_msgs/PoseStamped",
        "std_msgs/Header header; geometry_msgs/Pose pose",
        _USES_HEADER,
        ("geometry_msgs/Pose", "geometry_msgs/Point position; geometry_msgs/Quaternion orientation"),
        ("geometry_msgs/Point", _XYZ),
        ("geometry_msgs/Quaternion", _XYZ + "; float64 w"),
    ),
    **dict.fromkeys((*IMAGES, DEPTH, SAMPLE), _IMAGE),
    TRACKS: _ros("edgevo/Tracks", "edgevo/Pixel[] pixels", ("edgevo/Pixel", "float32 x; float32 y")),
    HEALTH: _json("edgevo.Health", frames="integer", memory_mb="number", temperature_c="number", log_dropped="integer"),
    EVENTS: _json(
        "foxglove.Log",
        timestamp=_object(sec="integer", nsec="integer"),
        level="integer",
        message="string",
        name="string",
        file="string",
        line="integer",
    ),
}


@dataclass(frozen=True)
class LoggedEstimate:
    estimate: Estimate
    track_ms: float
    prepare_ms: float


def _text(text: str) -> bytes:
    data = text.encode(errors="replace")
    return _COUNT.pack(len(data)) + data


def _rows(array: NDArray[Any], dtype: str) -> bytes:
    return _COUNT.pack(len(array)) + np.asarray(array, dtype).tobytes()


def _header(stamp_ns: int, frame_id: str) -> bytes:
    seconds, nanoseconds = divmod(stamp_ns, 10**9)
    return _HEADER.pack(0, seconds % 2**32, nanoseconds) + _text(frame_id)


def without_images(frame: Frame) -> tuple[Any, ...]:
    """What `encode_frame` takes. It can wait in a queue without keeping the images alive."""
    return frame.time_ns, len(frame.images), frame.depth is not None, frame.imu, frame.ranges, frame.wheel_speeds


def encode_frame(time_ns: int, images: int, has_depth: bool, imu: ImuSamples | None, *others: Readings | None) -> bytes:
    data = _FRAME_START.pack(time_ns, images, has_depth, imu is not None, others[0] is not None, others[1] is not None)
    data += _EMPTY * 3 if imu is None else _rows(imu.times_ns, "<i8") + _rows(imu.gyro, "<f8") + _rows(imu.accel, "<f8")
    for readings in others:
        data += _EMPTY * 2 if readings is None else _rows(readings.times_ns, "<i8") + _rows(readings.values, "<f8")
    return data


def encode_estimate(e: Estimate, track_ms: float, prepare_ms: float) -> bytes:
    start = _ESTIMATE_START.pack(e.time_ns, e.resets, e.quality, e.metric, e.level, track_ms, prepare_ms)
    parts = [start, _text(e.state.value), _text(e.reason)]
    for name in _ESTIMATE_SHAPES:
        array = getattr(e, name)
        parts += (_EMPTY,) if array is None else (_COUNT.pack(array.size), array.tobytes())
    return b"".join(parts)


def encode_pose(stamp_ns: int, pose: NDArray[np.float64]) -> bytes:
    return _header(stamp_ns, "world") + _POSE.pack(*position_and_quaternion(pose))


def encode_image(stamp_ns: int, kind: str, data: bytes) -> bytes:
    return b"".join((_header(stamp_ns, "camera"), _text(kind), _COUNT.pack(len(data)), data))


def encode_tracks(pixels: NDArray[np.floating]) -> bytes:
    return _rows(pixels, "<f4")


def encode_event(stamp_ns: int, is_warning: bool, message: str) -> bytes:
    timestamp = dict(zip(("sec", "nsec"), divmod(stamp_ns, 10**9), strict=True))
    event = {"timestamp": timestamp, "level": WARNING if is_warning else INFO, "message": message}
    return json.dumps(event | {"name": "edgevo", "file": "", "line": 0}).encode()


class _Cursor:
    def __init__(self, data: bytes, offset: int) -> None:
        self._data, self._offset = data, offset

    def raw(self, item_bytes: int = 1) -> bytes:
        start = self._offset + _COUNT.size
        self._offset = start + _COUNT.unpack_from(self._data, self._offset)[0] * item_bytes
        return self._data[start : self._offset]

    def rows(self, dtype: str, *shape: int) -> NDArray[Any]:
        row = np.dtype((dtype, shape))
        return np.frombuffer(self.raw(row.itemsize), dtype).reshape(-1, *shape).copy()


def decode_frame(data: bytes) -> tuple[Frame, int, bool]:
    """The frame without its images, how many it had, and whether it had depth."""
    time_ns, images, has_depth, has_imu, *has_others = _FRAME_START.unpack_from(data)
    cursor = _Cursor(data, _FRAME_START.size)
    imu = ImuSamples(cursor.rows("<i8"), cursor.rows("<f8", 3), cursor.rows("<f8", 3))
    others = [(Readings(cursor.rows("<i8"), cursor.rows("<f8")), present) for present in has_others]
    ranges, wheel_speeds = (readings if present else None for readings, present in others)
    return Frame(time_ns, (), None, imu if has_imu else None, ranges, wheel_speeds), images, has_depth


def decode_estimate(data: bytes) -> LoggedEstimate:
    time_ns, resets, quality, metric, level, track_ms, prepare_ms = _ESTIMATE_START.unpack_from(data)
    cursor = _Cursor(data, _ESTIMATE_START.size)
    state, reason = State(cursor.raw().decode()), cursor.raw().decode()
    raw = {name: cursor.raw(8) for name in _ESTIMATE_SHAPES}
    arrays: dict[str, Any] = {
        name: np.frombuffer(raw[name]).reshape(_ESTIMATE_SHAPES[name]) for name in raw if raw[name]
    }
    estimate = Estimate(
        time_ns, state, metric=metric, level=level, resets=resets, quality=quality, reason=reason, **arrays
    )
    return LoggedEstimate(estimate, track_ms, prepare_ms)


def decode_image(data: bytes) -> bytes:
    """The PNG or JPEG file inside."""
    cursor = _Cursor(data, _HEADER.size)
    _frame_id, _kind, content = cursor.raw(), cursor.raw(), cursor.raw()
    return content


def decode_tracks(data: bytes) -> NDArray[np.float32]:
    return _Cursor(data, 0).rows("<f4", 2)
