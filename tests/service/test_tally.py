import dataclasses
import logging

import numpy as np
from scipy.spatial.transform import Rotation

from edgevo import Imu
from edgevo.service import summary
from edgevo.service.tally import Tally
from tests.logs import estimate_at, lost_at


def tally_of(estimates):
    tally = Tally(lambda _: None)
    for estimate in estimates:
        tally.add(estimate, 0.5, 0.25)
    return tally


def test_each_change_is_told_once_with_its_reason(caplog):
    caplog.set_level(logging.INFO, "edgevo")
    again = dataclasses.replace(estimate_at(5), resets=1)
    tally = tally_of(
        [estimate_at(0), estimate_at(1), lost_at(2, "9 tracks"), lost_at(3, "12 tracks"), lost_at(4), again]
    )
    assert caplog.messages == [
        "frame 0: tracking",
        "frame 2: lost: 9 tracks",
        "frame 4: lost: too dark",
        "frame 5: tracking (reset 1)",
    ]
    assert summary.tracking_rows(tally) == [
        ("frames", "6"),
        ("tracked", "3 (50%)"),
        ("time", "0.75 ms a frame (0.50 to the pose, slowest 0.8)"),
        ("resets", "1"),
        ("no pose", "2 frames: 12 tracks"),
        ("no pose", "1 frame: too dark"),
    ]


def test_a_flickering_state_fills_few_lines_and_the_last_is_true(caplog):
    caplog.set_level(logging.INFO, "edgevo")
    tally_of(estimate_at(index) if index % 2 and index < 1000 else lost_at(index) for index in range(1040))
    assert len(caplog.messages) < 65 and caplog.messages[-1].endswith("lost: too dark")


def test_one_lost_frame_is_not_rounded_away_and_an_unknown_scale_is_said():
    tally = tally_of([lost_at(0), *[dataclasses.replace(estimate_at(1), metric=False)] * 9999])
    assert summary.tracking_rows(tally)[1][1].startswith("9999 (99.9%), not in metres")


def test_the_refined_mounting_is_set_against_the_given_one():
    turned = np.eye(4)
    turned[:3, :3] = Rotation.from_rotvec([0, 1.8, 2.4], degrees=True).as_matrix()
    text = summary.imu_row(Imu(np.eye(4), time_offset_s=0.001), Imu(turned, time_offset_s=-0.0123))[1]
    assert "-12.3 ms (given +1.0)" in text and "3.00°" in text
