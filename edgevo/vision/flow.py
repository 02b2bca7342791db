"""Pyramidal Lucas-Kanade tracking of given pixels from one image to another."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from edgevo.geometry.checks import Array, shaped
from edgevo.jit import helper, kernel, local_array
from edgevo.jit.arrays import Bytes2, Floats1, Floats2, Ints2, Singles1
from edgevo.vision.grey import grey_image
from edgevo.vision.patch import PATCH_SIZE, XX, XY, YY, compare, cut_patch, track_pixel
from edgevo.vision.pyramid import TOP, Pyramid, build_pyramid, to_level

MIN_CORRELATION = 0.75
MAX_ROUND_TRIP_PX = 1.0
MIN_CORNERNESS = 0.005  # det / trace² of a patch's Hessian; under it, the patch could slide along an edge


@dataclass(frozen=True, eq=False)
class Flow:
    """Both are NaN for a point that was lost."""

    pixels: Array  # (n, 2)
    correlations: Array  # of the two 8x8 patches, up to 1


def track_points(before: ArrayLike, after: ArrayLike, pixels: ArrayLike, guesses: ArrayLike | None = None) -> Flow:
    """Where `pixels` (n, 2) of `before` lie in `after`, whatever the change in gain and offset.

    The search starts at `guesses`, if given. A point counts only if tracking it back leads to where it began.
    """
    first = grey_image(before, "before")
    second = grey_image(after, "after", first.shape)
    starts = shaped(pixels, (None, 2), "pixels", gaps=True)
    expected = starts if guesses is None else shaped(guesses, starts.shape, "guesses", gaps=True)
    pyramids = [Pyramid(first.shape[1], first.shape[0]) for _ in range(2)]
    pyramids[0].build(first)
    pyramids[1].build(second)
    return track_between(pyramids[0], pyramids[1], starts, expected)


def track_between(before: Pyramid, after: Pyramid, pixels: Array, guesses: Array) -> Flow:
    flow = Flow(np.where(np.isnan(guesses), pixels, guesses), np.empty(len(pixels)))
    track_both_ways(before.pixels, after.pixels, before.layout, pixels, flow.pixels, flow.correlations)
    return flow


@kernel
def track_both_ways(
    before: Bytes2, after: Bytes2, layout: Ints2, pixels: Floats2, found: Floats2, correlations: Floats1
) -> None:
    """`found` comes in as the guesses."""
    patch = local_array(np.float32, PATCH_SIZE)
    for i in range(len(pixels)):
        start, guess, kept = (pixels[i, 0], pixels[i, 1]), (found[i, 0], found[i, 1]), False
        # Coarse levels reach far, but near a depth edge or a border they can lead a good guess astray.
        for coarsest in (len(layout) - 1, 1):
            x, y, correlation = track_pixel(before, after, layout, start, guess, coarsest, 0, patch)
            cornerness = (patch[XX] * patch[YY] - patch[XY] ** 2) / (patch[XX] + patch[YY]) ** 2
            if correlation > MIN_CORRELATION and cornerness > MIN_CORNERNESS:
                if not _surroundings_match(before, after, layout, start, (x, y), patch):
                    continue
                back = (x + start[0] - guess[0], y + start[1] - guess[1])
                u, v, returning = track_pixel(after, before, layout, (x, y), back, coarsest, 0, patch)
                kept = returning > MIN_CORRELATION and (u - start[0]) ** 2 + (v - start[1]) ** 2 < MAX_ROUND_TRIP_PX**2
                if kept:
                    break
        found[i, 0], found[i, 1], correlations[i] = (x, y, correlation) if kept else (math.nan, math.nan, math.nan)


@helper
def _surroundings_match(
    before: Bytes2, after: Bytes2, layout: Ints2, start: tuple[float, float], end: tuple[float, float], patch: Singles1
) -> bool:
    """On smooth texture 8x8 pixels often match by chance; twice the width seldom does."""
    cut_patch(before, layout[1, TOP], to_level(start[0], 1), to_level(start[1], 1), patch)
    return compare(after, layout[1, TOP], to_level(end[0], 1), to_level(end[1], 1), patch)[0] > MIN_CORRELATION


KERNELS = (build_pyramid, track_both_ways)
