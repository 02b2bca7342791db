import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from edgevo.errors import InputError
from edgevo.geometry import DegenerateError, absolute_pose, pose_dlt, pose_epnp, pose_sqpnp
from tests.geometry.scenes import CAMERA, PIXEL, moved, pixels_of, rotation_error_deg, sightings
from tests.oracles import pose

FITS = [pose_dlt, pose_epnp, pose_sqpnp]


@pytest.mark.parametrize("kind", ["room", "floor", "around"])
@pytest.mark.parametrize("fit, least", [(pose_dlt, 6), (pose_epnp, 5), (pose_sqpnp, 4)])
def test_exact_bearings_give_the_exact_pose(fit, least, kind):
    for seed in range(20):
        bearings, points, truth = sightings(seed, kind, least + seed % 2 * 50, 0)
        if fit is pose_dlt and kind == "floor":
            with pytest.raises(DegenerateError, match="plane"):
                fit(bearings, points)
        else:
            assert_allclose(fit(bearings, points), truth, atol=1e-5)


@pytest.mark.parametrize(
    "fit, flag, factor",
    [(pose_dlt, cv2.SOLVEPNP_EPNP, 2), (pose_epnp, cv2.SOLVEPNP_EPNP, 1.15), (pose_sqpnp, cv2.SOLVEPNP_SQPNP, 1.1)],
)
def test_noise_costs_about_what_it_costs_opencv(fit, flag, factor):
    errors = []
    for seed in range(40):
        bearings, points, truth = sightings(seed, count=30, noise_px=1)
        _, turn, shift = cv2.solvePnP(points, pixels_of(bearings), CAMERA, None, flags=flag)
        poses = fit(bearings, points), pose(shift.ravel(), turn.ravel())
        errors.append([rotation_error_deg(found, truth) for found in poses])
    ours, theirs = np.mean(errors, axis=0)
    assert ours < factor * theirs


@pytest.mark.parametrize("kind", ["room", "floor"])
def test_no_start_leads_scipy_below_sqpnp(kind):
    for seed in range(6):
        bearings, points, truth = sightings(seed, kind, 4, noise_px=8)

        def offsets(step, start, bearings=bearings, points=points):
            placed = moved(pose(step[:3], step[3:]) @ start, points)
            return (placed - bearings * np.maximum((placed * bearings).sum(axis=1, keepdims=True), 0)).ravel()

        ours = np.sum(offsets(np.zeros(6), pose_sqpnp(bearings, points)) ** 2) / 2
        turns = np.random.default_rng(seed).normal(0, 1.5, (6, 3)) * np.arange(6)[:, None]
        starts = [truth @ pose(points.mean(axis=0), turn) @ pose(-points.mean(axis=0)) for turn in turns]
        assert ours <= 1.0001 * min(least_squares(offsets, np.zeros(6), args=(s,), method="lm").cost for s in starts)


@pytest.mark.parametrize("solver", ["dlt", "epnp", "sqpnp"])
def test_each_fit_can_drive_ransac(solver):
    bearings, points, truth = sightings(0, outliers=0.2)
    points[-1] = np.nan
    found = absolute_pose(bearings, points, 1.5 * PIXEL, solver=solver)
    assert found.inliers[32:-1].all() and rotation_error_deg(found.camera_from_world, truth) < 0.05


@pytest.mark.parametrize("fit", FITS)
def test_bad_input_is_reported(fit):
    bearings, points, _ = sightings(0, count=20)
    line = np.linspace((-1, 0.5, 3), (1, -0.2, 6), 20)
    for arguments in (line, line), (bearings[:3], points[:3]), (bearings, points[[0] * 20]), (line[[0] * 20], points):
        with pytest.raises(DegenerateError):
            fit(*arguments)
    with pytest.raises(InputError, match="finite"):
        fit(bearings, points * np.nan)
