"""FAST-9, and the choice of one point in each cell of a grid."""

from typing import Any

from edgevo.jit import helper, inline, kernel
from edgevo.jit.arrays import Bytes2, Image, Ints2
from edgevo.jit.simd import REGISTER_BYTES, average, lane_max, lane_min, largest, load16, store, sub_saturated
from edgevo.jit.simd import load_register as load

LANES = 32
# The columns of an array of cells: a box, then its best pixel.
X0, Y0, X1, Y1, BEST_X, BEST_Y, BEST_SCORE = range(7)


@inline
def _lowest(a: Any, b: Any) -> Any:
    return lane_min(a, b)


@inline
def _highest(a: Any, b: Any) -> Any:
    return lane_max(a, b)


@inline
def _best_arc(r: Any, lo: Any, hi: Any) -> Any:
    """`hi` over the 16 arcs of `lo` over an arc's nine pixels."""
    a0, a1, a2, a3 = lo(r[1], r[2]), lo(r[3], r[4]), lo(r[5], r[6]), lo(r[7], r[8])
    a4, a5, a6, a7 = lo(r[9], r[10]), lo(r[11], r[12]), lo(r[13], r[14]), lo(r[15], r[0])
    b0, b1, b2, b3 = lo(a0, a1), lo(a1, a2), lo(a2, a3), lo(a3, a4)
    b4, b5, b6, b7 = lo(a4, a5), lo(a5, a6), lo(a6, a7), lo(a7, a0)
    best = hi(lo(lo(b0, b2), hi(r[0], r[9])), lo(lo(b1, b3), hi(r[2], r[11])))
    best = hi(best, hi(lo(lo(b2, b4), hi(r[4], r[13])), lo(lo(b3, b5), hi(r[6], r[15]))))
    best = hi(best, hi(lo(lo(b4, b6), hi(r[8], r[1])), lo(lo(b5, b7), hi(r[10], r[3]))))
    return hi(best, hi(lo(lo(b6, b0), hi(r[12], r[5])), lo(lo(b7, b1), hi(r[14], r[7]))))


@helper
def score_fast(image: Image, scores: Bytes2, x0: int, y0: int, x1: int, y1: int) -> None:
    """A pixel is a FAST-9 corner at threshold t where its score exceeds t.

    The box keeps 3 pixels from the borders. One narrower than LANES may be widened to the right.
    """
    w = image.shape[1]
    for y in range(y0, y1):
        for x in range(x0, x1, REGISTER_BYTES):
            p = y * w + max(x0, min(x, x1 - REGISTER_BYTES))
            ring = (
                load(image, p - 3 * w), load(image, p - 3 * w + 1), load(image, p - 2 * w + 2), load(image, p - w + 3),
                load(image, p + 3), load(image, p + w + 3), load(image, p + 2 * w + 2), load(image, p + 3 * w + 1),
                load(image, p + 3 * w), load(image, p + 3 * w - 1), load(image, p + 2 * w - 2), load(image, p + w - 3),
                load(image, p - 3), load(image, p - w - 3), load(image, p - 2 * w - 2), load(image, p - 3 * w - 1),
            )  # fmt: skip
            centre = load(image, p)
            brighter = sub_saturated(_best_arc(ring, _lowest, _highest), centre)
            darker = sub_saturated(centre, _best_arc(ring, _highest, _lowest))
            store(scores, p, lane_max(brighter, darker))


@kernel
def fast_scores(image: Image, scores: Bytes2, x0: int, y0: int, x1: int, y1: int) -> None:
    score_fast(image, scores, x0, y0, x1, y1)


@inline
def _contrast(image: Image, p: int, across: int, along: int) -> Any:
    before = average(load16(image, p - across - along), load16(image, p - across + along))
    after = average(load16(image, p + across - along), load16(image, p + across + along))
    return lane_max(sub_saturated(before, after), sub_saturated(after, before))


@kernel
def edge_scores(image: Image, scores: Bytes2, x0: int, y0: int, x1: int, y1: int) -> None:
    """The step in grey levels across each pixel: edgelets, for cells without a corner."""
    w = image.shape[1]
    for y in range(y0, y1):
        for x in range(x0, x1, 16):
            p = y * w + max(x0, min(x, x1 - 16))
            store(scores, p, lane_max(_contrast(image, p, 1, w), _contrast(image, p, w, 1)))


@helper
def best_in_box(scores: Bytes2, x0: int, y0: int, x1: int, y1: int) -> tuple[int, int, int]:
    """x, y and score of the highest pixel: non-maximum suppression over the whole box, at least 16 wide."""
    w, best, best_y = scores.shape[1], 0, y0
    for y in range(y0, y1):
        row = load16(scores, y * w + x1 - 16)
        for x in range(x0, x1 - 16, 16):
            row = lane_max(row, load16(scores, y * w + x))
        highest = int(largest(row))
        if highest > best:
            best, best_y = highest, y
    best_x = x0
    while scores[best_y, best_x] < best:
        best_x += 1
    return best_x, best_y, best


@kernel
def best_in_cells(image: Image, scores: Bytes2, cells: Ints2, score_with_fast: bool) -> None:
    """Fill each cell's best pixel, from FAST or from the scores that are there."""
    for cell in cells:
        if score_with_fast:
            score_fast(image, scores, cell[X0], cell[Y0], cell[X1], cell[Y1])
        cell[BEST_X], cell[BEST_Y], cell[BEST_SCORE] = best_in_box(scores, cell[X0], cell[Y0], cell[X1], cell[Y1])
