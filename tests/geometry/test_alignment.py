import numpy as np
import pytest
from evo.core.geometry import umeyama_alignment
from numpy.testing import assert_allclose

from edgevo.geometry import DegenerateError, align_points, find_alignment
from tests.geometry.scenes import cloud, moved, random_pose


def pair(kind="room", size=1.0):
    rng = np.random.default_rng(0)
    a, b_from_a = cloud(rng, 100, kind), random_pose(rng, 5, 3)
    b_from_a[:3, :3] *= size
    return a, moved(b_from_a, a) + rng.normal(0, 0.01, a.shape), b_from_a


@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("kind", ["room", "floor"])
def test_alignment_agrees_with_evo(kind, scale, mirror):
    a, b, _ = pair(kind, 2.5 * mirror)
    rotation, translation, factor = umeyama_alignment(a.T, b.T, scale)
    assert_allclose(align_points(a, b, scale=scale)[:3], np.c_[factor * rotation, translation], atol=1e-9)


def test_a_weight_counts_like_repeats():
    (a, b, _), weights = pair(), np.arange(100) % 4
    repeated = align_points(a.repeat(weights, axis=0), b.repeat(weights, axis=0), scale=True)
    assert_allclose(align_points(a, b, scale=True, weights=weights), repeated, atol=1e-10)


def test_ransac_sorts_out_wrong_pairs():
    a, b, truth = pair(size=2)
    b[:50], a[50] = b[49::-1].copy(), np.nan
    found = find_alignment(a, b, 0.05, scale=True)
    assert found.inliers.tolist() == [False] * 51 + [True] * 49
    assert_allclose(found.model, truth, atol=0.02)


def test_input_that_decides_nothing_is_reported():
    (a, b, _), line = pair(), np.linspace((0, 0, 0), (1, 2, 3), 10)
    for call in (
        lambda: align_points(line, line),
        lambda: align_points(a[:2], b[:2]),
        lambda: align_points(a[[0] * 7], b[:7]),
        lambda: find_alignment(line, line, 0.05),
        lambda: find_alignment(a, b[::-1], 0.05),
    ):
        with pytest.raises(DegenerateError):
            call()
