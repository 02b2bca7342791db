import cv2
import numpy as np
import pytest

from edgevo.vision.responses import HARRIS_K, blob_scores, harris_scores, shi_tomasi_scores
from tests.vision.images import as_bytes, texture

OPENCV_UNIT = 255 * 5 * 4 / 8  # it divides Sobel's sums by 255 * 4 * the block's side, where a gradient takes 8


def shi_tomasi(image):
    return OPENCV_UNIT * np.sqrt(np.maximum(cv2.cornerMinEigenVal(image, 5), 0))


def harris(image):
    return OPENCV_UNIT * np.maximum(cv2.cornerHarris(image, 5, 3, HARRIS_K), 0) ** 0.25


def blob(image):
    smooth = cv2.GaussianBlur(image.astype(float), (3, 3), 0)
    first, second, same = np.array([[-0.5, 0, 0, 0, 0.5], [1, 0, -2, 0, 1], [0, 0, 1, 0, 0]])
    xx, yy, xy = (cv2.sepFilter2D(smooth, -1, *taps) for taps in ((second, same), (same, second), (first, first)))
    return np.sqrt(np.maximum(xx * yy - xy * xy, 0))


@pytest.mark.parametrize("box", [(3, 3, 98, 67), (20, 11, 57, 12)])
@pytest.mark.parametrize(
    "score, oracle", [(harris_scores, harris), (shi_tomasi_scores, shi_tomasi), (blob_scores, blob)]
)
def test_scores_agree_with_opencv_and_stay_in_their_box(score, oracle, box):
    image = as_bytes(texture(101, 70, sigmas=(1, 2)))
    image[30:40, 30:40], image[33:37, 33:37] = 0, 255  # saturates
    (x0, y0, x1, y1), scores, expected = box, np.full_like(image, 7), np.full(image.shape, 7.0)
    expected[y0:y1, x0:x1] = np.minimum(oracle(image), 255)[y0:y1, x0:x1]
    score(image, scores, *box)
    assert expected.max() > 20
    np.testing.assert_allclose(scores, expected, atol=0.6)
