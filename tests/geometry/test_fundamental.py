import cv2
import numpy as np
import pytest

from edgevo.geometry import (
    DegenerateError,
    essential_eight_point,
    find_fundamental,
    fundamental_eight_point,
    fundamental_seven_point,
)
from tests.geometry.scenes import CAMERA, distance_up_to_scale, essential_of, pixels_of, views
from tests.oracles import pose


def calibrated(fundamental):
    return CAMERA.T @ fundamental @ CAMERA


def test_seven_point_finds_what_opencv_finds():
    for seed in range(20):
        a, b, b_from_a = views(seed, count=7, noise_px=0)
        ours = calibrated(fundamental_seven_point(pixels_of(a), pixels_of(b)))
        theirs = cv2.findFundamentalMat(pixels_of(a), pixels_of(b), cv2.FM_7POINT)[0].reshape(-1, 3, 3)
        assert len(ours) == len(theirs) and distance_up_to_scale(ours, essential_of(b_from_a)) < 1e-7
        assert max(distance_up_to_scale(ours, other) for other in calibrated(theirs)) < 1e-2  # it rounds to float32


def test_eight_point_is_as_accurate_as_opencvs():
    errors = []
    for seed in range(40):
        a, b, b_from_a = views(seed, count=50)
        ours = fundamental_eight_point(pixels_of(a), pixels_of(b))
        theirs = cv2.findFundamentalMat(pixels_of(a), pixels_of(b), cv2.FM_8POINT)[0]
        assert np.linalg.svd(calibrated(ours), compute_uv=False)[2] < 1e-9
        errors.append([distance_up_to_scale(calibrated(each), essential_of(b_from_a)) for each in (ours, theirs)])
    ours, theirs = np.mean(errors, axis=0)
    assert ours < 1.1 * theirs


@pytest.mark.parametrize("kind", ["room", "around"])
def test_the_essential_matrix_of_eight_exact_pairs(kind):
    for seed in range(10):
        a, b, b_from_a = views(seed, kind, 8, 0)
        assert distance_up_to_scale(essential_eight_point(a, b), essential_of(b_from_a)) < 1e-6


def test_ransac_sorts_out_wrong_matches():
    for seed in range(5):
        a, b, _ = views(seed, outliers=0.3)
        b[-1] = np.nan
        found = find_fundamental(pixels_of(a), pixels_of(b), 1.2)
        assert found.inliers[48:].mean() > 0.93 and found.inliers[:48].mean() < 0.15 and not found.inliers[-1]
    with pytest.raises(DegenerateError, match="agree"):
        find_fundamental(pixels_of(a), pixels_of(b[::-1]), 1.2)


@pytest.mark.parametrize("scene", [{"kind": "floor"}, {"b_from_a": pose(rotation_vector=(0.1, 0, 0))}])
def test_a_plane_or_a_pure_rotation_is_reported(scene):
    a, b, _ = views(0, noise_px=0, **scene)
    noisy_a, noisy_b, _ = views(0, outliers=0.1, **scene)
    for call in (
        lambda: essential_eight_point(a, b),
        lambda: fundamental_eight_point(pixels_of(a), pixels_of(b)),
        lambda: fundamental_seven_point(pixels_of(a[:7]), pixels_of(b[:7])),
        lambda: find_fundamental(pixels_of(noisy_a), pixels_of(noisy_b), 1),
    ):
        with pytest.raises(DegenerateError, match="plane"):
            call()
