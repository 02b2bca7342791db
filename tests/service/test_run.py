"""`edgevo run` on a simulated recording, through the real odometry."""

import re
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest

import edgevo
from edgevo.cli.main import main
from edgevo.sinks.trajectory import tum_row
from edgevo.sources.log_reader import LogReader
from tests.autopilot.stand_in import StandIn


@pytest.fixture
def run(capsys):
    def run(*arguments):
        try:
            status = main(["run", *map(str, arguments)])
        except SystemExit as usage:
            status = usage.code
        return status, *capsys.readouterr()

    return run


def left_images(recording):
    return sorted(recording.glob("mav0/cam0/data/*"))


def test_the_trajectory_is_what_the_library_gives_and_near_the_truth(run, recording, flight):
    status, summary, _ = run(recording, "--trajectory", "out.tum", "--map", "map.ply")
    source = edgevo.open_source(recording)
    estimates = map(edgevo.Odometry(source.rig).track, source)
    assert status == 0
    assert Path("out.tum").read_bytes() == b"".join(tum_row(e.time_ns, e.world_from_camera) for e in estimates)
    truth = np.linalg.inv(flight.truth.world_from_camera[0]) @ flight.truth.world_from_camera
    assert np.abs(np.loadtxt("out.tum")[:, 1:4] - truth[:, :3, 3]).max() < 0.05 * flight.truth.length_m
    assert "40 (100%)" in summary and "ms a frame" in summary
    counts = dict(re.findall(rb"element (\w+) (\d+)", Path("map.ply").read_bytes()[:300]))
    assert int(counts[b"edge"]) == 39 and int(counts[b"vertex"]) > 40 + 50


def test_a_log_replays_to_the_same_bytes_with_the_settings_it_was_flown_with(run, recording):
    Path("flown.toml").write_text('[odometry]\npoints = 90\n[log]\nimages = "all"\n')
    Path("other.toml").write_text("[odometry]\npoints = 120\n")
    assert run(recording, "--config", "flown.toml", "--log", "logs", "--trajectory", "flown.tum")[0] == 0
    assert run("logs", "--log", "again", "--trajectory", "replayed.tum")[0] == 0
    assert run("logs", "--config", "other.toml", "--trajectory", "other.tum")[0] == 0
    assert Path("flown.tum").read_bytes() == Path("replayed.tum").read_bytes() != Path("other.tum").read_bytes()
    flown, replayed = (
        [
            message.data[:15] + message.data[23:]
            for message in LogReader(Path(folder)).messages()
            if message.topic == "/estimate"
        ]
        for folder in ("logs", "again")
    )  # all but the timing
    assert len(flown) == 40 and flown == replayed
    status, _, errors = run("logs", "--log", "logs")
    assert status == 2 and "being replayed" in errors


def test_with_loops_the_corrected_trajectory_is_written(run, recording, monkeypatch):
    monkeypatch.setattr(edgevo.Odometry, "corrected_trajectory", lambda _: [(7, np.eye(4))])
    assert run(recording, "--loops", "--trajectory", "out.tum")[0] == 0
    assert Path("out.tum").read_bytes() == tum_row(7, np.eye(4))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--calib missing.yaml", "missing.yaml"),
        ("--config missing.toml", "edgevo init"),
        ("--mode rgbd", "no depth images"),
        ("--imu", "no IMU"),
        ("--camera-height nan", "give metres"),
        ("--camera-height 165", "give metres"),
        pytest.param("--map " + "x" * 300, "too long", id="long name"),
        ("--udp 5005", "HOST:PORT"),
        ("--mavlink udp:14550", "udpout:HOST:PORT"),
        ("--preview 99999", "1 to 65535"),
        ("--map missing/map.ply", "does not exist"),
        ("--map .", "is a folder"),
        ("--map out.tum", "the same file"),
        ("--log new --map new", "both name"),
        ("--log out.tum/logs", "is a file"),
    ],
)
def test_a_bad_flag_gets_one_message_and_touches_nothing(run, recording, flags, message):
    Path("out.tum").write_text("older")
    status, summary, errors = run(recording, "--trajectory", "out.tum", *flags.split())
    assert (status, summary, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("out.tum", "older")]


