"""Harris, Shi-Tomasi and blob scores over a box, in grey levels of contrast like FAST's.

The box keeps 3 pixels from the borders. One narrower than LANES is widened to the right.
Each kernel goes down strips of LANES columns, with the last five rows of its filter in a ring.
"""

import math
from typing import Any

import numpy as np

from edgevo.jit import helper, inline, kernel, local_array
from edgevo.jit.arrays import Bytes2, Image, Singles1
from edgevo.jit.simd import load16, store, to_float

LANES = 16
HARRIS_K = 0.04
_ROW = LANES + 4  # a strip, and two columns on either side
_RING = 5 * _ROW


@kernel
def harris_scores(image: Image, scores: Bytes2, x0: int, y0: int, x1: int, y1: int) -> None:
    """The fourth root of det - HARRIS_K trace² of the structure tensor."""
    _score_structure(image, scores, x0, y0, x1, y1, HARRIS_K)


@kernel
def shi_tomasi_scores(image: Image, scores: Bytes2, x0: int, y0: int, x1: int, y1: int) -> None:
    """The root of the structure tensor's smaller eigenvalue."""
    _score_structure(image, scores, x0, y0, x1, y1, 0.0)


@kernel
def blob_scores(image: Image, scores: Bytes2, x0: int, y0: int, x1: int, y1: int) -> None:
    """The root of the Hessian's determinant, by differences 2 pixels apart on the smoothed image."""
    w = image.shape[1]
    ring, squares = local_array(np.float32, _RING), local_array(np.float32, LANES)
    for strip in range(x0, x1, LANES):
        x = max(x0, min(strip, x1 - LANES))
        for y in range(y0 - 2, y1 + 2):
            below = (y + 5) % 5 * _ROW
            for shift in range(0, 8, 4):
                p = y * w + x - 2 + shift
                smooth = _binomial(image, p - w, 1) + _binomial(image, p, 1) * 2.0 + _binomial(image, p + w, 1)
                store(ring, below + shift, smooth * 0.0625)
            if y >= y0 + 2:
                above, middle = (y + 1) % 5 * _ROW, (y + 3) % 5 * _ROW
                centre = load16(ring, middle + 2) * 2.0
                xx = load16(ring, middle) + load16(ring, middle + 4) - centre
                yy = load16(ring, above + 2) + load16(ring, below + 2) - centre
                xy = load16(ring, above) - load16(ring, above + 4) - load16(ring, below) + load16(ring, below + 4)
                store(squares, 0, xx * yy - xy * xy * 0.0625)
                _store_roots(squares, scores, (y - 2) * w + x)


@helper
def _score_structure(image: Image, scores: Bytes2, x0: int, y0: int, x1: int, y1: int, harris_k: float) -> None:
    """The structure tensor sums the products of Sobel's gradients over 5x5 pixels."""
    w = image.shape[1]
    products, ring = local_array(np.float32, 3, _ROW), local_array(np.float32, 3, _RING)
    squares, roots = local_array(np.float32, LANES), local_array(np.float32, LANES)
    for strip in range(x0, x1, LANES):
        x = max(x0, min(strip, x1 - LANES))
        for y in range(y0 - 2, y1 + 2):
            for shift in range(0, 8, 4):
                p = y * w + x - 2 + shift
                gx = (_binomial(image, p + 1, w) - _binomial(image, p - 1, w)) * 0.125
                gy = (_binomial(image, p + w, 1) - _binomial(image, p - w, 1)) * 0.125
                store(products, shift, gx * gx)
                store(products, _ROW + shift, gx * gy)
                store(products, 2 * _ROW + shift, gy * gy)
            for k in range(3):
                store(ring, k * _RING + (y + 5) % 5 * _ROW, _sum_of_five(products, k * _ROW, 1))
            if y >= y0 + 2:
                xx, yy = _sum_of_five(ring, 0, _ROW), _sum_of_five(ring, 2 * _RING, _ROW)
                xy, trace = _sum_of_five(ring, _RING, _ROW), xx + yy
                if harris_k > 0.0:
                    store(squares, 0, xx * yy - xy * xy - trace * trace * harris_k)
                else:
                    store(squares, 0, (xx - yy) * (xx - yy) * 0.25 + xy * xy)
                for i in range(LANES):
                    roots[i] = math.sqrt(max(squares[i], np.float32(0.0)))
                store(squares, 0, load16(roots, 0) if harris_k > 0.0 else trace * 0.5 - load16(roots, 0))
                _store_roots(squares, scores, (y - 2) * w + x)


@inline
def _binomial(image: Image, p: int, step: int) -> Any:
    return to_float(load16(image, p - step)) + to_float(load16(image, p)) * 2.0 + to_float(load16(image, p + step))


@inline
def _sum_of_five(values: Any, p: int, step: int) -> Any:
    first_three = load16(values, p) + load16(values, p + step) + load16(values, p + 2 * step)
    return first_three + load16(values, p + 3 * step) + load16(values, p + 4 * step)


@inline
def _store_roots(squares: Singles1, scores: Bytes2, p: int) -> None:
    rounded = local_array(np.uint8, LANES)
    for i in range(LANES):
        rounded[i] = np.int32(math.sqrt(min(max(squares[i], np.float32(0.0)), np.float32(255**2))) + np.float32(0.5))
    store(scores, p, load16(rounded, 0))
