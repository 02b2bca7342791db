"""The render kernel. It works on spans of 16 pixels of one row, each row from its own pose.

Every face gives each pixel a coverage, filtered like the texture. Nearer faces use the pixel up first, so faces that
share an edge leave no seam.
"""

from typing import Any

import numpy as np

from edgevo.geometry.small import dot, rotation_of, sub, translation_of, vec
from edgevo.jit import helper, inline, kernel, local_array
from edgevo.jit.arrays import Floats1, Floats3, Ints1, Ints2, Mat3, Singles1, Singles2, Vec3
from edgevo.jit.simd import load16, store
from edgevo.sim.culling import BACKDROP_M, FILLS, MISSES, FaceArray, Outlines, corner_at, overlap
from edgevo.sim.lanes import (
    LANES,
    Lanes,
    Lanes3,
    any_above,
    any_below,
    clamp,
    higher,
    lower,
    one_if_below,
    over,
    root,
    soft_step,
    splat,
)
from edgevo.sim.texture import grey_at

TILE_ROWS = 4
BLOCK_TILES = 8  # a block is a stack of tiles, culled together first
MAX_LAYERS = 24  # faces in one span; the farthest of any more are left out
SKY_GREY = 205.0
FARTHEST_M = 2e4


@inline
def _along(ray: Lanes3, axis: Vec3) -> Lanes:
    return ray[0] * axis[0] + ray[1] * axis[1] + ray[2] * axis[2]


@inline
def _turned(rotation: Mat3, rays: Singles1, start: int) -> Lanes3:
    ray = load16(rays, start), load16(rays, start + LANES), load16(rays, start + 2 * LANES)
    return _along(ray, rotation[0]), _along(ray, rotation[1]), _along(ray, rotation[2])


@inline
def _components(beam: tuple[Lanes3, Lanes3, Lanes3], axis: Vec3) -> Lanes3:
    return _along(beam[0], axis), _along(beam[1], axis), _along(beam[2], axis)


@inline
def _beyond(across: Lanes3, normal: Lanes3, height: float, start: float) -> Lanes:
    """The share of the pixel past the line where a face's coordinate is 0, when the camera is above `start`."""
    value = across[0] * height - normal[0] * start
    slope_x, slope_y = across[1] * height - normal[1] * start, across[2] * height - normal[2] * start
    return soft_step(over(value, root(slope_x * slope_x + slope_y * slope_y)))


@inline
def _between(across: Lanes3, normal: Lanes3, height: float, start: float, length: float) -> Lanes:
    return higher(_beyond(across, normal, height, start) - _beyond(across, normal, height, start - length), 0.0)


@inline
def _distance(normal: Lanes, height: float) -> Lanes:
    return over(splat(height), higher(normal * -1.0, height / FARTHEST_M))


@inline
def _shade(face: Any, beam: tuple[Lanes3, Lanes3, Lanes3], offset: Vec3, distance: Lanes) -> Lanes:
    u, v, n = _components(beam, vec(face.u)), _components(beam, vec(face.v)), _components(beam, vec(face.normal))
    lean = distance * (1 / dot(offset, vec(face.normal)))
    slide_x, slide_y = n[1] * lean, n[2] * lean
    u_x, u_y = (u[1] + u[0] * slide_x) * distance, (u[2] + u[0] * slide_y) * distance
    v_x, v_y = (v[1] + v[0] * slide_x) * distance, (v[2] + v[0] * slide_y) * distance
    footprint = u_x * u_x + u_y * u_y, u_x * v_x + u_y * v_y, v_x * v_x + v_y * v_y
    return grey_at(
        face, dot(offset, vec(face.u)), dot(offset, vec(face.v)), u[0] * distance, v[0] * distance, footprint
    )


@helper
def _cull(outlines: Outlines, cone: Floats1, candidates: Ints1, count: int, kept: Ints1) -> int:
    """Entries are twice a face's index, plus one if the face fills the cone."""
    axis, total = vec(cone), 0
    for i in range(count):
        index = candidates[i] >> 1
        meeting = overlap(outlines[index], axis, cone[3])
        if meeting != MISSES:
            kept[total] = 2 * index + (meeting == FILLS)
            total += 1
    return total


