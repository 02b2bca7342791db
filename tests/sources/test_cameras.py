import sys
import threading
import time
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from edgevo import EdgevoError, InputError, open_source
from edgevo.config.camera import CameraConfig
from edgevo.sources.cameras import feed
from tests.sources.recordings import HEIGHT, WIDTH, calibration, image
from tests.sources.standins import PERIOD_NS, install_gstreamer, install_picamera2, install_v4l2, ramp

FULL_VIEW = {"sensor": "imx219", "crop": "0 0 3280 2464"}


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(feed, "RETRY_S", 0.01)


@pytest.fixture
def pi(monkeypatch):
    return install_picamera2(monkeypatch)


def until(condition, source):
    """The first frame that comes once the condition holds."""
    return next(frame for frame in islice(source, 2000) if condition())


def test_picamera_gives_the_luma_at_mid_exposure_from_the_full_sensor(pi, tmp_path):
    with open_source("picamera", calib=calibration(tmp_path, size=(410, 308), capture=FULL_VIEW)) as source:
        frames, camera = list(islice(source, 10)), pi.cameras[0]  # more frames than buffers
    assert source.live and source.frame_count is None and not camera.is_open and len(pi.cameras) == 1
    assert_array_equal(frames[-1].images, [ramp(410, 308)])
    assert frames[-1].images[0].flags.c_contiguous and frames[-1].images[0].flags.writeable
    assert camera.config["sensor"]["output_size"] == (1640, 1232)
    assert (readout_s := source.rig.cameras[0].readout_s) == pytest.approx(0.023, abs=2e-4)
    assert frames[-1].time_ns + 1_000_000 - round(readout_s * 5e8) in camera.stamps
    assert (camera.controls["NoiseReductionMode"], camera.controls["Sharpness"]) == (0, 0)


def test_picamera_fixes_the_focus_and_knows_a_global_shutter(pi, tmp_path):
    pi.model, pi.controls = "imx296", [*pi.controls, "AfMode", "LensPosition"]
    with open_source("picamera:1", calib=calibration(tmp_path), camera=CameraConfig(focus_dioptres=0.5)) as source:
        assert (pi.cameras[0].controls["AfMode"], pi.cameras[0].controls["LensPosition"]) == (0, 0.5)
        assert source.rig.cameras[0].readout_s == 0


def test_the_exposure_is_capped_in_the_dark_and_freed_in_the_light(pi, tmp_path):
    with open_source("picamera", calib=calibration(tmp_path)) as source:
        for pi.light_us, exposure_us in ((30_000, 5000), (500, 0)):
            assert until(lambda wanted=exposure_us: pi.cameras[0].controls.get("ExposureTime") == wanted, source)


def test_another_size_of_the_same_view_is_rescaled_and_a_crop_is_refused(pi, tmp_path, caplog):
    calib = calibration(tmp_path, size=(1280, 960), capture=FULL_VIEW)
    with open_source("picamera", calib=calib, camera=CameraConfig(640, 480)) as source:
        assert source.rig.cameras[0].lens.fx == 640 and not caplog.text
    with pytest.raises(InputError, match="calibrated with crop '0 0 3280 2464' and now has '1000 752 1280 960'"):
        open_source("picamera", calib=calib, camera=CameraConfig(640, 480, fps=90))
    with pytest.raises(InputError, match="no sensor mode gives 1280x960 at 90"):
        open_source("picamera", calib=calib, camera=CameraConfig(fps=90))
    assert not any(camera.is_open for camera in pi.cameras)


def test_a_pi_pair_is_synchronised_client_first(pi, tmp_path):
    with open_source("picamera:0,1", calib=calibration(tmp_path, 2)) as source:
        assert_array_equal(next(iter(source)).images, [ramp(WIDTH, HEIGHT), ramp(WIDTH, HEIGHT) + 1])
    assert pi.started == [1, 0] and [camera.controls["SyncMode"] for camera in pi.cameras] == [2, 1]


def test_a_pair_out_of_step_is_refused(pi, tmp_path, monkeypatch):
    monkeypatch.setattr(feed, "START_S", 0.1)
    pi.skew_ns = PERIOD_NS // 2
    with pytest.raises(EdgevoError, match="do not expose within 3 ms"):
        open_source("picamera:0,1", calib=calibration(tmp_path, 2))
    assert not any(camera.is_open for camera in pi.cameras)


