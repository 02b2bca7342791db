import numpy as np
import poselib
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from edgevo.errors import InputError
from edgevo.geometry import two_view
from edgevo.geometry.checks import DegenerateError
from edgevo.geometry.epipolar import linearise_epipolar
from edgevo.geometry.two_view import TooLittleTranslationError, decompose_essential, essential_five_point, relative_pose
from edgevo.jit import precompile
from tests.geometry.scenes import (
    PIXEL,
    direction_error_deg,
    distance_up_to_scale,
    essential_of,
    pixels_of,
    random_pose,
    rotation_error_deg,
    unit,
    views,
)
from tests.oracles import central_difference, pose

POSELIB_CAMERA = {"model": "PINHOLE", "width": 640, "height": 480, "params": [400, 400, 320, 240]}


@pytest.fixture(autouse=True)
def only_the_declared_signatures():
    precompile(*two_view.KERNELS)


@pytest.mark.parametrize("kind", ["room", "floor", "around"])
def test_five_point_finds_the_truth_and_what_poselib_finds(kind):
    misses = []
    for seed in range(50):
        a, b, b_from_a = views(seed, kind, 5, 0)
        essentials = essential_five_point(a, b)
        assert np.abs(np.einsum("ni,mij,nj->mn", b, essentials, a)).max() < 1e-9
        expected = [essential_of(b_from_a), *poselib.essential_matrix_5pt(a, b)]
        misses += [distance_up_to_scale(essentials, essential) for essential in expected]
    assert np.percentile(misses, 95) < 1e-4


def test_decomposition_picks_the_motion_with_the_points_in_front():
    for seed in range(30):
        a, b, b_from_a = views(seed, "around", 10, 0, b_from_a=random_pose(np.random.default_rng(seed), 1, seed / 10))
        essential = (-3) ** (seed % 2) * essential_of(b_from_a)
        assert_allclose(decompose_essential(essential, a, b), b_from_a, atol=1e-9)


def test_the_refinement_follows_the_gradient_of_its_cost():
    a, b, b_from_a = views(0, noise_px=1)
    b_from_a[:3, 3], system, cutoff = unit(b_from_a[:3, 3]), np.zeros((7, 7)), (3 * PIXEL) ** 2
    linearise_epipolar(b_from_a, a, b, cutoff, system)

    def cost(step):
        return -cutoff / 6 * linearise_epipolar(pose(step[:3], step[3:]) @ b_from_a, a, b, cutoff, np.zeros((7, 7)))

    assert_allclose(system[6, :6], central_difference(cost, np.zeros(6), 1e-7), atol=1e-7)


def test_as_accurate_as_poselib_among_outliers():
    ours, theirs = [], []
    for seed in range(150):
        a, b, b_from_a = views(seed, outliers=0.3)
        found = relative_pose(a, b, PIXEL)
        assert found.inliers[48:].mean() > 0.9 and found.inliers[:48].mean() < 0.15
        assert not found.planar
        options = {"max_epipolar_error": 1.0, "min_iterations": 100}
        oracle, _ = poselib.estimate_relative_pose(pixels_of(a), pixels_of(b), POSELIB_CAMERA, POSELIB_CAMERA, options)
        ours.append(direction_error_deg(found.b_from_a, b_from_a))
        theirs.append(direction_error_deg(oracle.Rt, b_from_a))
    assert np.mean(ours) < 1.2 * np.mean(theirs)


@pytest.mark.parametrize("noise_px", [0, 0.3])
def test_bearings_behind_the_camera_count_like_any(noise_px):
    a, b, b_from_a = views(1, "around", noise_px=noise_px, outliers=0.2)
    found = relative_pose(a, b, PIXEL)
    assert rotation_error_deg(found.b_from_a, b_from_a) < 0.05 and direction_error_deg(found.b_from_a, b_from_a) < 0.5
    parallax = np.arccos((a @ b_from_a[:3, :3].T * b).sum(axis=1))
    assert found.parallax_rad == pytest.approx(np.median(parallax[32:]), rel=0.05)
    assert np.linalg.norm(found.b_from_a[:3, 3]) == pytest.approx(1)


def test_a_floor_gives_the_motion_or_names_it_as_the_rival():
    rivals = 0
    for seed in range(40):
        a, b, b_from_a = views(seed, "floor", outliers=0.1)
        found = relative_pose(a, b, PIXEL)
        motions = [motion for motion in (found.b_from_a, found.rival) if motion is not None]
        assert found.planar and min(direction_error_deg(motion, b_from_a) for motion in motions) < 3
        rivals += found.rival is not None
    assert 0 < rivals < 40


def test_level_flight_over_a_floor_has_no_rival():
    for seed in range(10):
        a, b, b_from_a = views(seed, "floor", b_from_a=pose((0.4, 0.1, 0), (0, 0, 0.1)))
        found = relative_pose(a, b, PIXEL)
        assert found.rival is None and direction_error_deg(found.b_from_a, b_from_a) < 2


@pytest.mark.parametrize("noise_px, outliers", [(0, 0), (0, 0.3), (0.3, 0), (0.3, 0.3)])
@pytest.mark.parametrize("turn", [(0, 0, 0), (0.1, -0.2, 0.05)])
def test_too_little_translation_is_reported_with_the_rotation(turn, noise_px, outliers):
    for seed in range(5):
        a, b, b_from_a = views(seed, noise_px=noise_px, outliers=outliers, b_from_a=pose(rotation_vector=turn))
        with pytest.raises(TooLittleTranslationError) as caught:
            relative_pose(a, b, PIXEL)
        assert rotation_error_deg(caught.value.b_from_a, b_from_a) < 0.05


def test_the_seed_decides_the_result_and_nan_is_an_outlier():
    a, b, b_from_a = views(2, outliers=0.3)
    b[100:110] = np.nan
    first, second = relative_pose(a, b, PIXEL, seed=5), relative_pose(a, b, PIXEL, seed=5)
    assert_array_equal(first.b_from_a, second.b_from_a)
    assert not first.inliers[100:110].any() and direction_error_deg(first.b_from_a, b_from_a) < 1


def test_input_that_decides_nothing_is_reported():
    a, b, _ = views(3)
    line = np.linspace((-1, 0.5, 3), (1, -0.2, 6), 50)
    for first, second in [
        (a[:7], b[:7]),
        (a, b[::-1]),
        (a, b * np.nan),
        (a[[0] * 20], b[[0] * 20]),
        (line, line + (0.3, 0.2, 0)),
    ]:
        with pytest.raises(DegenerateError):
            relative_pose(first, second, PIXEL)
    with pytest.raises(DegenerateError, match="translation"):
        essential_five_point(a[:5], a[:5])


def test_malformed_input_is_refused():
    a, b, _ = views(3)
    for arguments in [(a[:, :2], b[:, :2], PIXEL), (a, b[1:], PIXEL), (a, 0 * b, PIXEL), (a, b, 0), ("a", b, PIXEL)]:
        with pytest.raises(InputError):
            relative_pose(*arguments)
    for options in ({"threshold_rad": "1"}, {"seed": None}, {"max_iterations": 2.5}):
        with pytest.raises(InputError):
            relative_pose(a, b, **{"threshold_rad": PIXEL} | options)
