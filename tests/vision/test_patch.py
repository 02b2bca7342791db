import numpy as np
from numpy.testing import assert_allclose
from scipy import ndimage

from edgevo.jit import kernel
from edgevo.vision.patch import PATCH_SIZE, SOURCE_ROWS, SOURCE_SIDE, compare, warp_patch
from edgevo.vision.pyramid import TOP, Pyramid
from tests.vision.images import as_bytes, texture


@kernel
def correlate_warped(source, warp, pixels, top, x, y, patch):
    warp_patch(source, 15.3, 11.6, warp, patch)
    return compare(pixels, top, x, y, patch)[0]


def samples(image, centre, warp):
    offsets = np.mgrid[-3.5:4, -3.5:4][::-1].reshape(2, -1)
    values = ndimage.map_coordinates(
        image.astype(float), (np.reshape(warp, (2, 2)) @ offsets + np.c_[centre].T)[::-1], order=1
    )
    return (values - values.mean()) / np.linalg.norm(values - values.mean())


def test_a_warped_patch_and_its_correlation_agree_with_scipy():
    image, warp = as_bytes(texture()), (1.1, 0.3, -0.2, 0.8)
    source, pyramid = image[50 : 50 + SOURCE_ROWS, 90 : 90 + SOURCE_SIDE].copy(), Pyramid(320, 240)
    patch = np.zeros(PATCH_SIZE, np.float32)
    pyramid.build(image)
    correlation = correlate_warped(source, warp, pyramid.pixels, pyramid.layout[0, TOP], 104.2, 60.9, patch)
    expected = samples(source, (15.3, 11.6), warp)
    assert_allclose(patch[:64], expected, atol=1e-4)
    assert_allclose(correlation, expected @ samples(image, (104.2, 60.9), np.eye(2)), atol=1e-4)
