"""The window against a dense least-squares problem that is written out here, and differentiated numerically."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from edgevo.optimize import bundle
from edgevo.optimize.equations import LEAST_INFORMATION
from edgevo.optimize.state import SLOTS, TOE, VISUAL_SIZE
from edgevo.optimize.window import Window
from tests.oracles import central_difference, pose

KEYFRAMES, POINTS, WEIGHT = 4, 24, 1500.0


def make_window(seed, noise=0.0, push=0.0, measured=True):
    """Returns the window and the true poses. `noise` is in deviations, `push` in metres and radians."""
    rng, window = np.random.default_rng(seed), Window(POINTS, VISUAL_SIZE)
    truth = [pose(rng.normal(0, 0.4, 3) + (5, -2, 1), rng.normal(0, 0.15, 3)) for _ in range(KEYFRAMES)]
    for k, true in enumerate(truth):
        window.add_keyframe(true @ pose(*rng.normal(0, push * (k > 0), (2, 3))))
    for index in range(POINTS):
        host, landmark = index % KEYFRAMES, window.landmarks[index]
        point = truth[host] @ (*rng.uniform(-2, 2, 2), rng.uniform(3, 8), 1)
        for slot in (slot for slot in range(KEYFRAMES) if slot == host or (slot + index) % 5):
            seen, local = window.observations[index, slot], np.linalg.solve(truth[slot], point)[:3]
            nearness = 1 / np.linalg.norm(local)
            if slot == host:
                landmark["bearing"], landmark["rho"] = local * nearness, nearness * (1 + rng.normal(0, push))
            sighted = local * nearness + rng.normal(0, noise / WEIGHT, 3)
            seen["row_a"], seen["row_b"] = WEIGHT * np.linalg.svd(sighted[None])[2][1:]
            seen["weight"], seen["nearness_by_toe"] = 200.0 * (measured and index % 3 > 0), 2.0
            seen["nearness"] = nearness + rng.normal(0, noise / 200)
            landmark["seen"] |= 1 << slot
        landmark["host"], landmark["guess"], landmark["live"] = host, 10.0, index % 2
    return window, np.array(truth)


def moved(window, step):
    poses = window.poses.copy()
    for slot in range(SLOTS):
        turn = Rotation.from_rotvec(step[6 * slot + 3 : 6 * slot + 6]).as_matrix()
        poses[slot, :3, :3] = turn @ poses[slot, :3, :3]
        poses[slot, :3, 3] = window.origin + turn @ (poses[slot, :3, 3] - window.origin) + step[6 * slot : 6 * slot + 3]
    return poses


def residuals(window, step):
    """Three for each observation; the step has the window's columns, then one for each landmark."""
    poses, rows = moved(window, step), []
    for index, landmark in enumerate(window.landmarks[:POINTS]):
        point = poses[landmark["host"]] @ (*landmark["bearing"] / (landmark["rho"] + step[VISUAL_SIZE + index]), 1)
        for slot in (slot for slot in range(SLOTS) if landmark["seen"] >> slot & 1):
            seen, local = window.observations[index, slot], np.linalg.solve(poses[slot], point)[:3]
            nearness = 1 / np.linalg.norm(local)
            ray = local * nearness * (slot != landmark["host"])
            wrong = nearness - seen["nearness"] - seen["nearness_by_toe"] * step[TOE]
            rows.append((seen["row_a"] @ ray, seen["row_b"] @ ray, seen["weight"] * wrong))
    return np.array(rows)


def dense_equations(window):
    nothing = np.zeros(VISUAL_SIZE + POINTS)
    errors = residuals(window, nothing)
    squares = np.column_stack([*[errors[:, 0] ** 2 + errors[:, 1] ** 2] * 2, errors[:, 2] ** 2])
    roots = (1 + squares.ravel() / bundle.CAUCHY) ** -0.5
    jacobian = roots[:, None] * central_difference(lambda step: residuals(window, step).ravel(), nothing)
    return jacobian.T @ jacobian, jacobian.T @ (roots * errors.ravel())


FREE = np.r_[6 : 6 * KEYFRAMES, VISUAL_SIZE : VISUAL_SIZE + POINTS]  # neither the anchor nor the toe


