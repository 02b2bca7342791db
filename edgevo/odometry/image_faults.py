"""Names what is wrong with an image that cannot be tracked."""

import math

from edgevo.jit import kernel
from edgevo.jit.arrays import Bytes2, Ints2
from edgevo.jit.simd import load8, splat8, to_float, total
from edgevo.vision.pyramid import HEIGHT, LEFT, TOP, WIDTH, Pyramid

SAMPLED_ROWS = 16
MIN_CONTRAST = 2.0  # grey levels
MAX_ROUGHNESS = 1.25  # neighbours in pure noise differ by √2 times the contrast


@kernel
def glance(pixels: Bytes2, layout: Ints2) -> tuple[float, float, float]:
    """Over a few rows: the mean, the contrast, and the root mean square difference between neighbours."""
    sums = squares = steps = 0.0
    width = layout[0, WIDTH] // 8 * 8
    for k in range(SAMPLED_ROWS):
        start = (layout[0, TOP] + (2 * k + 1) * layout[0, HEIGHT] // (2 * SAMPLED_ROWS)) * pixels.shape[1] + LEFT
        s = ss = dd = splat8(0.0)
        for p in range(start, start + width, 8):
            grey = to_float(load8(pixels, p))
            step = grey - to_float(load8(pixels, p + 1))
            s, ss, dd = s + grey, ss + grey * grey, dd + step * step
        sums, squares, steps = sums + total(s), squares + total(ss), steps + total(dd)
    mean = sums / (SAMPLED_ROWS * width)
    variance = max(squares / (SAMPLED_ROWS * width) - mean * mean, 0.0)
    return mean, math.sqrt(variance), math.sqrt(steps / (SAMPLED_ROWS * width))


def image_fault(pyramid: Pyramid) -> str:
    return fault_in(*glance(pyramid.pixels, pyramid.layout))


def fault_in(mean: float, contrast: float, roughness: float) -> str:
    noisy = roughness > MAX_ROUGHNESS * contrast
    if contrast >= MIN_CONTRAST and not noisy:
        return ""
    if mean < 30:
        return "the image is dark; uncover the lens, or add light"
    if contrast < 3 * MIN_CONTRAST:
        return "the image is blank; uncover the lens, lower the exposure, or face something with texture"
    return "the image is only noise; check the camera's cable and gain"
