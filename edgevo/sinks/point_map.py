"""The map as a PLY file: grey points, the camera's path as red points joined by edges, and blue keyframes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edgevo.records import Estimate
from edgevo.sinks.files import replace_file
from edgevo.sinks.trajectory import TimedPose

OWN_START = b"ply\nformat binary_little_endian 1.0\ncomment edgevo map 1\n"
MAX_PATH_POSES = 5000
_COLOURS = (160, 160, 160), (230, 40, 40), (40, 90, 230)
_VERTEX = np.dtype([("position", "<f4", 3), ("colour", "u1", 3)])


class PublishedPath:
    """The poses as they went out, thinned to a bounded number. Without loops, the map takes its path from here."""

    def __init__(self) -> None:
        self.poses: list[TimedPose] = []
        self._seen, self._stride = 0, 1

    def publish(self, estimate: Estimate) -> None:
        if estimate.world_from_camera is None:
            return
        if self._seen % self._stride == 0:
            self.poses.append((estimate.time_ns, estimate.world_from_camera))
        if len(self.poses) > MAX_PATH_POSES:
            self.poses, self._stride = self.poses[::2], 2 * self._stride
        self._seen += 1


def write_map(
    path: Path, points: NDArray[np.float64], trajectory: Sequence[TimedPose], keyframes: NDArray[np.float64]
) -> None:
    points = points[np.isfinite(points).all(axis=1)]
    counts = len(points), len(trajectory), len(keyframes)
    vertices = np.empty(sum(counts), _VERTEX)
    vertices["position"] = np.vstack([points, *(pose[:3, 3] for _, pose in trajectory), keyframes[:, :3, 3]])
    vertices["colour"] = np.repeat(_COLOURS, counts, axis=0)
    cameras = np.arange(len(points), len(points) + len(trajectory), dtype="<i4")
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
