import cv2
import numpy as np
import pytest
from scipy import ndimage

from edgevo.errors import InputError
from edgevo.vision import detect_corners, track_points
from tests.vision.images import as_bytes, texture

SCENE = texture()
BEFORE = as_bytes(SCENE)


def shifted(shift, gain=1.0, offset=0.0):
    return as_bytes(gain * ndimage.shift(SCENE, shift[::-1], mode="reflect") + offset)


def inner_corners():
    pixels = detect_corners(BEFORE, detector="shi-tomasi")
    return pixels[(np.abs(pixels - (160, 120)) < (130, 90)).all(axis=1)]


@pytest.mark.parametrize("gain, offset", [(1, 0), (0.4, 10), (1.3, -45)])
@pytest.mark.parametrize("shift", [(0.3, -0.6), (-13.25, 8.5)])
def test_a_known_shift_is_found_whatever_the_exposure(shift, gain, offset):
    pixels = inner_corners()
    flow = track_points(BEFORE, shifted(shift, gain, offset), pixels)
    errors = np.linalg.norm(flow.pixels - pixels - shift, axis=1)
    assert np.mean(errors < 0.3) > 0.95 and np.nanmedian(errors) < 0.08 and np.nanmax(errors) < 1
    assert np.nanmedian(flow.correlations) > 0.98


def test_it_agrees_with_opencv_on_a_turning_image():
    pixels, after = inner_corners(), cv2.warpAffine(BEFORE, cv2.getRotationMatrix2D((150, 100), 2, 1.01), (320, 240))
    theirs = cv2.calcOpticalFlowPyrLK(BEFORE, after, pixels.astype(np.float32), None, winSize=(9, 9))[0]
    assert np.mean(np.linalg.norm(track_points(BEFORE, after, pixels).pixels - theirs, axis=1) < 0.25) > 0.9


def test_a_guess_reaches_beyond_the_pyramid():
    pixels = inner_corners()
    pixels, after = pixels[pixels[:, 0] < 180], shifted((110, 0))
    unaided, aided = (track_points(BEFORE, after, pixels, guesses).pixels for guesses in (None, pixels + (107, 2)))
    assert np.isclose(unaided, pixels + (110, 0), atol=0.1).all(axis=1).mean() < 0.1
    assert np.isclose(aided, pixels + (110, 0), atol=0.1).all(axis=1).mean() > 0.95


def test_what_cannot_be_tracked_is_nan():
    outside = [(-3, 50), (2, 2), (319, 239), (1e300, -1e300), (np.nan, 50)]
    assert np.isnan(track_points(BEFORE, BEFORE, outside).pixels).all()
    assert np.isnan(track_points(BEFORE, BEFORE, [(100, 100)] * 2, [(1e300, 0), (-40, 900)]).pixels).all()
    assert np.isnan(track_points(BEFORE, 0 * BEFORE, inner_corners()).pixels).all()
    edge = as_bytes(np.tile(np.clip(40 * (np.arange(320) - 100), 50, 200), (240, 1)))
    assert np.isnan(track_points(edge, edge, [(103, 100)]).pixels).all()
    assert np.isnan(track_points(BEFORE, as_bytes(texture(seed=1)), inner_corners()).correlations).mean() > 0.9


def test_malformed_input_is_refused():
    for arguments in (BEFORE[1:], [(9, 9)]), (BEFORE, (9, 9)), (BEFORE, [(9, 9)], [(9, 9)] * 2):
        with pytest.raises(InputError):
            track_points(BEFORE, *arguments)
