"""ROS messages as arrays and calibrations."""

from collections.abc import Iterable
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from edgevo.calibration.document import Section
from edgevo.calibration.formats.common import from_quaternion, inverse
from edgevo.errors import InputError
from edgevo.sources.images import CorruptImage, check_size, decode

# Each encoding's type, channels, and conversion to grey.
# OpenCV names a Bayer pattern by its second row, ROS by its first.
_ENCODINGS: dict[str, tuple[str, int, int | None]] = {
    **dict.fromkeys(("mono8", "8uc1"), ("u1", 1, None)),
    **dict.fromkeys(("mono16", "16uc1"), ("u2", 1, None)),
    "32fc1": ("f4", 1, None),
    "8uc3": ("u1", 3, cv2.COLOR_BGR2GRAY),
    **dict.fromkeys(("yuv422", "uyvy"), ("u1", 2, cv2.COLOR_YUV2GRAY_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), ("u1", 2, cv2.COLOR_YUV2GRAY_YUY2)),
    **{
        f"{name}{bits}": (f"u{bits // 8}", channels, conversion)
        for bits in (8, 16)
        for name, channels, conversion in (
            ("rgb", 3, cv2.COLOR_RGB2GRAY),
            ("bgr", 3, cv2.COLOR_BGR2GRAY),
            ("rgba", 4, cv2.COLOR_RGBA2GRAY),
            ("bgra", 4, cv2.COLOR_BGRA2GRAY),
            ("bayer_rggb", 1, cv2.COLOR_BayerBG2GRAY),
            ("bayer_bggr", 1, cv2.COLOR_BayerRG2GRAY),
            ("bayer_gbrg", 1, cv2.COLOR_BayerGR2GRAY),
            ("bayer_grbg", 1, cv2.COLOR_BayerGB2GRAY),
        )
    },
}
_COMPRESSED_DEPTH_HEADER_BYTES = 12


def stamp_ns(message: Any, received_ns: int) -> int:
    """Some drivers leave the stamp at zero."""
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec) or received_ns


def image_of(message: Any, topic: str) -> NDArray[Any]:
    """One channel, of an Image or a CompressedImage."""
    if hasattr(message, "format"):
        if "compressedDepth" not in message.format:
            return decode(message.data.tobytes(), f"an image on {topic}")
        if not message.format.startswith("16UC1") or "rvl" in message.format:
            raise InputError(f"{topic} holds {message.format!r}; record depth raw, or as 16UC1 in PNG")
        return decode(message.data[_COMPRESSED_DEPTH_HEADER_BYTES:].tobytes(), f"an image on {topic}")
    if message.encoding.lower() not in _ENCODINGS:
        raise InputError(f"{topic} has the encoding {message.encoding!r}; record it as mono8 or bgr8")
    kind, channels, conversion = _ENCODINGS[message.encoding.lower()]
    width, height, row_bytes = message.width, message.height, message.width * channels * int(kind[1])
    check_size(width, height, topic)
    if not 0 < row_bytes <= message.step or not 0 < height * message.step == len(message.data):
        raise CorruptImage(f"an image on {topic} is not as long as it says")
    rows = np.ascontiguousarray(message.data.reshape(height, message.step)[:, :row_bytes])
    image = rows.view(("<", ">")[bool(message.is_bigendian)] + kind).astype(kind)
    return image if conversion is None else cv2.cvtColor(image.reshape(height, width, channels), conversion)


def imu_row(message: Any) -> list[float]:
    vectors = message.angular_velocity, message.linear_acceleration
    return [value for vector in vectors for value in (vector.x, vector.y, vector.z)]


def camera_info(message: Any, topic: str) -> Section:
    """ROS 1 spells the matrices in capitals and ROS 2 does not; the calibration reader takes both."""
    if message.binning_x > 1 or message.binning_y > 1 or message.roi.width not in (0, message.width):
        raise InputError(f"{topic} states binning or a region of interest; give the calibration with --calib")
    entries = {key: value.tolist() for key, value in vars(message).items() if isinstance(value, np.ndarray)}
    entries |= {"width": message.width, "height": message.height, "distortion_model": message.distortion_model}
    return Section(entries, topic)


def static_transform(links: Iterable[Any], target: str, source: str) -> NDArray[np.float64] | None:
    """target_from_source through a tree of TransformStamped, if it joins the two."""
    parents = {link.child_frame_id.lstrip("/"): link for link in links}

    def from_root(frame: str) -> tuple[str, NDArray[np.float64]]:
        root_from_frame = np.eye(4)
        for _ in parents:  # bounded, should the links form a ring
            if link := parents.get(frame):
                t, q = link.transform.translation, link.transform.rotation
                root_from_frame = from_quaternion((t.x, t.y, t.z), (q.x, q.y, q.z, q.w), frame) @ root_from_frame
                frame = link.header.frame_id.lstrip("/")
        return frame, root_from_frame

    if target.lstrip("/") == source.lstrip("/"):  # a driver's default, not a measurement
        return None
    (root, root_from_target), (other_root, root_from_source) = (
        from_root(target.lstrip("/")),
        from_root(source.lstrip("/")),
    )
    return inverse(root_from_target) @ root_from_source if root == other_root else None
