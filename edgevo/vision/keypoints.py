"""Corners and blobs of a whole image."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edgevo.errors import InputError
from edgevo.geometry.checks import Array, shaped
from edgevo.jit import kernel, precompile
from edgevo.jit.arrays import Bytes2, Floats2, Ints1
from edgevo.vision.corners import fast_scores
from edgevo.vision.grey import grey_image
from edgevo.vision.responses import blob_scores, harris_scores, shi_tomasi_scores

BORDER_PX = 3
_SCORERS = {"fast": fast_scores, "harris": harris_scores, "shi-tomasi": shi_tomasi_scores, "blob": blob_scores}


def corner_scores(image: ArrayLike, detector: str = "fast") -> NDArray[np.uint8]:
    """Each pixel's score, in grey levels of contrast; 0 within 3 pixels of the border."""
    grey = grey_image(image, "the image")
    scores, (height, width) = np.zeros(grey.shape, np.uint8), grey.shape
    scorer(detector)(grey, scores, BORDER_PX, BORDER_PX, width - BORDER_PX, height - BORDER_PX)
    return scores


def detect_corners(
    image: ArrayLike,
    count: int = 200,
    *,
    detector: str = "fast",
    threshold: int = 6,
    spacing_px: float = 10.0,
    mask: ArrayLike | None = None,
    taken: ArrayLike | None = None,
) -> Array:
    """Up to `count` pixels (n, 2) at which the score peaks above `threshold`, the strongest first.

    They lie where `mask` is true, and at least `spacing_px` from each other and from the pixels (m, 2) in `taken`.
    """
    scores = corner_scores(image, detector)
    numbers = all(isinstance(each, int | float | np.number) for each in (count, threshold, spacing_px))
    if not (numbers and 0 <= count < math.inf and 0 <= threshold <= 255 and 0 <= spacing_px < math.inf):
        raise InputError(f"give no negative count ({count}) or spacing ({spacing_px}), and a threshold of 0 to 255")
    if mask is not None and np.shape(mask) != scores.shape:
        raise InputError(f"the mask must have the image's shape {scores.shape}, not {np.shape(mask)}")
    peaks = np.empty(scores.size // 4 + max(scores.shape), np.int64)
    peaks = peaks[: list_peaks(scores, int(threshold), peaks)]
    if mask is not None:
        peaks = peaks[np.ravel(mask)[peaks] != 0]
    peaks = peaks[np.argsort(~scores.ravel()[peaks], kind="stable")]
    old = np.empty((0, 2)) if taken is None else shaped(taken, (None, 2), "taken", gaps=True)
    pixels = np.vstack([old, np.empty((min(int(count), len(peaks)), 2))])
    return pixels[len(old) : spread_out(peaks, scores.shape[1], float(spacing_px), pixels, len(old))]


def scorer(detector: str) -> Any:
    if detector not in _SCORERS:
        raise InputError(f"the detector is {detector!r}; choose from {', '.join(_SCORERS)}")
    precompile(_SCORERS[detector])
    return _SCORERS[detector]


@kernel
def list_peaks(scores: Bytes2, threshold: int, peaks: Ints1) -> int:
    """The flat offsets of the pixels that top their eight neighbours. Of equal neighbours, the first wins."""
    count = 0
    for y in range(1, scores.shape[0] - 1):
        above, row, below = scores[y - 1], scores[y], scores[y + 1]
        for x in range(1, scores.shape[1] - 1):
            if (
                row[x] > threshold
                and row[x] > max(above[x - 1], above[x], above[x + 1], row[x - 1])
                and row[x] >= max(row[x + 1], below[x - 1], below[x], below[x + 1])
            ):
                peaks[count], count = y * scores.shape[1] + x, count + 1
    return count


@kernel
def spread_out(peaks: Ints1, width: int, spacing_px: float, pixels: Floats2, filled: int) -> int:
    """Add each peak that keeps its distance from the `filled` rows of `pixels`. Returns how many are filled then."""
    for peak in peaks:
        if filled == len(pixels):
            break
        x, y, crowded = peak % width, peak // width, False
        for i in range(filled if spacing_px > 0.0 else 0):
            crowded |= (pixels[i, 0] - x) ** 2 + (pixels[i, 1] - y) ** 2 < spacing_px**2
        if not crowded:
            pixels[filled, 0], pixels[filled, 1], filled = x, y, filled + 1
    return filled


KERNELS = (list_peaks, spread_out)