def test_the_schur_complement_is_that_of_the_numeric_jacobian():
    window, _ = make_window(0, noise=1.0, push=1e-3)
    hessian, gradient = dense_equations(window)
    kept, gone = slice(VISUAL_SIZE), slice(VISUAL_SIZE, None)
    carried = hessian[kept, gone] @ np.linalg.inv(hessian[gone, gone])
    equations = np.zeros_like(window.prior)
    window._add_landmarks(bundle.EVERY_HOST, 0.0, equations)
    expected = hessian[kept, kept] - carried @ hessian[gone, kept]
    np.testing.assert_allclose(equations[kept, kept], expected, atol=1e-6 * expected.max())
    np.testing.assert_allclose(equations[-1, kept], gradient[kept] - carried @ gradient[gone], atol=1e-2)


def test_one_step_and_the_covariance_are_those_of_a_dense_solve():
    window, _ = make_window(1, noise=1.0, push=3e-4)
    hessian, gradient = dense_equations(window)
    covariance = np.linalg.inv(hessian[np.ix_(FREE, FREE)] + LEAST_INFORMATION * np.eye(len(FREE)))
    step = np.zeros(len(gradient))
    step[FREE] = -covariance @ gradient[FREE]
    poses, rhos = moved(window, step), window.landmarks["rho"][:POINTS] + step[VISUAL_SIZE:]
    assert window.adjust(1)
    np.testing.assert_allclose(window.poses, poses, atol=2e-3 * abs(step).max())
    np.testing.assert_allclose(window.landmarks["rho"][:POINTS], rhos, atol=5e-3 * abs(step).max())
    np.testing.assert_allclose(window.covariance(np.arange(6, 12)), covariance[:6, :6], atol=1e-3 * covariance[0, 0])


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_truth_from_afar_past_an_outlier(seed):
    window, truth = make_window(seed, push=0.02)
    window.observations[0, 1]["row_a"] += 60 * window.landmarks["bearing"][0]
    for _ in range(4):
        assert window.adjust(12)
    np.testing.assert_allclose(window.poses[:KEYFRAMES], truth, atol=1e-3)


def test_without_a_measured_length_the_window_keeps_its_size():
    window, truth = make_window(2, push=0.005, measured=False)
    window.free_scale = True
    size = np.linalg.norm(window.poses[1:3, :3, 3] - window.origin)
    for _ in range(3):
        assert window.adjust(12)
    assert np.linalg.norm(window.poses[1:3, :3, 3] - window.origin) == pytest.approx(size, rel=1e-3)
    np.testing.assert_allclose(window.poses[:KEYFRAMES, :3, :3], truth[:, :3, :3], atol=1e-4)


@pytest.mark.parametrize("leaver", [0, 2])
def test_the_prior_is_blind_to_a_motion_of_the_whole_window(leaver):
    window, _ = make_window(3, noise=1.0, push=1e-3)
    window.add_to_prior(100 * window.log_scale_row()[None], np.array([0.5]))
    window.adjust(3)
    window.marginalise(leaver)
    window.adjust(3)
    common = np.tile(np.eye(6), (SLOTS, 1))
    assert np.abs(window.prior[:TOE, :TOE]).max() > 1e5
    assert np.abs(window.prior[:, :TOE] @ common).max() < 0.5


def test_marginalising_keeps_the_optimum_and_claims_no_new_certainty():
    window, _ = make_window(4, noise=1.0)
    for _ in range(3):
        window.adjust(3)
    poses, before = window.poses.copy(), window.covariance(np.arange(18, 24))
    window.marginalise(1)
    window.adjust(3)
    after = window.covariance(np.arange(18, 24))
    assert (np.diag(after) > 0.8 * np.diag(before)).all() and (np.diag(after) < 4 * np.diag(before)).all()
    assert np.abs(window.poses[3] - poses[3]).max() < 3 * np.sqrt(after.max())


def test_a_transformed_window_is_still_at_its_optimum():
    window, _ = make_window(5, noise=1.0, measured=False)
    window.free_scale = True
    window.adjust(3)
    window.marginalise(0)
    for _ in range(5):
        window.adjust(3)
    window.transform(2.5, Rotation.from_rotvec((0.3, -1, 2)).as_matrix(), np.array([1.0, 2.0, 3.0]))
    poses = window.poses.copy()
    window.adjust(3)
    np.testing.assert_allclose(window.poses, poses, atol=2e-4)
