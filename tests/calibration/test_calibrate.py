import itertools

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from edgevo import Camera, Rig
from edgevo.calibration.chessboard.board import Board, turned_like
from edgevo.calibration.chessboard.solve import PoorCalibration, calibrate
from edgevo.calibration.chessboard.views import MAX_VIEWS, Views
from edgevo.calibration.rig_file import read_capture, read_rig
from edgevo.cli.main import main
from tests.calibration import boards
from tests.calibration.boards import FISHEYE, FLAGS, PAIR, camera_matrix
from tests.sources.standins import install_v4l2

MONO = Rig((Camera(boards.LEFT),))
BOARD = Board(boards.COLUMNS, boards.ROWS, boards.SQUARE_M)


def calibrated(source, tmp_path, *flags):
    assert main(["calibrate", str(source), "--out", str(tmp_path / "out.yaml"), *flags]) == 0
    return read_rig(tmp_path / "out.yaml")


def assert_recovers(found, true):
    for camera, truth in zip(found.cameras, true.cameras, strict=True):
        assert camera.lens.model == truth.lens.model
        assert_allclose(camera_matrix(camera.lens), camera_matrix(truth.lens), rtol=0.005)
        difference = np.linalg.inv(truth.left_from_camera) @ camera.left_from_camera
        assert np.linalg.norm(difference[:3, 3]) <= 0.005 * np.linalg.norm(truth.left_from_camera[:3, 3])
        assert Rotation.from_matrix(difference[:3, :3]).magnitude() < 0.002


def collected(photos):
    views = Views(BOARD, (640, 480))
    for view in map(BOARD.find, photos):
        if view is not None:
            views.add(view)
    return views


@pytest.fixture(scope="module")
def mono_photos():
    return boards.photos(MONO)


@pytest.mark.parametrize("rig", [FISHEYE, PAIR], ids=["fisheye", "stereo"])
def test_recovers_a_simulated_rig_within_half_a_percent(rig, tmp_path):
    assert_recovers(calibrated(boards.save(boards.photos(rig), tmp_path / "photos"), tmp_path, *FLAGS), rig)


def test_calibrates_from_a_side_by_side_video(tmp_path):
    writer = cv2.VideoWriter(str(tmp_path / "v.avi"), cv2.VideoWriter_fourcc(*"MJPG"), 10, (1280, 480), False)
    for images in boards.photos(PAIR):
        writer.write(np.hstack(images))
    writer.release()
    assert_recovers(calibrated(tmp_path / "v.avi", tmp_path, *FLAGS, "--side-by-side"), PAIR)


