import cv2
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from edgevo.config.odometry import DETECTORS
from edgevo.errors import InputError
from edgevo.vision import corner_scores, detect_corners
from edgevo.vision.corners import best_in_cells
from tests.vision.images import as_bytes, texture

IMAGE = as_bytes(texture(203, 150, sigmas=(0.7, 1.5, 4)))


def opencv_fast(threshold, suppress):
    found = cv2.FastFeatureDetector_create(threshold, suppress, cv2.FAST_FEATURE_DETECTOR_TYPE_9_16).detect(IMAGE)
    return {(int(each.pt[0]), int(each.pt[1])): each.response for each in found}


@pytest.mark.parametrize("threshold", [1, 10, 30])
def test_fast_marks_exactly_opencvs_corners(threshold):
    rows, columns = np.nonzero(corner_scores(IMAGE) > threshold)
    assert len(rows) > 100 and set(zip(columns, rows, strict=True)) == set(opencv_fast(threshold, False))


def test_suppression_keeps_opencvs_corners_and_one_of_each_tie():
    ours = [tuple(pixel) for pixel in detect_corners(IMAGE, 10**6, threshold=10, spacing_px=0).astype(int).tolist()]
    theirs, scores = opencv_fast(10, True), corner_scores(IMAGE)
    assert set(theirs) < set(ours) and pdist(ours).min() >= 2
    assert all(scores[y, x] == response + 1 for (x, y), response in theirs.items())
    assert all((scores[y - 1 : y + 2, x - 1 : x + 2] == scores[y, x]).sum() > 1 for x, y in set(ours) - set(theirs))
    assert (np.diff([int(scores[y, x]) for x, y in ours]) <= 0).all()


def test_each_cell_gets_its_highest_score():
    cells = np.array(
        [(x, y, x + width, y + 20, 0, 0, 0) for x, width in ((3, 16), (40, 32), (90, 45)) for y in (3, 99)]
    )
    best_in_cells(IMAGE, np.zeros_like(IMAGE), cells, True)
    scores = corner_scores(IMAGE)
    for x0, y0, x1, y1, x, y, score in cells:
        assert x0 <= x < x1 and y0 <= y < y1 and score == scores[y, x] == scores[y0:y1, x0:x1].max()


@pytest.mark.parametrize("detector", DETECTORS)
def test_each_detector_finds_its_marks_and_no_straight_edge(detector):
    image = np.full((100, 120), 60.0)
    image[:, 100:] = 200
    marks = [(20, 30), (59, 30), (20, 69), (59, 69)]
    if detector == "blob":
        image[[30, 30, 69, 69], [20, 59, 20, 59]] = 1200
    else:
        image[30:70, 20:60] = 180
    found = detect_corners(as_bytes(cv2.GaussianBlur(image, (0, 0), 1)), detector=detector)
    assert len(found) == 4 and cdist(marks, found).min(axis=1).max() < 3


def test_count_spacing_mask_and_taken_pixels_are_respected():
    mask, taken = np.ones(IMAGE.shape, bool), np.array([[100.5, 70.2], [np.nan, np.nan], [150, 20]])
    mask[:, :60] = False
    found = detect_corners(IMAGE, 30, spacing_px=15, mask=mask, taken=taken)
    assert len(found) == 30 and found[:, 0].min() >= 60 and np.nanmin(pdist(np.vstack([found, taken]))) >= 15
    assert detect_corners(np.zeros_like(IMAGE)).shape == detect_corners(IMAGE, 0).shape == (0, 2)
    assert np.array_equal(detect_corners(np.asfortranarray(IMAGE)), detect_corners(IMAGE)) and IMAGE.flags.writeable


@pytest.mark.parametrize(
    "image, options",
    [
        (IMAGE / 255, {}),
        (np.dstack([IMAGE] * 3), {}),
        (IMAGE[:20], {}),
        (IMAGE, {"detector": "sift"}),
        (IMAGE, {"count": -1}),
        (IMAGE, {"mask": IMAGE.T}),
    ],
)
def test_malformed_input_is_refused(image, options):
    with pytest.raises(InputError):
        detect_corners(image, **options)
