import numpy as np
import poselib
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from edgevo.geometry import pnp
from edgevo.geometry.checks import DegenerateError
from edgevo.geometry.pnp import absolute_pose, linearise_bearings, pose_p3p
from edgevo.jit import precompile
from tests.geometry.scenes import PIXEL, moved, rotation_error_deg, sightings, unit
from tests.oracles import central_difference, pose


@pytest.fixture(autouse=True)
def only_the_declared_signatures():
    precompile(*pnp.KERNELS)


@pytest.mark.parametrize("kind", ["room", "around"])
def test_p3p_finds_what_poselib_finds(kind):
    misses = []
    for seed in range(200):
        bearings, points, _ = sightings(seed, kind, 3, 0)
        poses, expected = pose_p3p(bearings, points), poselib.p3p(bearings, points)
        assert len(poses) == len(expected)
        misses += [np.abs(poses[:, :3] - other.Rt).max(axis=(1, 2)).min() for other in expected]
    assert np.percentile(misses, 98) < 1e-6


@pytest.mark.parametrize("outliers", [0, 0.6])
@pytest.mark.parametrize("kind", ["room", "floor", "around"])
def test_the_pose_is_as_good_as_least_squares_on_the_true_inliers(kind, outliers):
    ours, best, wrong = [], [], int(160 * outliers)

    def residuals(step, bearings, points, truth):
        return (unit(moved(pose(step[:3], step[3:]) @ truth, points)) - bearings)[wrong:].ravel()

    for seed in range(10):
        bearings, points, truth = sighted = sightings(seed, kind, outliers=outliers)
        found = absolute_pose(bearings, points, 1.5 * PIXEL)
        assert found.inliers[wrong:].all() and found.inliers[:wrong].sum() <= 1
        ours.append(rotation_error_deg(found.camera_from_world, truth))
        best.append(np.degrees(np.linalg.norm(least_squares(residuals, np.zeros(6), args=sighted).x[3:])))
    assert np.mean(ours) < 1.15 * np.mean(best)


def test_the_system_is_that_of_the_numeric_jacobian():
    (bearings, points, truth), system = sightings(0, "around", 20, 2), np.zeros((7, 7))
    linearise_bearings(truth, bearings, points, 1e12, system)

    def residuals(step):
        return (unit(moved(pose(step[:3], step[3:]) @ truth, points)) - bearings).ravel()

    rows = np.column_stack([central_difference(residuals, np.zeros(6)), residuals(np.zeros(6))])
    assert_allclose(system, np.tril(rows.T @ rows), atol=1e-7)


def test_nan_is_an_outlier():
    bearings, points, truth = sightings(0, noise_px=0)
    bearings[:10], points[10:20] = np.nan, np.nan
    found = absolute_pose(bearings, points, PIXEL)
    assert found.inliers.tolist() == [False] * 20 + [True] * 140
    assert_allclose(found.camera_from_world, truth, atol=1e-6)


def test_input_that_decides_nothing_is_reported():
    bearings, points, _ = sightings(0)
    line = np.linspace((-1, 0.5, 3), (1, -0.2, 6), 50)
    for arguments in [
        (bearings[:3], points[:3]),
        (bearings, points[::-1]),
        (line, line),
        (bearings[[0] * 160], points),
        (bearings, 0 * points),
    ]:
        with pytest.raises(DegenerateError):
            absolute_pose(*arguments, PIXEL)
    with pytest.raises(DegenerateError, match="line"):
        pose_p3p(line[:3], line[:3])
