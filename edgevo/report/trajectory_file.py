"""Trajectories as TUM, EuRoC or KITTI text, and the pairing of two by time."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edgevo.errors import InputError
from edgevo.geometry.alignment import nearest_rotation
from edgevo.geometry.checks import Array
from edgevo.geometry.quaternion import rotation_from_quaternion
from edgevo.sources.tables import MIN_INTERVAL_NS, NANOSECONDS, SECONDS, Table, read_table

TUM_FIELDS, KITTI_FIELDS, EUROC_FIELDS = 8, 12, 17
MAX_COORDINATE = 1e9
ROUNDING = 0.02  # by which a rotation in a file may miss being one
_FIELDS = ("time", "px", "py", "pz", "qx", "qy", "qz", "qw")
_SCALAR_FIRST = [0, 1, 2, 3, 5, 6, 7, 4]
# tx, pos.x, p_RS_R_x; qw, orientation.w, q_RS_w
_FIELD_NAME = re.compile(r"(?:field\.)?(?:pose\.)*(?:(q|ori|rot)|(?:[pt](?:os|ra|[_.]|(?=.$))|(?=.$))).*?([xyzw])")


@dataclass(frozen=True, eq=False)
class Trajectory:
    path: Path
    times_ns: NDArray[np.int64] | None  # KITTI's files have none
    poses: Array  # (n, 4, 4)


def read_trajectory(path: Path) -> Trajectory:
    table = read_table(path, TUM_FIELDS)
    width, columns = len(table.rows[0]), _named_columns(table.header)
    if columns is None and width not in (TUM_FIELDS, KITTI_FIELDS, EUROC_FIELDS):
        raise table.error(
            0, f"found {width} fields; give TUM's 8 (time tx ty tz qx qy qz qw), KITTI's 12 or EuRoC's 17"
        )
    for i, row in enumerate(table.rows):
        if len(row) != width if columns is None else len(row) <= max(columns):
            raise table.error(i, f"found {len(row)} fields, which is not what the lines above have; correct the row")
    poses = np.tile(np.eye(4), (len(table.rows), 1, 1))
    if columns is None and width == KITTI_FIELDS:
        poses[:, :3] = _numbers(table, list(range(width))).reshape(-1, 3, 4)
        rotations = nearest_rotation(poses[:, :3, :3])
        misses = np.abs(rotations - poses[:, :3, :3]).max(axis=(1, 2))
        _require(table, misses < ROUNDING, "the 12 numbers are no pose; give the three rows of [rotation translation]")
        poses[:, :3, :3] = rotations
        return Trajectory(path, None, poses)
    if columns is None and width == TUM_FIELDS and any(re.search(r"w\b", title.lower()) for title in table.header[4:5]):
        columns = _SCALAR_FIRST
    time, *fields = columns or (_SCALAR_FIRST if width == EUROC_FIELDS else range(TUM_FIELDS))
    values = _numbers(table, fields)
    lengths = np.linalg.norm(values[:, 3:], axis=1)
    _require(table, np.abs(lengths - 1) < ROUNDING, "the quaternion's length is not 1; check the order of the fields")
    poses[:, :3, :3], poses[:, :3, 3] = rotation_from_quaternion(values[:, 3:]), values[:, :3]
    return Trajectory(path, _times_ns(table, time), poses)


def paired(estimate: Trajectory, truth: Trajectory, max_gap_s: float) -> tuple[Array, Array]:
    """Each pose of the shorter trajectory with the other's nearest in time; without times, row with row."""
    if estimate.times_ns is None or truth.times_ns is None:
        if len(estimate.poses) != len(truth.poses):
            raise InputError(
                f"{estimate.path} has {len(estimate.poses)} poses and {truth.path} has {len(truth.poses)}; "
                "a KITTI file has no times, so both need a row for every frame"
            )
        return estimate.poses, truth.poses
    swap = len(estimate.poses) > len(truth.poses)
    few, many = (truth.times_ns, estimate.times_ns) if swap else (estimate.times_ns, truth.times_ns)
    nearest = np.searchsorted(many[:-1] + np.diff(many) // 2, few)
    close = np.flatnonzero(np.abs(many[nearest] - few) <= max_gap_s * SECONDS)
    if len(close) < 3:
        spans = (
            f"{times[0] / SECONDS:.3f} to {times[-1] / SECONDS:.3f} s" for times in (estimate.times_ns, truth.times_ns)
        )
        raise InputError(
            f"only {len(close)} poses lie within {max_gap_s:g} s of each other, where 3 are needed: "
            f"{estimate.path} spans {next(spans)} and {truth.path} {next(spans)}; check the clocks, or raise --max-gap"
        )
    in_estimate, in_truth = (nearest[close], close) if swap else (close, nearest[close])
    return estimate.poses[in_estimate], truth.poses[in_truth]


def _named_columns(header: list[str]) -> list[int] | None:
    """Where the header puts each of _FIELDS, if it names them all."""
    found: dict[str, int] = {}
    for column, title in enumerate(header):
        name = re.sub(r"\s*[\[(].*", "", title.lower())
        if match := _FIELD_NAME.fullmatch(name):
            found.setdefault(("q" if match[1] else "p") + match[2], column)
        elif name in ("t", "ts") or "time" in name or "stamp" in name:
            found.setdefault("time", column)
    return [found[field] for field in _FIELDS] if set(_FIELDS) <= set(found) else None


def _times_ns(table: Table, column: int) -> NDArray[np.int64]:
    """The file has nanoseconds if its header says so, or if seconds would be absurd."""
    title = table.header[column].lower() if column < len(table.header) else ""
    says_so = re.search(r"(?<![a-z])ns\b", title)
    unit_ns = NANOSECONDS if says_so or np.abs(table.values([column])).max() > 4e9 else SECONDS
    times = table.times_ns(unit_ns, column, repeats=True)
    if len(times) > 1 and np.median(np.diff(times)) < MIN_INTERVAL_NS:
        raise table.error(1, "the times seem to be milliseconds or microseconds; give seconds or nanoseconds")
    return times


def _numbers(table: Table, columns: list[int]) -> Array:
    values = table.values(columns)
    problem = f"a number is not finite or is beyond {MAX_COORDINATE:g}; leave out the rows that have no pose"
    _require(table, np.abs(values).max(axis=1) < MAX_COORDINATE, problem)
    return values


def _require(table: Table, rows_pass: NDArray[np.bool_], problem: str) -> None:
    if not rows_pass.all():
        raise table.error(int(rows_pass.argmin()), problem)
