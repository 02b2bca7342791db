import numpy as np
import pytest
from scipy.stats import chisquare

from edgevo.geometry import Problem, ransac
from edgevo.geometry.consensus import draw_samples


def line_problem(outliers, drawn):
    """The manual's example, with a record of its samples."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 200)
    y = np.where(np.arange(200) < outliers, rng.uniform(5, 50, 200), 2 * x + 1 + rng.normal(0, 0.01, 200))

    def solve(samples):
        drawn.extend(samples.tolist())
        return [np.polyfit(x[sample], y[sample], 1) for sample in samples]

    def squared_errors(lines):
        return (lines[:, :1] * x + lines[:, 1:] - y) ** 2

    problem = Problem(200, 2, 0.04, solve, squared_errors, lambda _, kept: np.polyfit(x[kept], y[kept], 1))
    return problem, np.polyfit(x[outliers:], y[outliers:], 1)


@pytest.mark.parametrize("outliers, least, most", [(0, 16, 16), (160, 170, 200)])
def test_it_stops_when_it_is_sure_and_ends_on_the_fit_to_all_inliers(outliers, least, most):
    problem, expected = line_problem(outliers, drawn := [])
    found = ransac(problem)
    assert least <= len(drawn) <= most  # log(0.001) / log(1 - 0.2²) is 169
    assert found.inliers.sum() == 200 - outliers
    np.testing.assert_allclose(found.model, expected)


def test_the_seed_decides_the_samples_and_the_limit_holds():
    runs = [[], [], []]
    for seed, drawn in zip((1, 1, 2), runs, strict=True):
        ransac(line_problem(160, drawn)[0], seed=seed, max_iterations=20)
    assert runs[0] == runs[1] != runs[2] and len(runs[0]) == 20


def test_samples_are_uniform_and_free_of_repeats():
    samples = np.empty((5000, 5), np.int64)
    draw_samples(0, 7, samples)
    assert np.diff(np.sort(samples)).all()
    assert min(chisquare(np.bincount(column, minlength=7)).pvalue for column in samples.T) > 1e-3
