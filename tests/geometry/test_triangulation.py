import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from edgevo.errors import InputError
from edgevo.geometry import depth_from_disparity, triangulate
from tests.geometry.scenes import PIXEL, cloud, moved, observe, random_pose, unit
from tests.oracles import pose

PAIR = np.array([pose(), pose((-0.3, 0, 0))])


def test_the_linear_points_are_opencvs_and_the_truth():
    rng = np.random.default_rng(0)
    points, poses = cloud(rng), np.array([random_pose(rng), random_pose(rng)])
    seen = np.array([moved(each, points) for each in poses])
    oracle = cv2.triangulatePoints(*poses[:, :3], *(view[:, :2].T / view[:, 2] for view in seen))
    found = triangulate(seen, poses, PIXEL, refine=False).points
    assert_allclose(found, (oracle[:3] / oracle[3]).T, atol=1e-7)
    assert_allclose(found, points, atol=1e-7)


def test_refined_points_and_covariances_are_those_of_least_squares():
    rng = np.random.default_rng(1)
    points, poses = cloud(rng, 12, "around"), np.array([random_pose(rng, 1, 2) for _ in range(4)])
    bearings = np.array([observe(rng, moved(each, points), 1) for each in poses])
    bearings[0, :4] = bearings[1, :2] = np.nan
    found = triangulate(bearings, poses, PIXEL)
    for i, point in enumerate(points):

        def residuals(at, i=i):
            return np.nan_to_num(unit(poses[:, :3] @ [*at, 1]) - bearings[:, i]).ravel() / PIXEL

        oracle = least_squares(residuals, point, "3-point", xtol=1e-14, ftol=1e-14)
        assert_allclose(found.points[i], oracle.x, atol=1e-4)
        assert_allclose(found.covariances[i], np.linalg.inv(oracle.jac.T @ oracle.jac), rtol=1e-3, atol=1e-8)
        assert found.errors_rad[i] == pytest.approx(PIXEL * np.sqrt(2 * oracle.cost))


def test_the_covariance_is_the_scatter():
    rng = np.random.default_rng(2)
    points = cloud(rng, 2000)
    found = triangulate([observe(rng, moved(each, points), 0.3) for each in PAIR], PAIR, 0.3 * PIXEL)
    misses = found.points - points
    assert np.einsum("ni,nij,nj", misses, np.linalg.inv(found.covariances), misses) / misses.size == pytest.approx(
        1, 0.1
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("refine", [False, True])
def test_undetermined_points_are_nan(refine):
    right = [(-0.1, 0, 1), (0, 0, 1), (0.1, 0, 1), (np.nan, 0, 1)]  # in front, parallel, behind, unseen
    found = triangulate([[(0, 0, 1)] * 4, right], PAIR, PIXEL, refine=refine)
    assert_allclose(found.points, [(0, 0, 3)] + [[np.nan] * 3] * 3, atol=1e-9)
    assert np.isnan(found.covariances[1:]).all() and np.isnan(found.errors_rad[1:]).all()
    assert np.isnan(triangulate([[(0, 0, 1)] * 4, right], [pose()] * 2, PIXEL, refine=refine).points).all()
    assert triangulate(np.empty((2, 0, 3)), PAIR, PIXEL).points.shape == (0, 3)


def test_no_point_of_a_swapped_pair_is_refined_into_view():
    rng = np.random.default_rng(3)
    points = cloud(rng, 500)
    assert np.isnan(
        triangulate([observe(rng, moved(each, points), 0.3) for each in PAIR[::-1]], PAIR, PIXEL).points
    ).all()


def test_depth_uncertainty_is_the_scatter_of_noisy_disparities():
    depths, sigmas = depth_from_disparity([20, 0, -1], 400, 0.3, 0.25)
    assert_allclose(depths, [6, np.nan, np.nan])
    assert sigmas[0] == pytest.approx(np.std(120 / np.random.default_rng(0).normal(20, 0.25, 20000)), 0.02)


def test_malformed_input_is_refused():
    for bearings, poses in (np.ones((3, 5, 3)), PAIR), (np.ones((1, 5, 3)), PAIR[:1]), (np.ones((2, 5, 3)), 2 * PAIR):
        with pytest.raises(InputError):
            triangulate(bearings, poses, PIXEL)
