import json

import cv2
import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from edgevo import Imu, InputError, Lens, Rangefinder, Rig
from edgevo.calibration.rescale import rescaled
from edgevo.calibration.rig_file import read_rig, rig_from_dict, rig_to_dict, write_rig
from tests.calibration.boards import LEFT, PAIR, RIGHT, camera_matrix, pose

IMU = Imu(pose((0.3, -1.2, 0.7), (0.01, -0.02, 1e-5)), 1e-4, 2e-3, 1e-5, 3e-3, -0.004)
FULL = Rig(PAIR.cameras, IMU, 1000 / 3, Rangefinder(np.array([0.1, 1, 0.2])), 0.3, np.array([0.0, -0.2, 1]))
RIGHT_FROM_LEFT = np.linalg.inv(PAIR.cameras[1].left_from_camera)
ROTATION, TRANSLATION = RIGHT_FROM_LEFT[:3, :3].copy(), RIGHT_FROM_LEFT[:3, 3:].copy()
MATRICES = camera_matrix(LEFT), np.array([LEFT.distortion]), camera_matrix(RIGHT), np.array([RIGHT.distortion])


def saved(path, content):
    path.write_text(content if isinstance(content, str) else yaml.safe_dump(content))
    return path


def by_opencv(path, **entries):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for key, value in entries.items():
        storage.write(key, value)
    storage.release()
    return path


def assert_same_cameras(found, true, tolerance=1e-9):
    for camera, truth in zip(found.cameras, true.cameras, strict=True):
        assert_allclose(camera.lens.packed(), truth.lens.packed(), atol=tolerance)
        assert_allclose(camera.left_from_camera, truth.left_from_camera, atol=tolerance)


def test_our_file_keeps_every_bit(tmp_path):
    write_rig(FULL, tmp_path / "rig.yaml")
    for back in read_rig(tmp_path / "rig.yaml"), rig_from_dict(json.loads(json.dumps(rig_to_dict(FULL)))):
        assert rig_to_dict(back) == rig_to_dict(FULL)
        assert back.cameras[1].lens == RIGHT and (back.imu.imu_from_left == IMU.imu_from_left).all()
    assert [file.name for file in tmp_path.iterdir()] == ["rig.yaml"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(encoding, newline, tmp_path):
    text = f"```yaml\n%YAML:1.0\n# caméra\n\n{yaml.safe_dump(rig_to_dict(FULL))}```\n"
    (tmp_path / "RIG.YAML").write_bytes(text.replace("\n", newline).encode(encoding))
    assert rig_to_dict(read_rig(tmp_path / "RIG.YAML")) == rig_to_dict(FULL)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("edgevo_rig: 1", "edgevo_rig: 2", "upgrade edgevo"),
        ("gyro_noise", "gyro_nose", "did you mean gyro_noise"),
        ("fx: 480.0", "fx: 480,0", r"cameras\[0\].fx holds '480,0'"),
        ("fx: 480.0", "fx: .nan", "finite"),
        ("fx: 480.0", "fx: 480.0\n  fx: 300", "twice"),
        ("fx: 480.0", "fx: [", "line"),
        ("  fx: 480.0\n", "", "fx is missing"),
        ("width: 640", "width: 64000", "8192"),
    ],
)
def test_a_wrong_file_is_named_with_the_cause(old, new, said, tmp_path):
    with pytest.raises(InputError, match=f"rig.yaml.*{said}"):
        read_rig(saved(tmp_path / "rig.yaml", yaml.safe_dump(rig_to_dict(FULL)).replace(old, new)))