def test_a_live_camera_is_watched_until_nothing_is_missing(mono_photos, tmp_path, monkeypatch, capsys):
    looks, find = [], Board.find
    monkeypatch.setattr(Board, "find", lambda board, images: looks.append(1) or find(board, images))
    install_v4l2(monkeypatch, lambda _: mono_photos[len(looks) // 4 % len(mono_photos)][0])
    assert_recovers(calibrated("/dev/video0", tmp_path, *FLAGS, "--seconds", "120"), MONO)
    said = capsys.readouterr().out
    assert "view 1; still missing: 19 more views; the board at the" in said and "still missing: nothing" in said
    assert read_capture(tmp_path / "out.yaml")["upside_down"] == "false"


def opencv_corners(folder):
    """By OpenCV's own recipe, apart from ours."""
    corners = []
    for file in sorted(folder.iterdir()):
        image = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)
        found = cv2.findChessboardCorners(image, (4, 6))[1].reshape(-1, 1, 2)
        corners.append(cv2.cornerSubPix(image, found, (5, 5), (-1, -1), (3, 30, 1e-3)))
    return [Board(4, 6, 0.03).points.astype(np.float32)] * len(corners), corners


def test_real_photos_agree_with_opencv(shared, tmp_path):
    lens = calibrated(shared / "chessboards/mono", tmp_path, "--board", "4x6").cameras[0].lens
    points, corners = opencv_corners(shared / "chessboards/mono/images")
    matrix = cv2.calibrateCamera(points, corners, (640, 480), None, None, flags=cv2.CALIB_FIX_K3)[1]
    assert_allclose(camera_matrix(lens), matrix, rtol=0.005)


def test_real_pairs_agree_with_opencv(shared, tmp_path):
    rig = calibrated(shared / "chessboards/stereo", tmp_path, "--board", "4x6", "--square", "0.03")
    (points, left), (_, right) = (opencv_corners(shared / "chessboards/stereo" / side) for side in ("left", "right"))
    _, k1, _, k2, _, _, translation, *_ = cv2.stereoCalibrate(
        points, left, right, None, None, None, None, (640, 480), flags=cv2.CALIB_FIX_K3, criteria=(3, 100, 1e-9)
    )
    assert_allclose([camera_matrix(camera.lens) for camera in rig.cameras], [k1, k2], rtol=0.005)
    assert_allclose(np.linalg.inv(rig.cameras[1].left_from_camera)[:3, 3], translation.ravel(), atol=0.005 * 0.12)


def test_real_fisheye_photos_agree_with_opencv(shared, tmp_path):
    lens = calibrated(shared / "chessboards/fisheye", tmp_path, "--board", "4x6").cameras[0].lens
    points, corners = opencv_corners(shared / "chessboards/fisheye/images")
    # OpenCV's model ends at 90 degrees from the axis, and this lens sees further.
    corners = [
        c.reshape(1, -1, 2).astype(float) for c in corners if np.linalg.norm(c - (320, 320), axis=-1).max() < 270
    ]
    names = ("CALIB_USE_INTRINSIC_GUESS", "CALIB_RECOMPUTE_EXTRINSIC", "CALIB_FIX_SKEW")
    flags = sum(getattr(cv2.fisheye if hasattr(cv2.fisheye, name) else cv2, name) for name in names)
    guess, points = (
        np.array([[200.0, 0, 320], [0, 200, 320], [0, 0, 1]]),
        [points[0][None].astype(float)] * len(corners),
    )
    matrix = cv2.fisheye.calibrate(points, corners, (640, 720), guess, np.zeros(4), flags=flags)[1]
    assert lens.model == "equidistant"
    assert_allclose(camera_matrix(lens), matrix, rtol=0.005)


@pytest.mark.parametrize(
    ("how", "reason"),
    [({"count": 5}, "it takes 8"), ({"tilt": 0, "count": 12}, "uncertain"), ({"spread": 0, "count": 14}, "enough of")],
)
def test_poor_views_are_refused(how, reason, tmp_path, capsys):
    folder = boards.save(boards.photos(MONO, **how), tmp_path / "photos")
    assert main(["calibrate", str(folder), *FLAGS, "--out", str(tmp_path / "out.yaml")]) == 1
    said = capsys.readouterr().err
    assert reason in said and "Still missing" in said
    assert not (tmp_path / "out.yaml").exists()


def test_pairs_that_do_not_belong_together_are_refused():
    photos = boards.photos(PAIR, 14, spread=0.4)
    with pytest.raises(PoorCalibration, match="belong together"):
        calibrate(collected((one[0], other[1]) for one, other in itertools.pairwise(photos)))


def test_a_bent_view_is_left_out(mono_photos):
    views = collected(mono_photos)
    bent = views.spread()[4] + 30
    bent[0, :, 0] += 4 * np.sin(bent[0, :, 1] / 25)
    assert views.add(bent)
    result = calibrate(views)
    assert result.views_dropped == 1
    assert_recovers(result.rig, MONO)


def test_names_the_missing_tilts_and_parts():
    nearer_on_the_right = boards.pose((0, 0.5, 0), (-0.12, 0, 0.55))
    wanted = collected([boards.photo(MONO, nearer_on_the_right, np.random.default_rng(0))]).missing()
    assert "top right" in wanted[1] and " left," not in wanted[1].replace("top left", "").replace("bottom left", "")
    assert wanted[2] == "the board tilted, its left, bottom, top side nearer"


def test_repeats_are_ignored_and_many_views_are_thinned():
    views, view = Views(BOARD, (640, 480)), BOARD.points[None, :, :2] * 500
    assert views.add(view) and not views.add(view + 1) and not views.add(view[:, ::-1])
    for shift in np.ndindex(9, 9):
        views.add(view + np.multiply(shift, 40))
    assert (len(views), len(views.spread())) == (81, MAX_VIEWS)


def test_a_square_board_is_matched_after_any_turn():
    grid = Board(4, 4).points[:, :2].reshape(4, 4, 2)
    for turns in range(4):
        assert_allclose(turned_like(np.rot90(grid + 7, turns), grid), grid + 7)


@pytest.mark.parametrize(
    ("flags", "status", "said"),
    [
        (["--board", "nine"], 2, "such as 9x6"),
        (["--board", "7x5"], 2, "--square"),
        (["--board", "7x5", "--square", "25"], 2, "give metres"),
        (["--board", "8x6", "--square", "0.03"], 1, "one fewer than the squares"),
        ([*FLAGS, "--out", "kept.yaml"], 2, "--force"),
        ([*FLAGS, "--out", "nowhere/out.yaml"], 2, "does not exist"),
        ([*FLAGS, "--out", "kept.yaml/out.yaml"], 2, "does not exist"),
        ([*FLAGS, "--seconds", "nan"], 2, "--seconds"),
    ],
)
def test_mistakes_are_named(flags, status, said, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(boards.save(boards.photos(PAIR, 1), tmp_path))
    (tmp_path / "kept.yaml").write_text("mine")
    assert main(["calibrate", ".", *flags]) == status
    assert said in capsys.readouterr().err
    assert (tmp_path / "kept.yaml").read_text() == "mine"