@kernel
def draw(
    faces: FaceArray,
    outlines: Outlines,
    nearest_first: Ints1,
    cones: Floats3,
    rays: Singles1,
    world_from_rows: Floats3,
    row_times_s: Floats1,
    lists: Ints2,
    greys: Singles2,
    distances: Singles2,
) -> None:
    """Fill `greys`, and `distances` along each pixel's ray (0 for none).

    `cones` holds, for each block, an axis and a spread for each of its tiles and then for the whole. `rays` holds,
    for each span in the order drawn, the unit rays and their steps over one filter width in x and in y.
    """
    covers, depths = local_array(np.float32, MAX_LAYERS, LANES), local_array(np.float32, MAX_LAYERS, LANES)
    layers = local_array(np.int64, MAX_LAYERS)
    in_block, in_tile = lists[0], lists[1]
    width = greys.shape[1]
    for block in range(len(cones)):
        top, left = block // (width // LANES) * BLOCK_TILES * TILE_ROWS, block % (width // LANES) * LANES
        block_count = _cull(outlines, cones[block, BLOCK_TILES], nearest_first, len(nearest_first), in_block)
        tile_count = 0
        for line in range(min(BLOCK_TILES * TILE_ROWS, len(greys) - top)):
            if line % TILE_ROWS == 0:
                tile_count = _cull(outlines, cones[block, line // TILE_ROWS], in_block, block_count, in_tile)
            row, start = top + line, (block * BLOCK_TILES * TILE_ROWS + line) * 9 * LANES
            rotation, eye = rotation_of(world_from_rows[row]), translation_of(world_from_rows[row])
            beam = (
                _turned(rotation, rays, start),
                _turned(rotation, rays, start + 3 * LANES),
                _turned(rotation, rays, start + 6 * LANES),
            )

            count, covered, farthest = 0, splat(0.0), splat(0.0)
            for i in range(tile_count):
                index = in_tile[i] >> 1
                face, near = faces[index], outlines[index].near
                if not (any_below(covered, 0.9999) or any_above(farthest, near)):
                    break
                offset = sub(eye, corner_at(face, row_times_s[row]))
                height = dot(offset, vec(face.normal))
                if height < 1e-6 or (count >= MAX_LAYERS - 3 * (1 - face.backdrop)):
                    continue
                normal, cover = _components(beam, vec(face.normal)), splat(1.0)
                if not in_tile[i] & 1:
                    u, v = vec(face.u), vec(face.v)
                    cover = _between(_components(beam, u), normal, height, dot(offset, u), face.width)
                    if not any_above(cover, 0.0):
                        continue
                    cover = cover * _between(_components(beam, v), normal, height, dot(offset, v), face.height)
                    if not any_above(cover, 0.0):
                        continue
                # Just outside a face its plane may be anywhere; the face itself is within these distances.
                depth = _distance(normal[0], height) + face.backdrop * BACKDROP_M
                depth = clamp(depth, near, near + face.width + face.height)
                store(covers, count * LANES, cover)
                store(depths, count * LANES, depth)
                covered, farthest = covered + cover, higher(farthest, depth * one_if_below(splat(0.0), cover))
                layers[count] = index
                count += 1

            grey, reach = splat(SKY_GREY), splat(0.0)
            for layer in range(count):
                depth, free = load16(depths, layer * LANES), splat(1.0)
                for other in range(count):
                    rival = load16(depths, other * LANES)
                    ahead = one_if_below(rival, depth) if other >= layer else splat(1.0) - one_if_below(depth, rival)
                    free = free - load16(covers, other * LANES) * ahead
                weight = lower(higher(free, 0.0), load16(covers, layer * LANES))
                if any_above(weight, 1e-4):
                    face = faces[layers[layer]]
                    offset = sub(eye, corner_at(face, row_times_s[row]))
                    distance = _distance(_along(beam[0], vec(face.normal)), dot(offset, vec(face.normal)))
                    grey = grey + (_shade(face, beam, offset, distance) - SKY_GREY) * weight
                    reach = reach + distance * one_if_below(splat(0.5001), weight)
            store(greys, row * width + left, grey)
            store(distances, row * width + left, reach)
