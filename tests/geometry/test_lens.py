import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose

from edgevo import InputError, Lens

K = np.array([[458.0, 0, 367], [0, 457, 248], [0, 0, 1]])
POINTS = np.random.default_rng(0).uniform([-0.7, -0.5, 1], [0.7, 0.5, 3], (200, 3))
RADIAL = [
    (),
    (-0.28, 0.07, 2e-4, -1e-3),
    (0.26, -0.95, -0.005, 0.003, 1.16),
    (0.5, -0.1, 1e-3, 0, 0.01, 0.8, 0.02, 0.01),
]
WIDE = [
    ("equidistant", (0.003, 0.007, -0.002, 2e-4)),
    ("double_sphere", (-0.2, 0.57)),
    ("extended_unified", (0.6, 1.1)),
]


def lens(model, distortion):
    return Lens(model, 752, 480, 458, 457, 367, 248, distortion)


@pytest.mark.parametrize("distortion", RADIAL)
def test_pinhole_agrees_with_opencv(distortion):
    expected = cv2.projectPoints(POINTS, np.zeros(3), np.zeros(3), K, np.array(distortion or [0.0] * 4))[0][:, 0]
    assert_allclose(lens("pinhole", distortion).project(POINTS), expected, atol=1e-8)


def test_fisheye_agrees_with_opencv():
    expected = cv2.fisheye.projectPoints(POINTS[None], np.zeros(3), np.zeros(3), K, np.array(WIDE[0][1]))[0]
    assert_allclose(lens(*WIDE[0]).project(POINTS), expected.reshape(-1, 2), atol=1e-8)


def test_sphere_models_agree_with_their_construction():
    def through_shifted_pinhole(points, distances, alpha):
        depths = alpha * distances + (1 - alpha) * points[:, 2]
        return points[:, :2] / depths[:, None] * [458, 457] + [367, 248]

    second_sphere = POINTS / np.linalg.norm(POINTS, axis=1, keepdims=True) + [0, 0, -0.2]
    expected = through_shifted_pinhole(second_sphere, np.linalg.norm(second_sphere, axis=1), 0.57)
    assert_allclose(lens(*WIDE[1]).project(POINTS), expected, atol=1e-8)
    expected = through_shifted_pinhole(POINTS, np.sqrt(POINTS**2 @ [1.1, 1.1, 1]), 0.6)
    assert_allclose(lens(*WIDE[2]).project(POINTS), expected, atol=1e-8)


@pytest.mark.parametrize(("model", "distortion"), [("pinhole", d) for d in RADIAL] + WIDE)
def test_unproject_inverts_project(model, distortion):
    points = np.vstack([POINTS, [[0, 0, 1]]] + [[[1, 0.3, -0.1]]] * (model != "pinhole"))
    camera = lens(model, distortion)
    expected = points / np.linalg.norm(points, axis=1, keepdims=True)
    assert_allclose(camera.unproject(camera.project(points)), expected, atol=1e-9)


def test_a_point_past_the_fold_or_behind_has_no_pixel():
    assert np.isnan(lens("pinhole", (-0.3, 0, 0, 0)).project([[1.8, 0, 1], [0, 0, -1]])).all()


def test_a_wrong_lens_is_refused():
    with pytest.raises(InputError, match="4 distortion coefficients"):
        lens("equidistant", (0.1,))
