import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from edgevo import Camera, InputError, Lens, Odometry, OdometryConfig, Rig, State
from edgevo.report.metrics import ate
from edgevo.sim import simulate
from tests.oracles import pose

LENS = Lens("pinhole", 376, 240, 230, 230, 187.5, 119.5)


@functools.cache
def flight(mode, motion="cruise"):
    run = simulate("room", mode, motion=motion, seconds=2, rate_hz=10, lens=LENS)
    return run.rig, list(run), np.linalg.inv(run.truth.world_from_camera[0]) @ run.truth.world_from_camera


def track(rig, frames, method="2d3d", **settings):
    odometry = Odometry(rig, OdometryConfig(method=method, **settings))
    return [odometry.track(frame) for frame in frames]


@pytest.mark.parametrize("mode", ["stereo", "rgbd"])
@pytest.mark.parametrize("method, limit_m", [("2d2d", 0.1), ("2d3d", 0.03), ("3d3d", 0.1)])
def test_a_metric_run_is_right_and_knows_how_right(method, limit_m, mode):
    rig, frames, truth = flight(mode)
    estimates = track(rig, frames, method)
    assert all(each.state is State.TRACKING and each.metric and each.resets == 0 for each in estimates)
    poses = np.array([each.world_from_camera for each in estimates])
    assert ate(poses, truth).rms_m < limit_m
    turns = Rotation.from_matrix(truth[:, :3, :3] @ poses[:, :3, :3].transpose(0, 2, 1)).as_rotvec()
    errors = np.column_stack([truth[:, :3, 3] - poses[:, :3, 3], turns])
    squares = [error @ np.linalg.solve(each.covariance, error) for error, each in zip(errors, estimates, strict=True)]
    assert 0.15 < np.mean(squares) / 6 < 3
    assert np.trace(estimates[-1].covariance) >= np.trace(estimates[-1].local_covariance) > 0
    misses = np.array([each.velocity for each in estimates[1:]]) - np.diff(truth[:, :3, 3], axis=0) * 10
    assert np.median(np.linalg.norm(misses, axis=1)) < 5 * limit_m


@pytest.mark.parametrize("method", ["2d2d", "2d3d"])
def test_one_camera_starts_by_itself_and_keeps_its_scale(method):
    rig, frames, truth = flight("stereo")
    estimates = track(Rig(rig.cameras[:1]), [replace(frame, images=frame.images[:1]) for frame in frames], method)
    assert estimates[0].state is State.STARTING and not any(each.metric for each in estimates)
    assert ate([each.world_from_camera for each in estimates[4:]], truth[4:], scale=True).rms_m < 0.05


def test_one_camera_that_only_turns_gives_no_pose():
    rig, frames, _ = flight("mono", "rotate")
    assert {each.state for each in track(rig, frames, "2d2d")} == {State.STARTING}


@pytest.mark.parametrize("settings", [{"detector": "harris"}, {"detector": "blob"}, {"pnp": "epnp"}], ids=str)
def test_the_config_chooses_the_parts(settings):
    rig, frames, truth = flight("stereo")
    usual, again, chosen = (track(rig, frames[:5], **each)[-1].world_from_camera for each in ({}, {}, settings))
    assert np.array_equal(usual, again) and not np.array_equal(usual, chosen)
    np.testing.assert_allclose(chosen, truth[4], atol=0.05)


def test_no_track_lies_under_the_mask():
    rig, frames, _ = flight("stereo")
    odometry = Odometry(rig, OdometryConfig(method="2d3d", mask=((0.3, 0, 0.6, 1),)))
    for frame in frames[:6]:
        odometry.track(frame)
        shares = odometry.tracked_pixels()[:, 0] / LENS.width
        assert len(shares) > 40 and not ((shares > 0.3) & (shares < 0.6)).any()


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("length, resets", [(1, 0), (8, 1)])
def test_a_fault_gives_no_pose_and_a_long_one_a_reset(length, resets, frozen):
    rig, frames, _ = flight("stereo")
    images = frames[4].images if frozen else (np.zeros_like(frames[0].images[0]),) * 2
    spoiled = [replace(frame, images=images) if 5 <= i < 5 + length else frame for i, frame in enumerate(frames)]
    estimates = track(rig, spoiled)
    assert all(each.state is State.LOST and each.reason for each in estimates[5 : 5 + length])
    assert estimates[-1].state is State.TRACKING and (frozen or estimates[-1].resets == resets)


def test_a_stereo_pair_that_has_moved_is_named():
    rig, frames, _ = flight("stereo")
    left, right = rig.cameras
    bent = Rig((left, replace(right, left_from_camera=right.left_from_camera @ pose(rotation_vector=(0.03, 0, 0)))))
    for estimate in track(bent, frames[:2]) + track(rig, [replace(frames[0], images=frames[0].images[::-1])]):
        assert estimate.world_from_camera is None and "calibrate again" in estimate.reason


def test_a_missing_depth_image_is_named():
    rig, frames, _ = flight("rgbd")
    (estimate,) = track(rig, [replace(frames[0], depth=None)], "3d3d")
    assert estimate.world_from_camera is None and "depth" in estimate.reason


def test_what_a_method_cannot_do_is_refused():
    mono = Rig((Camera(LENS),))
    rig = flight("stereo")[0]
    for arguments, message in [
        ((mono, [], "3d3d"), "needs stereo or depth"),
        ((replace(mono, camera_height_m=1.0), [], "2d2d"), "cannot give metres"),
        ((Rig((rig.cameras[0], replace(rig.cameras[1], lens=replace(LENS, width=300)))), []), "one size"),
    ]:
        with pytest.raises(InputError, match=message):
            track(*arguments)
    with pytest.raises(InputError, match="no loops"):
        track(rig, [], loops=True)
