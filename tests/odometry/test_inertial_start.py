"""The IMU's start against simulated truth, with no images in between."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from edgevo.odometry.gyro_alignment import align
from edgevo.odometry.inertial_start import Knowledge, fit_start
from edgevo.optimize.preintegration import DELTA, preintegrate_intervals
from edgevo.optimize.state import MOTION_SIZE
from edgevo.sim import ImuModel, simulate
from tests.oracles import pose

FIRST, COUNT = 10, 40


def flown(**imu):
    """The IMU's samples as rows, then the frames' times and poses, and the mounting."""
    run = simulate("room", "mono", seed=1, seconds=3, imu=ImuModel(**{"gyro_bias": 0, "accel_bias": 0} | imu))
    start_ns, batches = run.truth.times_ns[0], [frame.imu for frame in run]
    rows = np.vstack([np.column_stack([(each.times_ns - start_ns) / 1e9, each.gyro, each.accel]) for each in batches])
    rows = np.column_stack([rows, np.tile([2e-4**2, 2e-3**2], (len(rows), 1))])
    kept = slice(FIRST, FIRST + COUNT)
    mounting = np.linalg.inv(run.rig.imu.imu_from_left)
    return rows, (run.truth.times_ns[kept] - start_ns) / 1e9, run.truth.world_from_camera[kept].copy(), mounting


def test_scale_and_gravity_are_found_from_a_path_in_any_frame_and_unit():
    rows, times_s, truth, mounting = flown()
    path = pose((1, 2, 3), (0.7, -1.9, 0.4)) @ truth
    path[:, :3, 3] /= 3.7
    motion, deltas = np.zeros(MOTION_SIZE), np.zeros(COUNT - 1, DELTA)
    preintegrate_intervals(rows, times_s, 0.0, motion, mounting, deltas)
    start = fit_start(times_s, path, deltas, mounting, motion, Knowledge(2e-4, 1.0, 0.0))
    assert abs(np.log(start.scale / 3.7)) < min(0.02, 3 * start.covariance[0, 0] ** 0.5)
    assert_allclose((start.level_from_world @ path[-1, :3, :3])[2], truth[-1, 2, :3], atol=0.01)


@pytest.mark.parametrize("offset_s", [-0.1, 0.08])
def test_a_time_offset_is_found_from_the_turns(offset_s):
    rows, times_s, truth, mounting = flown(time_offset_s=offset_s)
    found = align(rows, times_s, truth, mounting[:3, :3].copy(), 0.0)
    assert found.time_offset_s == pytest.approx(offset_s, abs=0.004)
