"""The points in view. Each keeps the pixels around it from one keyframe, its template, so that it does not creep."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from edgevo.geometry.projection import unproject
from edgevo.geometry.small import add_scaled, norm, put, rotate, rotation_of, scaled, sub, translation_of, unrotate, vec
from edgevo.jit import helper, inline
from edgevo.jit.arrays import Bytes2, Floats1, Floats2, Ints2, Mat3, Record, Vec3, records
from edgevo.jit.simd import load32, store
from edgevo.vision.patch import SOURCE_ROWS, SOURCE_SIDE
from edgevo.vision.pyramid import LEFT, TOP

MAX_TRACKS = 1536
UNSEEN, LOOSE, EXACT = range(3)  # a loose sighting is against the last frame, not the template

TRACK = np.dtype(
    [
        ("live", "?"),
        ("inlier", "?"),
        ("lone", "?"),  # an edgelet, started where corners were scarce
        ("sighting", "i8"),
        ("landmark", "i8"),  # its place in the window, or -1 while it has none
        ("age", "i8"),  # frames in which it agreed with the pose
        ("misses", "i8"),  # frames in a row in which it did not
        # The point lies at anchor + direction / rho, in the world.
        ("anchor", "f8", 3),
        ("direction", "f8", 3),
        ("first_turn", "f8", 3),  # of the sweep, in the frame where it was first seen
        ("rho", "f8"),
        ("rho_variance", "f8"),
        ("rho_now", "f8"),  # with the last frame's evidence
        ("rho_found", "f8"),  # with this frame's
        # In the last frame that had a pose. Nearness is the inverse of the distance from the camera.
        ("pixel", "f8", 2),
        ("ray", "f8", 3),
        ("nearness", "f8"),
        ("slope_x", "f8", 3),
        ("slope_y", "f8", 3),
        # In this frame. The bearing is the ray with the rolling shutter taken out.
        ("found", "f8", 2),
        ("found_ray", "f8", 3),
        ("bearing", "f8", 3),
        ("correlation", "f8"),
        ("row_a", "f8", 3),
        ("row_b", "f8", 3),
        ("error", "f8"),  # squared, in standard deviations
        # From the second camera or the depth image, at a keyframe. The weight is 1 / deviation, or 0.
        ("measured_nearness", "f8"),
        ("measured_weight", "f8"),
        ("nearness_by_toe", "f8"),
        # The template: the point in it, where it was taken, and a pixel's steps there as world directions.
        ("centre", "f8", 2),
        ("origin", "f8", 3),
        ("across", "f8", 3),
        ("down", "f8", 3),
        ("warp", "f8", 4),  # that the cached patch was cut with
    ],
    align=True,
)
Tracks = Annotated[NDArray[np.void], records(TRACK)]


@inline
def seen_from(track: Record, rho: float, rotation: Mat3, position: Vec3) -> tuple[Vec3, float]:
    """The unit ray to the point in a camera's frame, and its nearness."""
    offset = add_scaled(vec(track.direction), sub(vec(track.anchor), position), rho)
    over = 1.0 / norm(offset)
    return scaled(unrotate(rotation, offset), over), rho * over


@inline
def is_masked(mask: Floats2, x: float, y: float) -> bool:
    """`mask` has rows of left, top, right and bottom."""
    for box in mask:
        if box[0] < x < box[2] and box[1] < y < box[3]:
            return True
    return False


@helper
def take_template(pixels: Bytes2, layout: Ints2, lens: Floats1, pose: Floats2, track: Record, source: Bytes2) -> None:
    x, y = track.pixel[0], track.pixel[1]
    column, row = max(LEFT + int(x) - SOURCE_SIDE // 2 + 1, 0), max(layout[0, TOP] + int(y) - SOURCE_ROWS // 2 + 1, 0)
    for i in range(SOURCE_ROWS):
        store(source, i * SOURCE_SIDE, load32(pixels, (row + i) * pixels.shape[1] + column))
    track.centre[0], track.centre[1] = x + LEFT - column, y + layout[0, TOP] - row
    rotation, ray = rotation_of(pose), vec(track.ray)
    put(track.origin, 0, translation_of(pose))
    put(track.across, 0, rotate(rotation, sub(unproject(lens, x + 1.0, y)[1], ray)))
    put(track.down, 0, rotate(rotation, sub(unproject(lens, x, y + 1.0)[1], ray)))
    track.warp[0] = track.warp[1] = track.warp[2] = track.warp[3] = 0.0
