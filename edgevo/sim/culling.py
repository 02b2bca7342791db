"""Each face as the camera sees it at the middle row's instant, and the parts of the image where it can show."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from edgevo.geometry import small
from edgevo.geometry.small import add_scaled, cross, dot, norm, put, scaled, sub, unit, unrotate, vec
from edgevo.jit import helper, inline, kernel
from edgevo.jit.arrays import Floats1, Floats2, Ints1, Singles1, Vec3, records
from edgevo.jit.simd import load8
from edgevo.sim.lanes import any_below, magnitude
from edgevo.sim.scene import FACE
from edgevo.sim.texture import GRID, anchor_grids

SIGHT_M = 400.0
BACKDROP_M = 1e5  # added to a backdrop's distance, to put it behind all else

# In the camera's axes. `eye` is the camera along u, v and the normal. The rays that meet the face lie on the positive
# side of five planes through the camera, kept as eight x, eight y and eight z.
VIEW = np.dtype(
    [(name, np.float32, (3,)) for name in ("u", "v", "normal", "velocity")]
    + [("planes", np.float32, (24,)), ("eye", np.float64, (3,))]
    + [(name, np.float32) for name in ("near", "far", "slack", "setback")],
    align=True,
)
FaceArray = Annotated[NDArray[np.void], records(FACE)]
Views = Annotated[NDArray[np.void], records(VIEW)]
Grids = Annotated[NDArray[np.void], records(GRID, 2)]


@inline
def _put_plane(view: Any, lane: int, plane: Vec3) -> None:
    view.planes[lane], view.planes[8 + lane], view.planes[16 + lane] = plane


@kernel
def view_faces(
    faces: FaceArray, world_from_camera: Floats2, time_s: float, readout: Floats1, views: Views, grids: Grids
) -> None:
    """`near` is infinite for a face that cannot show.

    `readout` holds how far any row strays from the given pose: in radians, metres and seconds.
    """
    rotation, eye = small.rotation_of(world_from_camera), small.translation_of(world_from_camera)
    for index in range(len(faces)):
        face, view = faces[index], views[index]
        corner = unrotate(rotation, sub(add_scaled(vec(face.corner), vec(face.velocity), time_s), eye))
        u, v = unrotate(rotation, vec(face.u)), unrotate(rotation, vec(face.v))
        normal, velocity = unrotate(rotation, vec(face.normal)), unrotate(rotation, vec(face.velocity))
        at_u, at_v, height = -dot(corner, u), -dot(corner, v), -dot(corner, normal)
        shift = readout[1] + readout[2] * norm(velocity)
        near = norm((max(-at_u, at_u - face.width, 0.0), max(-at_v, at_v - face.height, 0.0), height)) - shift
        if height <= 1e-6 - shift or near > SIGHT_M:
            view.near = np.inf
            continue
        view.setback, view.slack = face.backdrop * BACKDROP_M, readout[0] + 4 * shift / max(near, 1e-6)
        view.near, view.far = near + view.setback, near + view.setback + face.width + face.height + 2 * shift
        put(view.eye, 0, (at_u, at_v, height))
        for axis in range(3):
            view.u[axis], view.v[axis], view.normal[axis] = u[axis], v[axis], normal[axis]
            view.velocity[axis] = velocity[axis]
        anchor_grids(face, at_u, at_v, grids[index])

        corner = add_scaled(corner, normal, -2 * shift)  # so that the camera is in front of it
        opposite = add_scaled(add_scaled(corner, u, face.width), v, face.height)
        centre = add_scaled(corner, sub(opposite, corner), 0.5)
        for side in range(4):
            plane = unit(cross(corner if side < 2 else opposite, u if side % 2 else v))
            _put_plane(view, side, scaled(plane, 1.0 if dot(plane, centre) > 0 else -1.0))
        # A small face straight behind passes the four tests above.
        is_small = norm(centre) > 2 * norm(sub(centre, corner))
        for lane in range(4, 8):
            _put_plane(view, lane, unit(centre) if is_small else scaled(normal, -1.0))


@helper
def cull(views: Views, bundle: Singles1, candidates: Ints1, count: int, kept: Ints1) -> int:
    """Keep the faces that may meet a bundle of rays: a centre, two half-sides, and how far a ray strays from those.

    Entries are nearest first. Each is twice a face's index, plus one if the face fills the bundle.
    """
    total, hidden_beyond = 0, np.inf
    for i in range(count):
        index = candidates[i] >> 1
        if views[index].near > hidden_beyond:
            break
        planes = views[index].planes
        x, y, z = load8(planes, 0), load8(planes, 8), load8(planes, 16)
        inside = x * bundle[0] + y * bundle[1] + z * bundle[2]
        margin = magnitude(x * bundle[3] + y * bundle[4] + z * bundle[5]) + (bundle[9] + views[index].slack)
        margin = margin + magnitude(x * bundle[6] + y * bundle[7] + z * bundle[8])
        fills = not any_below(inside, margin)
        if fills:
            hidden_beyond = min(hidden_beyond, views[index].far)
        kept[total] = 2 * index + fills
        total += not any_below(inside + margin, 0.0)
    return total
