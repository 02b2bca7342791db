"""The render kernel. It works on spans of 16 pixels of one row, each row from its own pose.

Every face gives each pixel a coverage, filtered like the texture. Nearer faces use the pixel up first, so faces that
share an edge leave no seam.
"""

from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from edgevo.geometry.small import add_scaled, dot, rotation_of, translation_of, vec
from edgevo.jit import inline, kernel, local_array
from edgevo.jit.arrays import Floats1, Floats3, Ints1, Ints2, Mat3, Singles1, Singles2, Vec3
from edgevo.jit.simd import load16, store
from edgevo.sim import lanes
from edgevo.sim.culling import FaceArray, Grids, Views, cull
from edgevo.sim.lanes import LANES, Lanes, Lanes3, any_above, any_below, higher, one_if_below, over, splat
from edgevo.sim.texture import grey_at

TILE_ROWS = 4
TILE_FLOATS = 3 * (2 + TILE_ROWS) * LANES
MAX_LAYERS = 24  # faces in one span; the farthest of any more are left out
SKY_GREY = 205.0
FARTHEST_M = 2e4

Bundles = Annotated[NDArray[np.float32], types.float32[:, :, ::1]]
Beam = tuple[Lanes3, Lanes3, Lanes3]  # unit rays, and their steps over one filter width in x and in y


@inline
def _along(ray: Lanes3, axis: Any) -> Lanes:
    return ray[0] * axis[0] + ray[1] * axis[1] + ray[2] * axis[2]


@inline
def _load(rays: Singles1, start: int) -> Lanes3:
    return load16(rays, start), load16(rays, start + LANES), load16(rays, start + 2 * LANES)


@inline
def _turned(rotation: Mat3, ray: Lanes3) -> Lanes3:
    return _along(ray, rotation[0]), _along(ray, rotation[1]), _along(ray, rotation[2])


@inline
def _components(beam: Beam, axis: Any) -> Lanes3:
    return _along(beam[0], axis), _along(beam[1], axis), _along(beam[2], axis)


@inline
def _moved(view: Any, shift: Vec3, delay_s: float) -> Vec3:
    """How far a row's camera is from the middle row's, along a face's u, v and normal."""
    if delay_s == 0:
        return 0.0, 0.0, 0.0
    shift = add_scaled(shift, vec(view.velocity), -delay_s)
    return dot(shift, vec(view.u)), dot(shift, vec(view.v)), dot(shift, vec(view.normal))


@inline
def _beyond(across: Lanes3, normal: Lanes3, height: float, start: float) -> Lanes:
    """The share of the pixel past the line where a face's coordinate is 0, when the camera is above `start`."""
    value = across[0] * height - normal[0] * start
    slope_x, slope_y = across[1] * height - normal[1] * start, across[2] * height - normal[2] * start
    return lanes.soft_step(over(value, lanes.root(slope_x * slope_x + slope_y * slope_y)))


@inline
def _between(across: Lanes3, normal: Lanes3, height: float, start: float, length: float) -> Lanes:
    return higher(_beyond(across, normal, height, start) - _beyond(across, normal, height, start - length), 0.0)


@inline
def _lean(normal: Lanes, height: float) -> Lanes:
    """The distance along a ray for each metre of height above a face."""
    return over(splat(-1.0), lanes.lower(normal, height * (-1 / FARTHEST_M)))


@inline
def _shade(face: Any, view: Any, grids: Any, beam: Beam, moved: Vec3) -> tuple[Lanes, Lanes]:
    u, v, n = _components(beam, view.u), _components(beam, view.v), _components(beam, view.normal)
    height = view.eye[2] + moved[2]
    lean = _lean(n[0], height)
    distance, slide_x, slide_y = lean * height, n[1] * lean, n[2] * lean
    u_x, u_y = (u[1] + u[0] * slide_x) * distance, (u[2] + u[0] * slide_y) * distance
    v_x, v_y = (v[1] + v[0] * slide_x) * distance, (v[2] + v[0] * slide_y) * distance
    footprint = u_x * u_x + u_y * u_y, u_x * v_x + u_y * v_y, v_x * v_x + v_y * v_y
    at_u, at_v = u[0] * distance + moved[0], v[0] * distance + moved[1]
    return grey_at(face, grids, (view.eye[0], view.eye[1]), at_u, at_v, footprint), distance


