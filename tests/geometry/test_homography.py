import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose

from edgevo.geometry import DegenerateError, decompose_homography, find_homography, fit_homography
from tests.geometry.scenes import PIXEL, distance_up_to_scale, views
from tests.oracles import pose


def opencv_homography(a, b):
    return cv2.findHomography(a[:, :2] / a[:, 2:], b[:, :2] / b[:, 2:])[0]


@pytest.mark.parametrize("count, noise_px, tolerance", [(4, 0, 1e-4), (100, 0.3, 1e-3)])
def test_the_fit_is_opencvs(count, noise_px, tolerance):
    for seed in range(10):
        a, b, _ = views(seed, "floor", count, noise_px)
        homography = fit_homography(a, b)
        assert distance_up_to_scale(homography, opencv_homography(a, b)) < tolerance
        assert ((a @ homography.T * b).sum(axis=1) > 0).all()


def test_ransac_finds_the_plane_among_wrong_matches():
    a, b, _ = views(0, "floor", outliers=0.5)
    found = find_homography(a, b, 1.5 * PIXEL)
    assert found.inliers.tolist() == [False] * 80 + [True] * 80
    assert distance_up_to_scale(found.model, opencv_homography(a[80:], b[80:])) < 5e-4


def test_both_motions_are_among_opencvs():
    for seed in range(10):
        a, b, _ = views(seed, "floor", noise_px=0)
        homography = fit_homography(a, b)
        _, *theirs = cv2.decomposeHomographyMat(homography, np.eye(3))
        theirs = np.concatenate(theirs, axis=2)
        motions, normals = decompose_homography(7 * homography, a)
        ours = np.concatenate([motions[:, :3], normals[..., None]], axis=2)
        misses = np.abs(ours[:, None] - theirs).max(axis=(2, 3))
        assert_allclose(misses.min(axis=1), 0, atol=1e-6)
        assert len(set(misses.argmin(axis=1))) == 2 and (normals @ a.sum(axis=0) > 0).all()


def test_input_that_decides_nothing_is_reported():
    a, b, _ = views(0)
    line = np.linspace((-1, 0.5, 3), (1, -0.2, 6), 20)
    for call, message in [
        (lambda: fit_homography(line, line), "line"),
        (lambda: find_homography(a, b[::-1], PIXEL), "agree"),
        (lambda: find_homography(a, b[[0] * 160], PIXEL), "coincide"),
        (lambda: decompose_homography(pose(rotation_vector=(0.1, 0.2, 0))[:3, :3], a), "translation"),
    ]:
        with pytest.raises(DegenerateError, match=message):
            call()