def test_bad_sources_and_unknown_options(run, recording):
    Path("images").mkdir()
    for image in left_images(recording)[:3]:
        shutil.copy(image, "images")
    Path("small").mkdir()
    cv2.imwrite("small/0.png", np.zeros((100, 100), np.uint8))
    for arguments, message in (
        ([], "no source given"),
        (["missing"], "missing does not exist"),
        (["images"], "no calibration"),
        (["small", "--calib", recording / "rig.yaml"], "100x100"),
        ([recording, "--trajectroy", "out.tum"], "--trajectroy"),
    ):
        status, _, errors = run(*arguments)
        assert (status, errors.count("error:")) == (2, 1) and message in errors


def test_an_input_is_never_overwritten_but_an_earlier_output_is(run, own_recording):
    for name in ("groundtruth.tum", "rig.yaml", "mav0/cam0/data.csv"):
        content = (own_recording / name).read_bytes()
        assert run(own_recording, "--trajectory", own_recording / name)[0] == 2
        assert (own_recording / name).read_bytes() == content
    assert [run(own_recording, "--trajectory", own_recording / "out.tum")[0] for _ in range(2)] == [0, 0]


def test_a_calibration_above_the_source_is_not_overwritten(run, own_recording):
    content = (own_recording / "rig.yaml").read_bytes()
    assert run(own_recording / "mav0", "--trajectory", own_recording / "rig.yaml")[0] == 2
    assert (own_recording / "rig.yaml").read_bytes() == content


@pytest.mark.parametrize("flag", ["--trajectory", "--log"])
def test_a_link_to_itself_is_bad_input(run, recording, flag):
    Path("link").symlink_to("link")
    status, _, errors = run(recording, flag, "link")
    assert status == 2 and "link" in errors


def test_a_log_does_not_hide_the_recording(run, own_recording):
    assert run(own_recording, "--log", own_recording)[0] == 2
    assert run(own_recording, "--log", own_recording / "logs")[0] == 0


def test_a_method_that_ignores_the_imu_claims_nothing_about_it(run):
    assert main(["simulate", "inertial", "--imu", "--seconds", "0.2"]) == 0
    status, summary, _ = run("inertial", "--method", "2d3d")
    assert status == 0 and "camera-IMU" not in summary


def test_a_failed_write_names_its_file(run, recording):
    status, _, errors = run(recording, "--map", "/dev/full")
    assert status == 1 and "/dev/full: No space" in errors


def test_a_corrupt_image_is_skipped_with_a_warning(run, own_recording):
    (image := left_images(own_recording)[20]).write_bytes(image.read_bytes()[:2000])
    status, _, errors = run(own_recording, "--trajectory", "out.tum")
    assert (status, len(np.loadtxt("out.tum"))) == (0, 39)
    assert image.name in errors


def test_the_poses_so_far_outlive_an_image_of_the_wrong_size(run, own_recording):
    cv2.imwrite(str(left_images(own_recording)[20]), np.zeros((100, 100), np.uint8))
    status, summary, errors = run(own_recording, "--trajectory", "out.tum")
    assert (status, len(np.loadtxt("out.tum"))) == (2, 20)
    assert "100x100" in errors and "20 (100%)" in summary


def test_a_frame_that_crashes_the_odometry_is_in_the_log(run, recording, flight, monkeypatch):
    track, fatal_ns = edgevo.Odometry.track, flight.truth.times_ns[10]
    monkeypatch.setattr(edgevo.Odometry, "track", lambda self, f: 1 / 0 if f.time_ns == fatal_ns else track(self, f))
    with pytest.raises(ZeroDivisionError):
        run(recording, "--trajectory", "out.tum", "--log", "logs")
    assert (len(np.loadtxt("out.tum")), LogReader(Path("logs")).frame_count()) == (10, 11)


def test_a_run_without_a_pose_fails_and_says_why(run, own_recording):
    for image in own_recording.glob("mav0/cam?/data/*"):
        cv2.imwrite(str(image), np.zeros((240, 376), np.uint8))
    source = edgevo.open_source(own_recording)
    reason = list(map(edgevo.Odometry(source.rig).track, source))[-1].reason
    status, summary, errors = run(own_recording, "--trajectory", "out.tum")
    assert status == 1 and not Path("out.tum").exists()
    assert reason and reason in summary and f"no frame had a pose: {reason}" in errors


def test_a_real_recording_reaches_a_mavlink_client_and_a_file(run, shared, wire):
    autopilot = StandIn(wire)
    with autopilot.running():
        status, summary, _ = run(
            shared / "recordings/kitti06_stereo51", "--trajectory", "out.tum", "--mavlink", wire.url
        )
    assert (status, len(np.loadtxt("out.tum"))) == (0, 51)
    assert autopilot.of_type("ODOMETRY")[-1].x > 20 and "poses sent" in summary