@pytest.mark.parametrize(
    "text", ["", "hello", "a: 1", "[" * 5000, "<a><b></a>", "\x89PNG\0\0a", "#" * (3 << 20)], ids=len
)
def test_what_is_no_calibration_is_refused(text, tmp_path):
    with pytest.raises(InputError, match=r"some\.file"):
        read_rig(saved(tmp_path / "some.file", text))


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
def test_what_opencv_writes(suffix, tmp_path):
    matrix, distortion = MATRICES[0], np.array([[*LEFT.distortion, 0.0]]).T
    mono = by_opencv(tmp_path / f"a.{suffix}", camera_matrix=matrix, distortion_coefficients=distortion)
    assert_same_cameras(read_rig(mono, (640, 480)), Rig(PAIR.cameras[:1]))
    with pytest.raises(InputError, match="image size"):
        read_rig(mono)
    right = np.array([[*RIGHT.distortion, *[0.0] * 10]])
    pair = by_opencv(tmp_path / f"intrinsics.{suffix}", M1=matrix, D1=distortion, M2=MATRICES[2], D2=right)
    by_opencv(tmp_path / f"extrinsics.{suffix}", R=ROTATION, T=TRANSLATION)
    assert_same_cameras(read_rig(pair, (640, 480)), PAIR)
    by_opencv(tmp_path / f"extrinsics.{suffix}", R=ROTATION, T=TRANSLATION * 1000)
    with pytest.raises(InputError, match="millimetres"):
        read_rig(pair, (640, 480))


def test_four_coefficients_need_their_model(tmp_path):
    with pytest.raises(InputError, match="fisheye's or a pinhole's"):
        read_rig(by_opencv(tmp_path / "a.yml", K=MATRICES[0], D=MATRICES[1]), (640, 480))
    fisheye = by_opencv(tmp_path / "a.yml", K=MATRICES[0], D=MATRICES[1], fisheye_model=1)
    assert read_rig(fisheye, (640, 480)).cameras[0].lens.model == "equidistant"


def test_a_ros_pair_is_unrectified(tmp_path):
    r1, r2, p1, p2, *_ = cv2.stereoRectify(*MATRICES, (640, 480), ROTATION, TRANSLATION)
    keys = ("camera_matrix", "distortion_coefficients", "rectification_matrix", "projection_matrix")
    for side, matrices in (("left", (*MATRICES[:2], r1, p1)), ("right", (*MATRICES[2:], r2, p2))):
        info = {key: {"data": matrix.ravel().tolist()} for key, matrix in zip(keys, matrices, strict=True)}
        saved(
            tmp_path / f"{side}.yaml", info | {"image_width": 640, "image_height": 480, "distortion_model": "plumb_bob"}
        )
    assert_same_cameras(read_rig(tmp_path / "left.yaml"), PAIR)


def kalibr_camera(lens, **more):
    entries = {"intrinsics": [lens.fx, lens.fy, lens.cx, lens.cy], "distortion_coeffs": list(lens.distortion)}
    return {"camera_model": "pinhole", "distortion_model": "radtan", "resolution": [640, 480], **entries, **more}


def test_kalibr_with_its_imu_file(tmp_path):
    chain = {
        "cam0": kalibr_camera(LEFT, T_cam_imu=np.linalg.inv(IMU.imu_from_left).tolist(), timeshift_cam_imu=-0.004),
        "cam1": kalibr_camera(RIGHT, T_cn_cnm1=RIGHT_FROM_LEFT.tolist()),
    }
    noise = saved(tmp_path / "run-imu.yaml", {"imu0": {"gyroscope_noise_density": 7e-4}})
    rig = read_rig(saved(tmp_path / "run-camchain-imucam.yaml", chain))
    assert_same_cameras(rig, PAIR)
    assert_allclose(rig.imu.imu_from_left, IMU.imu_from_left, atol=1e-12)
    assert (rig.imu.gyro_noise, rig.imu.time_offset_s) == (7e-4, -0.004)
    with pytest.raises(InputError, match="only an IMU"):
        read_rig(noise)


def test_kalibrs_unified_model_projects_as_its_formula(tmp_path):
    camera = kalibr_camera(LEFT, camera_model="omni", intrinsics=[1.3, 700, 710, 320, 240], distortion_coeffs=[])
    lens, point = read_rig(saved(tmp_path / "c.yaml", {"cam0": camera})).cameras[0].lens, np.array([0.5, -0.3, 0.4])
    assert_allclose(lens.project([point])[0], point[:2] / (0.4 + 1.3 * np.linalg.norm(point)) * (700, 710) + (320, 240))


