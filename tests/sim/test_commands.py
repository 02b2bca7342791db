import re
import sys

import numpy as np
import pytest
from evo.tools import file_interface
from numpy.testing import assert_allclose, assert_array_equal

from edgevo import Camera, Lens, Rig, open_source
from edgevo.calibration.rig_file import read_rig, rig_to_dict, write_rig
from edgevo.cli.main import main
from edgevo.sim import ImuModel, simulate
from edgevo.sim.imu import IMU_FAULTS
from edgevo.sim.recording import write_recording


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--imu", {"imu": True}),
        ("--scene steps --mode rgbd --rangefinder", {"scene": "steps", "mode": "rgbd", "rangefinder": True}),
        (
            "--scene street --mode mono --wheels --seed 2",
            {"scene": "street", "mode": "mono", "wheels": True, "seed": 2},
        ),
    ],
)
def test_a_written_run_reads_back_the_same(tmp_path, flags, options):
    assert main(["simulate", str(tmp_path / "run"), "--seconds", "0.4", *flags.split()]) == 0
    run, source = simulate(seconds=0.4, **options), open_source(tmp_path / "run")
    assert rig_to_dict(source.rig) == rig_to_dict(run.rig)
    for made, read in zip(run, source, strict=True):
        assert made.time_ns == read.time_ns
        assert_array_equal(made.images, read.images)
        assert_array_equal(made.depth, read.depth)
        for kind in ("imu", "ranges", "wheel_speeds"):
            np.testing.assert_equal(
                *(samples and vars(samples) for samples in (getattr(made, kind), getattr(read, kind)))
            )
    truth = file_interface.read_tum_trajectory_file(tmp_path / "run/groundtruth.tum")
    assert_allclose(truth.poses_se3, run.truth.world_from_camera, atol=1e-8)
    assert_allclose(truth.timestamps, run.truth.times_ns / 1e9, rtol=0, atol=1e-6)


def test_the_euroc_files_stand_alone(tmp_path):
    run = simulate(seconds=0.1, imu=True, rate_hz=200)
    write_recording(run, run, tmp_path)
    rig = read_rig(tmp_path / "mav0")
    assert [camera.lens for camera in rig.cameras] == [camera.lens for camera in run.rig.cameras]
    assert_allclose(rig.cameras[1].left_from_camera, run.rig.cameras[1].left_from_camera, atol=1e-12)
    table = tmp_path / "mav0/state_groundtruth_estimate0/data.csv"
    world_from_imu = np.array(file_interface.read_euroc_csv_trajectory(table).poses_se3)
    assert_allclose(world_from_imu @ rig.imu.imu_from_left, run.truth.world_from_camera, atol=1e-9)
    velocity = np.gradient(world_from_imu[:, :3, 3], 0.005, axis=0, edge_order=2)
    assert_allclose(np.loadtxt(table, delimiter=",")[:, 8:11], velocity, atol=1e-4)


@pytest.mark.parametrize("fault", IMU_FAULTS)
def test_a_recording_with_an_imu_fault_can_be_opened(tmp_path, fault):
    write_rig(Rig((Camera(Lens("extended_unified", 80, 64, 40, 40, 40, 32, (0.6, 1.1))),)), tmp_path / "own.yaml")
    flags = ["--calib", str(tmp_path / "own.yaml"), "--imu-fault", fault, "--seconds", "6", "--rate", "2"]
    assert main(["simulate", str(tmp_path / "run"), *flags]) == 0
    frames = list(open_source(tmp_path / "run"))
    assert len(frames) == 12 and frames[0].images[0].shape == (64, 80) and len(frames[2].imu.times_ns) > 10
    assert read_rig(tmp_path / "run/mav0").cameras[0].lens == read_rig(tmp_path / "own.yaml").cameras[0].lens


def test_an_autopilots_repeated_stamps_are_written(tmp_path):
    run = simulate(seconds=2, rate_hz=1, imu=ImuModel(repeat_share=0.1))
    write_recording(run, run, tmp_path)
    made, read = (np.concatenate([frame.imu.times_ns for frame in frames]) for frames in (run, open_source(tmp_path)))
    assert (np.diff(read) == 0).any()
    assert_array_equal(made[: len(read)], read)


@pytest.mark.parametrize("target", [".", "notes.txt", "notes.txt/run"])
def test_nothing_is_overwritten(tmp_path, capsys, target):
    (tmp_path / "notes.txt").write_text("mine")
    assert main(["simulate", str(tmp_path / target), "--seconds", "0.1"]) == 2
    assert "notes.txt" in capsys.readouterr().err or target == "."
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("notes.txt", "mine")]


@pytest.mark.parametrize("flags", ["--seconds -1", "--seconds nan", "--length 50", "--readout 25", "--exposure 5"])
def test_bad_numbers_are_refused_before_anything_is_written(tmp_path, capsys, flags):
    assert main(["simulate", str(tmp_path / "run"), *flags.split()]) == 2
    assert capsys.readouterr().err.startswith("edgevo: error:") and not any(tmp_path.iterdir())


def test_an_interrupted_run_leaves_no_half_recording(tmp_path):
    run = simulate(seconds=1)

    def interrupted():
        yield run.frame(0)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_recording(run, interrupted(), tmp_path)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(("mode", "terminal"), [("stereo", True), ("mono", False)])
def test_the_demo_reports_error_and_speed(capsys, monkeypatch, mode, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert main(["demo", "--seconds", "2", "--mode", mode]) == 0
    out, err = capsys.readouterr()
    assert 0 < float(re.search(r"error +([\d.]+) m RMS", out)[1]) < 0.02
    assert "of 40 frames" in out and "ms a frame" in out
    assert ("fitting the scale" in out) == (mode == "mono")
    assert ("0/40" in err) == terminal


def test_a_demo_without_poses_fails_and_says_why(capsys):
    assert main(["demo", "--seconds", "0.5", "--mode", "mono", "--motion", "parked"]) == 1
    assert "too few poses" in capsys.readouterr().err
