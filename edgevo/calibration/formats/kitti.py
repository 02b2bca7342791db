"""KITTI: projection matrices of rectified cameras, in calib.txt (odometry) or calib_cam_to_cam.txt (raw)."""

import re

import numpy as np

from edgevo.calibration.document import Section
from edgevo.calibration.formats.common import Size, lens_from_matrix, transform
from edgevo.calibration.rig import Camera, Rig

_ROW = re.compile(r"(?mi)^[ \t]*([PS])(?:_rect_0)?([0-3])[ \t]*:((?:[ \t,;]+[-+.\d][-+.\w]*){2,})[ \t,;]*$")


def matches(text: str) -> bool:
    return any(row[1] in "Pp" for row in _ROW.finditer(text))


def read(text: str, size: Size | None, left: int) -> Rig:
    rows = Section({row[1].upper() + row[2]: re.sub("[,;]", " ", row[3]) for row in _ROW.finditer(text)})
    size = rows.size(f"S{left}") if f"S{left}" in rows else size
    keys = [f"P{left}"] + [f"P{left + 1}"] * (f"P{left + 1}" in rows)
    projections = [rows.matrix(key, 3, 4) for key in keys]
    lenses = [lens_from_matrix("pinhole", size, projection, ()) for projection in projections]
    centres = [-np.linalg.solve(projection[:, :3], projection[:, 3]) for projection in projections]
    return Rig(
        tuple(
            Camera(lens, transform(np.eye(3), (centre - centres[0]).tolist(), key))
            for lens, centre, key in zip(lenses, centres, keys, strict=True)
        )
    )
