from itertools import pairwise

import cv2
import numpy as np
import pytest

from edgevo.vision.pyramid import BORDER_ROWS, LEFT, Pyramid, from_level, to_level
from tests.vision.images import as_bytes, texture


def pyramid_of(image):
    pyramid = Pyramid(*image.shape[::-1])
    pyramid.build(image)
    return pyramid


@pytest.mark.parametrize("size", [(64, 64), (97, 131), (320, 240), (1241, 376)])
def test_each_level_is_the_last_one_filtered_and_halved(size):
    image = as_bytes(texture(*size, sigmas=(0.6, 3)))
    pyramid, taps = pyramid_of(image), np.array([1, 3, 3, 1]) / 8
    assert np.array_equal(pyramid[0], image)
    for finer, coarser in pairwise(pyramid):
        smooth = cv2.sepFilter2D(finer.astype(float), -1, taps, taps, anchor=(1, 1), borderType=cv2.BORDER_REPLICATE)
        excess = coarser - smooth[:-1:2, :-1:2]
        assert excess.min() >= 0 and excess.max() <= 3  # byte averages round up
    for level, (top, width, height) in zip(pyramid, pyramid.layout, strict=True):
        framed = pyramid.pixels[top - BORDER_ROWS : top + height + BORDER_ROWS, : width + 2 * LEFT]
        assert np.array_equal(framed, np.pad(level, ((BORDER_ROWS,) * 2, (LEFT,) * 2), "edge"))


def test_a_spot_stays_where_the_coordinates_say():
    rows, columns = np.indices((200, 200))
    for level, image in enumerate(
        pyramid_of(as_bytes(250 * np.exp(-((columns - 90.3) ** 2 + (rows - 100) ** 2) / 200)))
    ):
        centre = np.average(np.arange(image.shape[1]), weights=image.sum(axis=0))
        assert centre == pytest.approx(to_level(90.3, level), abs=0.03)
        assert from_level(centre, level) == pytest.approx(90.3, abs=0.2)
