"""The lines that close a run."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from edgevo.calibration.rig import Imu
from edgevo.service.tally import Tally

Row = tuple[str, str]


def tracking_rows(tally: Tally) -> list[Row]:
    frames = max(tally.frames, 1)
    share = math.floor(1000 * tally.poses / frames) / 10  # 100% only if every frame had a pose
    scale = "" if tally.metric or not tally.poses else ", not in metres (no sensor gives scale)"
    timing = f"{tally.total_ms / frames:.2f} ms a frame ({tally.track_ms / frames:.2f} to the pose"
    return [
        ("frames", str(tally.frames)),
        ("tracked", f"{tally.poses} ({share:g}%){scale}"),
        ("time", f"{timing}, slowest {tally.slowest_ms:.1f})"),
        ("resets", str(tally.resets)),
        *(("no pose", f"{count} frame{'s' * (count != 1)}: {why}") for why, count in tally.reasons_for_no_pose()),
    ]


def imu_row(given: Imu, refined: Imu) -> Row:
    turn = refined.imu_from_left[:3, :3] @ given.imu_from_left[:3, :3].T
    angle_deg = math.degrees(math.acos(np.clip((np.trace(turn) - 1) / 2, -1, 1)))
    offset = f"time offset {1e3 * refined.time_offset_s:+.1f} ms (given {1e3 * given.time_offset_s:+.1f})"
    return "camera-IMU", f"{offset}, rotation {angle_deg:.2f}° from the given one"


def link_row(health: Mapping[str, Any]) -> Row:
    peer = health["autopilot"] or health["port_fault"] or "none heard"
    text = f"{peer}; {health['poses_sent']} poses sent"
    if health["no_pose_because"]:
        text += f"; none at the end: {health['no_pose_because']}"
    if health["latency_mean_ms"] is not None:
        text += f"; latency from exposure {health['latency_mean_ms']:g} ms (least {health['latency_min_ms']:g})"
    return "autopilot", text


def table(rows: list[Row]) -> str:
    return "\n".join(f"{name:<11} {text}" for name, text in rows)
