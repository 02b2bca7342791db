import numpy as np
from numpy.testing import assert_allclose
from scipy import ndimage

from edgevo.jit import kernel
from edgevo.jit.sampling import sample
from edgevo.jit.simd import load8, store


@kernel
def sample_all(image, xs, ys, out):
    for i in range(0, len(out), 8):
        store(out, i, sample(image, load8(xs, i), load8(ys, i)))


def test_samples_agree_with_scipy_and_stay_on_the_image():
    rng, out = np.random.default_rng(0), np.zeros(64, np.float32)
    image, (xs, ys) = rng.integers(0, 256, (24, 32), np.uint8), rng.uniform(-5, 36, (2, 64)).astype(np.float32)
    xs[:3] = ys[2:5] = np.nan, np.inf, -np.inf
    sample_all(image, xs, ys, out)
    moved = np.clip(np.nan_to_num([ys, xs]), 0, [[22.999], [30.999]])
    assert_allclose(out, ndimage.map_coordinates(image.astype(float), moved, order=1), atol=1e-3)
