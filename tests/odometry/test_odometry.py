from dataclasses import replace

import numpy as np
import pytest

import edgevo
from edgevo import Camera, InputError, Lens, State
from edgevo.config.odometry import DETECTORS
from edgevo.sim import simulate
from tests.odometry.flights import error_m, posed_share, rendered, track
from tests.oracles import pose


@pytest.mark.parametrize(("mode", "imu"), [("stereo", 0), ("mono", 0), ("rgbd", 0), ("stereo", 1), ("rgbd", 1)])
def test_each_mode_follows_the_truth_and_says_what_its_world_is(mode, imu):
    run, frames = rendered(mode=mode, imu=bool(imu))
    estimates = track(run.rig, frames)
    last = estimates[-1]
    assert error_m(run, estimates) < 0.01 and posed_share(estimates) > 0.85
    assert (last.state, last.metric, last.level, last.resets) == (State.TRACKING, mode != "mono", bool(imu), 0)
    assert last.quality > 60 and not last.reason
    assert np.linalg.eigvalsh(last.covariance).min() > 0 and np.linalg.eigvalsh(last.local_covariance).min() > 0
    if last.metric:
        turn = run.truth.world_from_camera[-1, :3, :3] @ last.world_from_camera[:3, :3].T
        np.testing.assert_allclose(turn @ last.velocity, run.truth.velocity[-1], atol=0.08)
    np.testing.assert_allclose(last.angular_velocity, run.truth.angular_velocity[-1], atol=0.05)


def test_the_same_frames_give_the_same_bits_whoever_prepares():
    run, frames = rendered(imu=True)
    odometry = edgevo.Odometry(run.rig)
    for frame, other in zip(frames, track(run.rig, frames), strict=True):
        estimate = odometry.track(frame)
        odometry.prepare()
        odometry.prepare()
        assert np.array_equal(estimate.world_from_camera, other.world_from_camera)
        assert np.array_equal(estimate.covariance, other.covariance)


@pytest.mark.parametrize(
    "lens",
    [
        Lens("equidistant", 320, 320, 110.0, 110.0, 160.0, 158.0, (0.01, -0.003, 0.001, 0.0)),
        Lens("double_sphere", 320, 320, 100.0, 100.0, 160.0, 158.0, (-0.17, 0.59)),
        Lens("extended_unified", 320, 320, 120.0, 120.0, 160.0, 158.0, (0.62, 1.04)),
    ],
    ids=lambda lens: lens.model,
)
def test_a_fisheye_pair(lens):
    run = simulate("room", "stereo", seconds=2, lens=lens)
    estimates = track(run.rig, run)
    assert error_m(run, estimates) < 0.02 and posed_share(estimates) == 1


@pytest.mark.parametrize("detector", DETECTORS[1:])
def test_each_detector(detector):
    run, frames = rendered(imu=False)
    assert error_m(run, track(run.rig, frames, detector=detector)) < 0.01


def test_a_mask_hides_what_rides_on_the_vehicle():
    run, frames = rendered(imu=False)
    odometry = edgevo.Odometry(run.rig, edgevo.OdometryConfig(mask=((0.0, 0.0, 0.6, 1.0),)))
    estimates = []
    for frame in frames:
        images = tuple(np.hstack([a[:, :225], b[:, 225:]]) for a, b in zip(frames[0].images, frame.images, strict=True))
        estimates.append(odometry.track(replace(frame, images=images)))
        assert odometry.tracked_pixels()[:, 0].min() > 230
    assert error_m(run, estimates) < 0.03 and posed_share(estimates) == 1


def test_a_flexed_rig_is_refined():
    run, frames = rendered(seconds=10)
    true = run.rig.cameras[1]
    flexed = replace(true, left_from_camera=true.left_from_camera @ pose(rotation_vector=(0.003, 0.005, -0.002)))
    odometry = edgevo.Odometry(replace(run.rig, cameras=(run.rig.cameras[0], flexed)))
    for frame in frames:
        odometry.track(frame)
    np.testing.assert_allclose(odometry.refined_rig().cameras[1].left_from_camera, true.left_from_camera, atol=8e-4)


def test_an_unstated_readout_time_is_learnt_and_a_global_shutter_is_left_alone():
    for readout_s in (0.0, 0.03):
        run = simulate("room", "rgbd", seconds=5, motion="whip", readout_s=readout_s)
        odometry = edgevo.Odometry(replace(run.rig, cameras=(Camera(run.rig.cameras[0].lens),)))
        for frame in run:
            odometry.track(frame)
        assert odometry.refined_rig().cameras[0].readout_s == pytest.approx(readout_s, rel=0.4)


def test_strided_and_read_only_images_give_the_same_poses():
    run, frames = rendered(imu=False)
    odd = [replace(f, images=(np.asfortranarray(f.images[0]), f.images[1].view())) for f in frames[:10]]
    for frame in odd:
        frame.images[1].flags.writeable = False
    assert np.array_equal(track(run.rig, odd)[-1].world_from_camera, track(run.rig, frames[:10])[-1].world_from_camera)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda left, right: (left,), "1 images and the rig 2"),
        (lambda left, right: (left, right[:-1]), "376x239 and the calibration is for 376x240"),
        (lambda left, right: (left.astype(float), right), "uint8"),
        (lambda left, right: (np.dstack([left] * 3), right), "two-dimensional"),
    ],
)
def test_arrays_that_do_not_fit_the_rig_are_refused(spoil, words):
    run, frames = rendered(imu=False)
    with pytest.raises(InputError, match=words):
        track(run.rig, [replace(frames[0], images=spoil(*frames[0].images))])


def test_one_camera_that_starts_in_motion_gives_even_its_first_velocity_in_metres():
    run, frames = rendered(mode="mono", imu=True)
    index, first = next((k, e) for k, e in enumerate(track(run.rig, frames)) if e.metric and e.velocity is not None)
    assert np.linalg.norm(first.velocity) == pytest.approx(np.linalg.norm(run.truth.velocity[index]), rel=0.2)


def test_a_stereo_pair_keeps_its_speed_when_the_imu_joins():
    run, frames = rendered("street", imu=True, seconds=2, seed=4)
    index, first = next((k, e) for k, e in enumerate(track(run.rig, frames)) if e.level)
    assert np.linalg.norm(first.velocity) == pytest.approx(np.linalg.norm(run.truth.velocity[index]), rel=0.03)
