import numpy as np

from tests.oracles import pose


def drive(count=200, size=1.0):
    """A drifting estimate, `size` times too large and in another world, and its winding truth."""
    rng = np.random.default_rng(0)
    estimate, truth = [pose((5, -2, 1), (0.3, 1, -2))], [pose()]
    for i in range(count - 1):
        step = pose((0, 0, 1), (0.002, 0.03 * np.sin(i / 20), 0.001))
        truth.append(truth[-1] @ step)
        estimate.append(estimate[-1] @ step @ pose(rng.normal(0, 0.01, 3), rng.normal(0, 0.001, 3)))
    estimate = np.array(estimate)
    estimate[:, :3, 3] *= size
    return estimate, np.array(truth)
