"""Images in, MAVLink out, with the real odometry between."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import edgevo
from edgevo.cli.main import main
from edgevo.sim import simulate
from tests.autopilot.flight import body_from_camera, twist
from tests.autopilot.stand_in import StandIn

NED_FROM_WORLD = np.diag([1.0, -1, -1, 1])


def fly_simulation(bench, run):
    """Every frame of the run as a live camera's. Returns the fixes."""
    odometry, frames = edgevo.Odometry(bench.link.rig), iter(run)

    def track(time_ns):
        return odometry.track(bench.link.attach(replace(next(frames), time_ns=time_ns)))

    for _ in range(10):  # the autopilot was up first
        bench.idle()
    bench.track = track
    return bench.fly(run.frame_count / 20)


def make_flight(make_bench, run, mounting, **options):
    def ned_from_body(t):
        return NED_FROM_WORLD @ run.path.poses(t - 0.52)[0] @ np.linalg.inv(body_from_camera(mounting))

    return make_bench(motion=ned_from_body, mounting=mounting, **options)


@pytest.mark.parametrize(("wire", "mounting"), [("pty", "forward"), ("udpout", "tilted to the right")])
def test_stereo_images_become_the_bodys_pose(make_bench, wire, mounting):
    run = simulate("room", "stereo", seconds=2)
    bench = make_flight(make_bench, run, mounting, wire=wire).connect(run.rig)
    bench.autopilot.has_position = True
    fixes = fly_simulation(bench, run)
    assert len(fixes) >= 38
    assert (np.max([bench.errors(fix) for fix in fixes], axis=0) < (0.06, 0.02)).all()
    truth = [twist(bench.autopilot.ned_from_body, bench.seconds(fix.time_us * 1000))[0] for fix in fixes]
    assert np.linalg.norm(np.subtract([fix.velocity for fix in fixes], truth), axis=1).max() < 0.3


def test_one_camera_and_the_links_imu_become_metric(make_bench):
    run = simulate("room", "mono", seconds=8)
    bench = make_flight(make_bench, run, "forward", wire="pty").connect(run.rig)
    fixes = fly_simulation(bench, run)
    assert not run.rig.has_scale and len(fixes) >= 60
    ours = np.array([fix.position for fix in fixes])
    truth = np.array([bench.autopilot.ned_from_body(bench.seconds(fix.time_us * 1000))[:3, 3] for fix in fixes])
    reach = np.linalg.norm(truth - truth[0], axis=1).max()
    assert reach > 1
    assert_allclose(ours - ours[0], truth - truth[0], atol=0.1 * reach)


def run_recording(make_wire, *arguments):
    autopilot = StandIn(make_wire("udpout"))
    with autopilot.running():
        status = main(["run", *map(str, arguments), "--mavlink", autopilot.wire.url])
    assert autopilot.faults == []
    return status, autopilot


def test_kitti_forward_is_plus_x(shared, make_wire):
    folder = shared / "recordings/kitti06_stereo51"
    status, autopilot = run_recording(make_wire, folder)
    truth = np.loadtxt(folder / "groundtruth.tum")[:, 1:4]
    assert status == 0 and len(autopilot.fixes) >= 45
    assert_allclose(autopilot.fixes[-1].position, (np.linalg.norm(truth[-1] - truth[0]), 0, 0), atol=3)
    assert min(fix.message.vx for fix in autopilot.fixes) > 5


def test_a_recording_with_no_scale_sends_no_pose_and_says_why(tmp_path, make_wire, capsys):
    assert main(["simulate", str(tmp_path / "room"), "--mode", "mono", "--seconds", "2"]) == 0
    _, autopilot = run_recording(make_wire, tmp_path / "room")
    assert autopilot.of_type("HEARTBEAT") and not autopilot.of_type("ODOMETRY")
    assert "scale unknown" in autopilot.of_type("STATUSTEXT")[-1].text
    assert "scale is unknown" in capsys.readouterr().err