@kernel
def draw(
    faces: FaceArray,
    views: Views,
    grids: Grids,
    nearest_first: Ints1,
    bundles: Bundles,
    rays: Singles1,
    middle_from_rows: Floats3,
    row_delays_s: Floats1,
    lists: Ints2,
    greys: Singles2,
    distances: Singles2,
) -> None:
    """Fill `greys`, and `distances` along each pixel's ray (0 for none).

    `bundles` holds, for each column of tiles, the bundle of each of its tiles and then of the whole. `rays` holds,
    for each tile in the order drawn, the steps in x and in y that its rows share, then each row's rays.
    """
    covers, depths = local_array(np.float32, MAX_LAYERS, LANES), local_array(np.float32, MAX_LAYERS, LANES)
    layers = local_array(np.int64, MAX_LAYERS)
    in_column, in_tile = lists[0], lists[1]
    tiles = bundles.shape[1] - 1
    for column in range(len(bundles)):
        column_count = cull(views, bundles[column, tiles], nearest_first, len(nearest_first), in_column)
        tile_count = 0
        for row in range(len(greys)):
            if row % TILE_ROWS == 0:
                tile_count = cull(views, bundles[column, row // TILE_ROWS], in_column, column_count, in_tile)
            start = (column * tiles + row // TILE_ROWS) * TILE_FLOATS
            ray = _load(rays, start + 3 * (2 + row % TILE_ROWS) * LANES)
            beam, shift, delay_s = (ray, _load(rays, start), _load(rays, start + 3 * LANES)), (0.0, 0.0, 0.0), 0.0
            if len(row_delays_s) > 1:
                turn, shift = rotation_of(middle_from_rows[row]), translation_of(middle_from_rows[row])
                beam = _turned(turn, beam[0]), _turned(turn, beam[1]), _turned(turn, beam[2])
                delay_s = row_delays_s[row]

            count, covered, farthest = 0, splat(0.0), splat(0.0)
            for i in range(tile_count):
                index = in_tile[i] >> 1
                face, view = faces[index], views[index]
                if not (any_below(covered, 0.9999) or any_above(farthest, view.near)):
                    break
                moved = _moved(view, shift, delay_s)
                at_u, at_v, height = view.eye[0] + moved[0], view.eye[1] + moved[1], view.eye[2] + moved[2]
                if height < 1e-6 or count >= MAX_LAYERS - 3 * (1 - face.backdrop):
                    continue
                cover = splat(1.0)
                if not in_tile[i] & 1:
                    normal = _components(beam, view.normal)
                    cover = _between(_components(beam, view.u), normal, height, at_u, face.width)
                    cover = cover * _between(_components(beam, view.v), normal, height, at_v, face.height)
                    if not any_above(cover, 0.0):
                        continue
                store(covers, count * LANES, cover)
                layers[count] = index
                count += 1
                if tile_count > 1:
                    # Just outside a face its plane may be anywhere, but the face itself lies within known distances.
                    depth = _lean(_along(beam[0], view.normal), height) * height + view.setback
                    depth = lanes.clamp(depth, view.near, view.far)
                    store(depths, (count - 1) * LANES, depth)
                    covered, farthest = covered + cover, higher(farthest, depth * one_if_below(splat(0.0), cover))

            grey, reach, filled, backdrops = splat(0.0), splat(0.0), splat(0.0), 0
            for layer in range(count):
                depth, free = load16(depths, layer * LANES), splat(1.0)
                for other in range(layer):
                    ahead = splat(1.0) - one_if_below(depth, load16(depths, other * LANES))
                    free = free - load16(covers, other * LANES) * ahead
                for other in range(layer + 1, count):
                    free = free - load16(covers, other * LANES) * one_if_below(load16(depths, other * LANES), depth)
                weight = lanes.lower(higher(free, 0.0), load16(covers, layer * LANES))
                if any_above(weight, 1e-4):
                    index = layers[layer]
                    moved = _moved(views[index], shift, delay_s)
                    surface, distance = _shade(faces[index], views[index], grids[index], beam, moved)
                    grey, filled, backdrops = (
                        grey + surface * weight,
                        filled + weight,
                        backdrops + faces[index].backdrop,
                    )
                    reach = reach + distance * one_if_below(splat(0.5001), weight)
            # Where three walls meet, their coverages sum to a little less than the pixel; no sky shows there.
            grey = over(grey, higher(filled, 1e-3)) if backdrops > 1 else grey - (filled - 1.0) * SKY_GREY
            store(greys, (row * len(bundles) + column) * LANES, grey)
            store(distances, (row * len(bundles) + column) * LANES, reach)
