"""Which faces can show in which part of the image."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from edgevo.geometry.small import (
    add_scaled,
    cross,
    dot,
    norm,
    put,
    rotation_of,
    sub,
    translation_of,
    unit,
    unrotate,
    vec,
)
from edgevo.jit import helper, inline, kernel
from edgevo.jit.arrays import Floats1, Floats2, Vec3, records
from edgevo.sim.scene import FACE

SIGHT_M = 500.0
BACKDROP_M = 1e5  # added to a backdrop's distance, to put it behind all else
MISSES, CROSSES, FILLS = 0, 1, 2

# The rays that meet a face lie on the positive side of five planes through the camera, in the camera's axes.
OUTLINE = np.dtype([("planes", np.float64, (15,)), ("near", np.float64), ("slack", np.float64)], align=True)
FaceArray = Annotated[NDArray[np.void], records(FACE)]
Outlines = Annotated[NDArray[np.void], records(OUTLINE)]


@inline
def corner_at(face: Any, time_s: float) -> Vec3:
    return add_scaled(vec(face.corner), vec(face.velocity), time_s)


@kernel
def outline_faces(
    faces: FaceArray, world_from_camera: Floats2, time_s: float, readout: Floats1, outlines: Outlines
) -> None:
    """`near` is infinite for a face that cannot show.

    `readout` holds how far any row strays from the given pose: in radians, metres and seconds.
    """
    rotation, eye = rotation_of(world_from_camera), translation_of(world_from_camera)
    for index in range(len(faces)):
        face, outline = faces[index], outlines[index]
        corner = unrotate(rotation, sub(corner_at(face, time_s), eye))
        u, v = unrotate(rotation, vec(face.u)), unrotate(rotation, vec(face.v))
        normal = unrotate(rotation, vec(face.normal))
        height, shift = -dot(corner, normal), readout[1] + readout[2] * norm(vec(face.velocity))
        beside_u = max(dot(corner, u), -dot(corner, u) - face.width, 0.0)
        beside_v = max(dot(corner, v), -dot(corner, v) - face.height, 0.0)
        near = max(norm((beside_u, beside_v, height)) - shift, 1e-6)
        if height <= -shift or near > SIGHT_M:
            outline.near = np.inf
            continue
        outline.near, outline.slack = near + face.backdrop * BACKDROP_M, readout[0] + 2 * shift / near
        corner = add_scaled(corner, normal, -2 * shift)  # so that its front is seen from every row
        opposite = add_scaled(add_scaled(corner, u, face.width), v, face.height)
        centre = add_scaled(corner, sub(opposite, corner), 0.5)
        for side in range(4):
            plane = unit(cross(corner if side < 2 else opposite, u if side % 2 else v))
            put(outline.planes, 3 * side, plane if dot(plane, centre) > 0 else sub((0.0, 0.0, 0.0), plane))
        # A small face straight behind passes the four tests above.
        is_small = norm(centre) > norm(sub(centre, corner))
        put(outline.planes, 12, unit(centre) if is_small else sub((0.0, 0.0, 0.0), normal))


@helper
def overlap(outline: Any, axis: Vec3, spread: float) -> int:
    """How a face meets a cone of rays that stray at most `spread` from the unit vector `axis`."""
    least, planes = 1.0, outline.planes
    for side in range(5):
        least = min(least, dot((planes[3 * side], planes[3 * side + 1], planes[3 * side + 2]), axis))
    margin = spread + outline.slack
    return MISSES if least < -margin else FILLS if least > margin else CROSSES