def test_basalt(tmp_path):
    numbers = [*IMU.imu_from_left[:3, 3], *Rotation.from_matrix(IMU.imu_from_left[:3, :3]).as_quat()]
    lens = {"camera_type": "ds", "intrinsics": {"fx": 300, "fy": 301, "cx": 320, "cy": 240, "xi": -0.2, "alpha": 0.6}}
    poses = [dict(zip(("px", "py", "pz", "qx", "qy", "qz", "qw"), numbers, strict=True))]
    text = json.dumps({"value0": {"T_imu_cam": poses, "intrinsics": [lens], "resolution": [[640, 480]]}})
    rig = read_rig(saved(tmp_path / "c.json", text))
    assert rig.cameras[0].lens == Lens("double_sphere", 640, 480, 300, 301, 320, 240, (-0.2, 0.6))
    assert_allclose(rig.imu.imu_from_left, IMU.imu_from_left, atol=1e-12)


def test_orbslam_rgbd_is_not_taken_for_stereo(tmp_path):
    text = "%YAML:1.0\nCamera.fx: 500\nCamera.fy: 500\nCamera.cx: 320\nCamera.cy: 240\nCamera.bf: 40\n"
    assert read_rig(saved(tmp_path / "a.yaml", text), (640, 480)).cameras[1].left_from_camera[0, 3] == 0.08
    rig = read_rig(saved(tmp_path / "a.yaml", text + "DepthMapFactor: 5208.0\n"), (640, 480))
    assert (rig.mode, rig.depth_scale) == ("rgbd", 5208)


def test_real_files_of_one_rig_agree(shared):
    euroc = read_rig(shared / "recordings/euroc_mh01_stereo200/mav0/cam0/sensor.yaml")
    rigs = {
        file.stem: read_rig(file)
        for file in (shared / "calibrations").glob("*_*")
        if "_imu." not in file.name and "_imu_" not in file.name
    }
    for name in ("openvins_euroc_imucam_chain", "orbslam2_euroc_stereo", "orbslam3_euroc_stereo"):
        assert_same_cameras(rigs[name], euroc, 1e-4)
    for name in ("openvins_euroc_imucam_chain", "orbslam3_euroc_mono_inertial", "basalt_euroc_ds"):
        assert_allclose(rigs[name].imu.imu_from_left, euroc.imu.imu_from_left, atol=0.006)
    assert rigs["openvins_euroc_imucam_chain"].imu.gyro_walk == euroc.imu.gyro_walk == 1.9393e-05
    kalibr, basalt, pixels = rigs["kalibr_tumvi_camchain-imucam"], rigs["basalt_tumvi_eucm"], [[40, 256], [400, 100]]
    assert_allclose(kalibr.cameras[1].left_from_camera, basalt.cameras[1].left_from_camera, atol=0.002)
    assert_allclose(kalibr.cameras[0].lens.unproject(pixels), basalt.cameras[0].lens.unproject(pixels), atol=0.003)
    assert kalibr.imu.accel_noise == 0.0028
    assert rigs["orbslam2_kitti00_stereo"].cameras[1].left_from_camera[0, 3] == pytest.approx(0.5372, abs=1e-4)
    assert rigs["opencv_tutorial_out_camera_data"].cameras[0].lens.cx == 319.5


def test_a_size_that_its_numbers_belie_is_doubted(shared, caplog):
    read_rig(shared / "calibrations/ros_picamera_v2_410x308.yaml")
    assert not caplog.text
    read_rig(shared / "calibrations/ros_picamera_v2_1640x1232.yaml")
    assert "check that it was made at this size" in caplog.text


def test_a_rescaled_lens_follows_a_resized_image():
    image = np.zeros((480, 640), np.float32)
    image[100:104, 500:504] = 1
    moments = cv2.moments(cv2.resize(image, (320, 240), interpolation=cv2.INTER_AREA))
    pixel = rescaled(LEFT, 320, 240).project(LEFT.unproject([[501.5, 101.5]]))[0]
    assert_allclose(pixel, np.array([moments["m10"], moments["m01"]]) / moments["m00"], atol=1e-5)


@pytest.mark.parametrize(("size", "said"), [((640, 360), "another shape"), ((632, 474), "a crop")])
def test_an_unsound_rescaling_is_refused(size, said):
    with pytest.raises(InputError, match=said):
        rescaled(LEFT, *size)
