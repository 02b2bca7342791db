"""What is timed: the shared recordings in each mode that has a target, or simulated runs."""

import csv
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import edgevo
from edgevo import Frame, Rig
from edgevo.calibration.rescale import rescaled
from edgevo.sim import rigs, simulate

SHARED = Path(__file__).resolve().parents[3] / "shared"
SIMULATED = [("room", mode) for mode in ("stereo", "mono", "rgbd", "stereo+imu", "mono+imu")] + [("street", "stereo")]


@dataclass(frozen=True, eq=False)
class Run:
    name: str
    rig: Rig
    frames: list[Frame]


def simulated(scene: str, mode: str, zoom: int = 2, seconds: float = 10.0) -> Run:
    """At a `zoom` of 2 the images are as large as EuRoC's and KITTI's."""
    lens = (rigs.CAR if scene == "street" else rigs.DRONE)[0]
    lens = rescaled(lens, zoom * lens.width, zoom * lens.height) if zoom > 1 else lens
    run = simulate(scene, mode.removesuffix("+imu"), imu=mode.endswith("+imu"), seconds=seconds, lens=lens)
    return Run(f"{scene} {mode}", run.rig, list(run))


def recorded(name: str, mode: str) -> Run:
    source = edgevo.open_source(SHARED / "recordings" / name, mode.removesuffix("+imu"), mode.endswith("+imu"))
    return Run(f"{name} {mode}", source.rig, list(source))


def runs(only: Sequence[str], simulator: bool) -> Iterator[Run]:
    """`only` names recordings, scenes or modes; one of each kind that is given must fit."""
    load, rows = simulated, SIMULATED
    if not simulator and (SHARED / "recordings").is_dir():
        with (SHARED / "targets.tsv").open() as file:
            targets = [row for row in csv.DictReader(file, delimiter="\t") if row["height_m"] == "-"]
        load, rows = recorded, [(row["recording"], row["mode"]) for row in targets if "loops" not in row["mode"]]
    names, modes = ({row[column] for row in rows} for column in range(2))
    if unknown := set(only) - names - modes:
        raise edgevo.InputError(f"no run is called {min(unknown)!r}; choose from {', '.join(sorted(names | modes))}")
    for name, mode in rows:
        if name in (names & set(only) or names) and mode in (modes & set(only) or modes):
            yield load(name, mode)


def to_and_fro(frames: list[Frame], count: int) -> list[Frame]:
    """For runs without an IMU."""
    swing, period_ns = itertools.cycle(frames + frames[-2:0:-1]), frames[1].time_ns - frames[0].time_ns
    return [replace(next(swing), time_ns=index * period_ns) for index in range(count)]
