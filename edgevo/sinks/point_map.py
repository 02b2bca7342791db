"""The map as a PLY file: grey points, then the camera's path as red points joined by edges."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edgevo.sinks.files import replace_file
from edgevo.sinks.trajectory import TimedPose

OWN_START = b"ply\nformat binary_little_endian 1.0\ncomment edgevo map 1\n"
_POINT_COLOUR, _CAMERA_COLOUR = (160, 160, 160), (230, 40, 40)
_VERTEX = np.dtype([("position", "<f4", 3), ("colour", "u1", 3)])


def write_map(path: Path, points: NDArray[np.float64], trajectory: Sequence[TimedPose]) -> None:
    points = points[np.isfinite(points).all(axis=1)]
    vertices = np.empty(len(points) + len(trajectory), _VERTEX)
    vertices["position"] = np.vstack([points, *(pose[:3, 3] for _, pose in trajectory)])
    vertices["colour"][: len(points)], vertices["colour"][len(points) :] = _POINT_COLOUR, _CAMERA_COLOUR
    cameras = np.arange(len(points), len(vertices), dtype="<i4")
    edges = np.column_stack([cameras[:-1], cameras[1:]])
    header = [
        f"element vertex {len(vertices)}",
        *(f"property float {axis}" for axis in "xyz"),
        *(f"property uchar {colour}" for colour in ("red", "green", "blue")),
        f"element edge {len(edges)}",
        "property int vertex1",
        "property int vertex2",
        "end_header\n",
    ]
    replace_file(path, OWN_START + "\n".join(header).encode() + vertices.tobytes() + edges.tobytes())