def test_a_stalled_picamera_is_reopened(pi, tmp_path):
    with open_source("picamera", calib=calibration(tmp_path)) as source:
        pi.cameras[0].stalled = True
        assert until(lambda: source.feed.reopened, source)
        assert [camera.is_open for camera in pi.cameras] == [False, True]


def test_a_hung_driver_ends_the_run(pi, tmp_path, monkeypatch):
    released = threading.Event()
    with open_source("picamera", calib=calibration(tmp_path)) as source:
        pi.cameras[0].close, pi.cameras[0].stalled = released.wait, True
        monkeypatch.setattr(feed, "HUNG_S", 0.2)
        with pytest.raises(EdgevoError, match="hangs"):
            list(source)
        released.set()


def test_a_slow_reader_gets_the_newest_frame(pi, tmp_path):
    with open_source("picamera", calib=calibration(tmp_path)) as source:
        frames = iter(source)
        first = next(frames)
        while source.feed.dropped < 5:
            time.sleep(0.01)
        assert next(frames).time_ns >= first.time_ns + 6 * PERIOD_NS
        source.close()
        assert not list(frames)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ({}, [image(0), image(1)]),
        ({"swap_eyes": True}, [image(1), image(0)]),
        ({"upside_down": True}, [np.rot90(image(1), 2), np.rot90(image(0), 2)]),
    ],
)
def test_usb_side_by_side(setting, expected, tmp_path, monkeypatch):
    install_v4l2(monkeypatch, lambda _: np.hstack([image(0), image(1)]))
    config = CameraConfig(side_by_side=True, **setting)
    with open_source("/dev/video0", calib=calibration(tmp_path, 2), camera=config) as source:
        frame = next(iter(source))
    assert_array_equal(frame.images, expected)
    assert all(one.flags.c_contiguous for one in frame.images)
    assert (frame.time_ns + 1000) % PERIOD_NS < 2000  # the driver's stamp, not the time of arrival


def test_a_usb_stamp_on_another_clock_is_not_used(tmp_path, monkeypatch):
    install_v4l2(monkeypatch, lambda _: image(0)).clock_offset_ms = 1.7e12
    before_ns = time.monotonic_ns()
    with open_source("/dev/video0", calib=calibration(tmp_path)) as source:
        assert before_ns < next(iter(source)).time_ns < time.monotonic_ns()


def test_an_unplugged_usb_camera_is_waited_for(tmp_path, monkeypatch, caplog):
    usb = install_v4l2(monkeypatch, lambda _: image(0))
    with open_source("/dev/v4l/by-id/usb-camera", calib=calibration(tmp_path)) as source:
        usb.plugged = False
        while "does not exist" not in caplog.text:
            time.sleep(0.01)
        usb.plugged = True
        assert until(lambda: source.feed.reopened, source)
    assert usb.open_count == 0 and caplog.text.count("does not exist") == 1


def test_a_size_that_usb_ignores_is_refused(tmp_path, monkeypatch):
    usb = install_v4l2(monkeypatch, lambda _: image(0))
    with pytest.raises(InputError, match="gives 96x64, not 640x480"):
        open_source("/dev/video0", calib=calibration(tmp_path, size=(640, 480)))
    assert usb.open_count == 0


def test_jetson(tmp_path, monkeypatch):
    jetson = install_gstreamer(monkeypatch)
    with open_source("jetson:1", calib=calibration(tmp_path, size=(410, 308))) as source:
        frames = list(islice(source, 5))
        jetson.pipelines[0].stalled = True
        assert until(lambda: source.feed.reopened, source)
    assert_array_equal(frames[0].images, [ramp(410, 308)])
    assert min(frame.time_ns % PERIOD_NS for frame in frames) < PERIOD_NS // 10
    assert "sensor-id=1" in jetson.pipelines[0].text
    assert [pipeline.state for pipeline in jetson.pipelines] == ["null", "null"]


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("picamera", "python3-picamera2"),
        ("jetson", "python3-gi"),
        ("picamera:a", "names no camera"),
        ("jetson:0,0", "names no"),
    ],
)
def test_what_is_lacking_is_named(name, said, tmp_path, monkeypatch):
    for module in ("libcamera", "gi"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(EdgevoError, match=said):
        open_source(name, calib=calibration(tmp_path))
    with pytest.raises(InputError, match="needs a calibration"):
        open_source(name)
