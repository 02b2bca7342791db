"""Which files make up a recording in a folder: EuRoC, TUM RGB-D, KITTI, or just images."""

import itertools
import logging
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edgevo.errors import InputError
from edgevo.sources.images import image_files, natural_key, numbered_images
from edgevo.sources.tables import NANOSECONDS, SECONDS, read_dates, read_table, to_nanoseconds

log = logging.getLogger(__name__)

TUM_DEPTH_SCALE = 5000.0
CALIBRATION_NAMES = ("rig.yaml", "camera.yaml", "camera.yml", "calib.txt", "calib_cam_to_cam.txt")
# Folders of left and right images. KITTI's colour pair is its cameras 2 and 3.
_PAIRS = (
    ("image_0", "image_1"),
    ("image_00", "image_01"),
    ("image_2", "image_3"),
    ("image_02", "image_03"),
    ("left", "right"),
    ("cam0", "cam1"),
    *((name, "") for name in ("rgb", "color", "images")),
)


@dataclass(frozen=True)
class Stream:
    times_ns: NDArray[np.int64]
    files: list[Path]


@dataclass(frozen=True)
class Layout:
    """Of each sensor beside the left camera (right, depth, imu, range, wheel), its table or its folder of images."""

    folder: Path
    left: Path
    others: dict[str, Path] = field(default_factory=dict)
    calibration: Path | None = None
    depth_scale: float | None = None  # where the format fixes it

    @property
    def kitti_camera(self) -> int:
        return 2 if self.left.name in ("image_2", "image_02") else 0


def child(folder: Path, *names: str) -> Path | None:
    """The first of `names` that is in `folder`, in any case."""
    try:
        entries = {entry.name.lower(): entry for entry in sorted(folder.iterdir())}
    except OSError:
        return None
    return next((entries[name.lower()] for name in names if name.lower() in entries), None)


def calibration_beside(recording: Path) -> Path | None:
    """For a video or a bag: a file of its own name, or the one that its folder shares."""
    own = child(recording, *CALIBRATION_NAMES) if recording.is_dir() else None
    return own or child(recording.absolute().parent, f"{recording.stem}.yaml", *CALIBRATION_NAMES)


def find_layout(folder: Path) -> Layout:
    calibration = child(folder, *CALIBRATION_NAMES)
    body = child(folder, "mav0") or folder
    if (cam0 := child(body, "cam0")) and (body != folder or child(cam0, "data.csv", "sensor.yaml")):
        names = {"right": "cam1", "depth": "depth0", "imu": "imu0", "range": "range0", "wheel": "wheel0"}
        found = {sensor: child(body, name) for sensor, name in names.items()}
        others = {s: data for s, place in found.items() if place and (data := child(place, "data.csv", "data"))}
        calibration = calibration or child(body.absolute().parent if body.name == "mav0" else body, "rig.yaml")
        calibration = calibration or (body if (cam0 / "sensor.yaml").is_file() else None)
        return Layout(folder, child(cam0, "data.csv", "data") or cam0, others, calibration)
    if colour := child(folder, "rgb.txt"):
        depths = child(folder, "depth.txt")
        return Layout(folder, colour, {"depth": depths} if depths else {}, calibration, TUM_DEPTH_SCALE)
    for left_name, right_name in _PAIRS:
        if (left := child(folder, left_name)) and left.is_dir():
            found = {"right": child(folder, right_name), "depth": child(folder, "depth")}
            calibration = calibration or child(folder.absolute().parent, "calib_cam_to_cam.txt")
            return Layout(folder, left, {s: f for s, f in found.items() if f and f.is_dir()}, calibration)
    if not image_files(folder):
        raise InputError(
            f"{folder} holds no recording; expected mav0 (EuRoC), image_0 (KITTI), rgb.txt (TUM RGB-D), "
            "left and right, or numbered images"
        )
    return Layout(folder, folder, {}, calibration)


def read_stream(place: Path, layout: Layout, fps: float) -> Stream:
    if place.is_file():
        return _listed(place)
    files = numbered_images(child(place, "data") or place)
    if stamps := child(place, "timestamps.txt", "times.txt") or child(layout.folder, "times.txt", "timestamps.txt"):
        return Stream(_times_of(files, stamps), files)
    if (times := _times_in_names(files)) is not None:
        return Stream(times, files)
    if place == layout.left:
        log.warning("%s has no times.txt, so its frames are taken to come at %g a second", layout.folder, fps)
    numbers = _frame_numbers(files)
    return Stream(np.round(np.array(numbers or range(len(files))) * (1e9 / fps)).astype(np.int64), files)


def _listed(path: Path) -> Stream:
    """EuRoC lists nanoseconds and names in data/; TUM lists seconds and paths."""
    euroc = path.suffix.lower() == ".csv"
    table = read_table(path, 2, ragged=not euroc)  # a path may hold spaces
    base = (child(path.parent, "data") or path.parent) if euroc else path.parent
    column = table.column("file", 1)
    files = [base / (row[column] if euroc else " ".join(row[1:])).replace("\\", "/") for row in table.rows]
    if not files[0].is_file() and files[0].parent.is_dir():  # converted or renamed since they were listed
        by_stem = {file.stem.lower(): file for file in image_files(files[0].parent)}
        files = [by_stem.get(file.stem.lower(), file) for file in files]
    return Stream(table.times_ns(NANOSECONDS if euroc else SECONDS), files)


def _frame_numbers(files: list[Path]) -> list[int] | None:
    """The counter in the names, if they have one that rises by ones but for a few gaps."""
    last = [natural_key(file)[0][-1] for file in files]
    steps = [after - before for before, after in itertools.pairwise(last)]
    counts = all(isinstance(n, int) and n < 10**9 for n in last) and min(steps, default=1) == 1
    return [int(n) for n in last] if counts else None


def _times_of(files: list[Path], path: Path) -> NDArray[np.int64]:
    times = _read_times(path)
    if len(times) == len(files):
        return times
    numbers = _frame_numbers(files)
    if numbers is None or numbers[-1] >= len(times):
        raise InputError(f"{path} has {len(times)} times for {len(files)} images; give one time for each")
    return times[numbers]


def _read_times(path: Path) -> NDArray[np.int64]:
    if (dates := read_dates(path)) is not None:
        return dates
    table = read_table(path, 1)
    column = int(len(table.rows[0]) > 1 and all(len(row) > 1 and row[0].isdigit() for row in table.rows))
    first = table.rows[0][column]
    return table.times_ns(NANOSECONDS if first.isdigit() and len(first) > 16 else SECONDS, column)


def _times_in_names(files: list[Path]) -> NDArray[np.int64] | None:
    """Names such as 1305031229.528748 (seconds) or 1403636584763555584 (since 1970; the length gives the unit)."""
    stems = [file.stem for file in files]
    if all(re.fullmatch(r"\d{1,10}\.\d+", stem) for stem in stems):
        unit_ns = SECONDS
    elif all(re.fullmatch(r"1\d{12}(\d{3}){0,2}", stem) and len(stem) == len(stems[0]) for stem in stems):
        unit_ns = 10 ** (19 - len(stems[0]))
    else:
        return None
    try:
        return np.array([to_nanoseconds(stem, unit_ns) for stem in stems], np.int64)
    except ValueError:
        return None
