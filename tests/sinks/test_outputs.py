import dataclasses
import json
import os
import socket
import threading

import numpy as np
import pytest
from evo.tools.file_interface import read_tum_trajectory_file
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from edgevo import EdgevoError
from edgevo.config.run import Address
from edgevo.sinks import background
from edgevo.sinks.point_map import MAX_PATH_POSES, PublishedPath, write_map
from edgevo.sinks.pose import position_and_quaternion
from edgevo.sinks.trajectory import OWN_ROW, TrajectoryFile, tum_row
from edgevo.sinks.udp import UdpFeed, datagram
from tests.logs import estimate_at, eventually, lost_at


def test_quaternions_agree_with_scipy():
    half_turns = Rotation.from_rotvec(np.pi * np.vstack([np.eye(3), [[0.6, 0.8, 0]]]))
    for rotation in Rotation.concatenate([Rotation.random(300, random_state=0), half_turns, Rotation.identity(1)]):
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = rotation.as_matrix(), (1, 2, 3)
        *position, qx, qy, qz, qw = position_and_quaternion(pose)
        assert position == [1, 2, 3] and qw >= 0
        assert_allclose(abs(rotation.as_quat() @ (qx, qy, qz, qw)), 1, atol=1e-12)


def test_evo_reads_the_trajectory_and_rows_arrive_before_the_end(tmp_path):
    trajectory = TrajectoryFile(path := tmp_path / "out.tum", patient=True)
    for estimate in (estimate_at(0), lost_at(1), estimate_at(2)):
        trajectory.publish(estimate)
    eventually(lambda: path.exists() and path.read_text().count("\n") == 2)
    trajectory.close()
    expected = [estimate_at(index).world_from_camera for index in (0, 2)]
    assert_allclose(read_tum_trajectory_file(path).poses_se3, expected, atol=1e-8)
    assert path.read_text().startswith("1700000000.123456789 ")
    assert OWN_ROW.match(path.read_bytes())


def test_a_negative_time_keeps_its_value():
    assert tum_row(-250_000_000, np.eye(4)).startswith(b"-0.250000000 ")


def test_a_run_without_a_pose_leaves_the_older_file(tmp_path):
    (path := tmp_path / "out.tum").write_text("older")
    trajectory = TrajectoryFile(path, patient=True)
    trajectory.publish(lost_at(0))
    trajectory.close()
    assert path.read_text() == "older"


@pytest.mark.parametrize("kind", ["file", "link", "pipe"])
def test_the_corrected_trajectory_replaces_the_published_one(tmp_path, kind):
    path, received = tmp_path / "out.tum", []
    reader = threading.Thread(target=lambda: received.append(path.read_bytes()))
    if kind == "link":
        path.symlink_to(tmp_path / "elsewhere.tum")
    if kind == "pipe":
        os.mkfifo(path)
        reader.start()
    trajectory = TrajectoryFile(path, patient=True, will_be_corrected=True)
    trajectory.publish(estimate_at(0))
    trajectory.correct([(5, np.eye(4))])
    trajectory.close()
    if kind != "pipe":
        reader.start()
    reader.join()
    assert received == [tum_row(5, np.eye(4))]
    assert (path.is_symlink(), path.is_fifo()) == (kind == "link", kind == "pipe")


def test_a_trajectory_that_cannot_be_written_fails_only_at_the_end(tmp_path, caplog):
    trajectory = TrajectoryFile(tmp_path / "gone" / "out.tum", patient=True)
    trajectory.publish(estimate_at(0))
    eventually(lambda: "tracking goes on" in caplog.text)
    trajectory.publish(estimate_at(1))
    with pytest.raises(EdgevoError, match="lacks some poses"):
        trajectory.close()


def test_a_patient_caller_loses_nothing_to_a_slow_writer():
    written = []
    queue = background.Background(written.append, lambda: None, lambda: None, pytest.fail, 5, patient=True)
    for item in range(2000):
        queue.put(item, 1)
    assert queue.close()
    assert (written, queue.dropped) == (list(range(2000)), 0)


@pytest.mark.parametrize("patient", [False, True])
def test_a_stalled_writer_holds_up_nobody(monkeypatch, patient):
    monkeypatch.setattr(background, "STALL_S", 0.05)
    release = threading.Event()
    queue = background.Background(lambda _: release.wait(), lambda: None, lambda: None, pytest.fail, 10, patient)
    for item in range(100_000):
        queue.put(item, 1)
    assert queue.dropped == 100_000 - 10
    assert not queue.close()
    release.set()


def test_datagrams_carry_the_pose_and_say_when_there_is_none():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(30)
        feed = UdpFeed(Address("localhost", receiver.getsockname()[1]))
        feed.publish(sent := estimate_at(70))
        feed.publish(lost_at(71))
        feed.close()
        tracked, lost = (json.loads(receiver.recv(2000)) for _ in range(2))
    assert (tracked["version"], tracked["sequence"], tracked["time_ns"]) == (1, 0, sent.time_ns)
    assert_allclose(tracked["position"], sent.world_from_camera[:3, 3], atol=1e-9)
    assert_allclose(Rotation.from_quat(tracked["orientation"]).as_matrix(), sent.world_from_camera[:3, :3], atol=1e-8)
    assert_allclose(tracked["velocity"], sent.velocity, rtol=1e-6)
    assert_allclose(tracked["local_covariance"][6:11], sent.local_covariance[1, 1:], rtol=1e-6)
    assert (lost["sequence"], lost["state"], lost["reason"], lost["position"]) == (1, "lost", "too dark", None)
    assert lost.keys() == tracked.keys()


def test_a_datagram_fits_one_packet():
    estimate = estimate_at(70)
    estimate = dataclasses.replace(estimate, map_from_camera=estimate.world_from_camera, reason="x" * 200)
    assert len(datagram(estimate, 10**9)) <= 1452


def test_a_long_path_is_thinned_evenly():
    path, estimate = PublishedPath(), estimate_at(0)
    for index in range(3 * MAX_PATH_POSES):
        path.publish(dataclasses.replace(estimate, time_ns=index))
    assert [time_ns for time_ns, _ in path.poses] == list(range(0, 3 * MAX_PATH_POSES, 4))


def test_the_map_holds_the_points_the_path_and_the_keyframes(tmp_path):
    points = np.array([[1, 2, 3], [np.nan, 0, 0], [4, 5, 6]], float)
    poses = [(i, estimate_at(i).world_from_camera) for i in range(3)]
    write_map(path := tmp_path / "map.ply", points, poses, np.array([poses[0][1]]))
    header, body = path.read_bytes().split(b"end_header\n")
    assert b"element vertex 6\n" in header and b"element edge 2\n" in header
    vertices = np.frombuffer(body, "3<f4, 3u1", 6)
    assert_allclose(vertices["f0"][[0, 1, 2, 5]], [[1, 2, 3], [4, 5, 6], [2, 0, 1], [2, 0, 1]])
    assert vertices["f1"][:, 2].tolist() == [160, 160, 40, 40, 40, 230]
    assert np.frombuffer(body, "<i4", offset=90).tolist() == [2, 3, 3, 4]
