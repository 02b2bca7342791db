"""Print a Markdown table of each method's error, share of frames with a pose, and CPU time a frame."""

import argparse
import time
from pathlib import Path

import numpy as np

import edgevo
from edgevo.config.odometry import METHODS
from edgevo.report.metrics import ate
from edgevo.report.trajectory_file import Trajectory, paired, read_trajectory

RECORDINGS = Path(__file__).resolve().parents[2] / "shared" / "recordings"
MAX_GAP_S = 0.01


def measure(rig: edgevo.Rig, frames: list[edgevo.Frame], truth: Trajectory, method: str) -> str:
    if method == "3d3d" and rig.mode == "mono":
        return "needs depth"
    odometry = edgevo.Odometry(rig, edgevo.OdometryConfig(method=method))
    start = time.process_time()
    estimates = [odometry.track(frame) for frame in frames]
    spent_ms = 1e3 * (time.process_time() - start) / len(frames)
    posed = [each for each in estimates if each.world_from_camera is not None]
    if len(posed) < 3:
        return "no pose"
    times_ns, poses = np.array([each.time_ns for each in posed]), np.array([each.world_from_camera for each in posed])
    error_m = ate(*paired(Trajectory(Path(method), times_ns, poses), truth, MAX_GAP_S), scale=rig.mode == "mono").rms_m
    resets = f", resets: {posed[-1].resets}" if posed[-1].resets else ""
    return f"{error_m:.4f} m, {len(posed) / len(frames):.0%}, {spent_ms:.1f} ms{resets}"


def compare(folder: Path) -> None:
    truth = read_trajectory(folder / "groundtruth.tum")
    richest = edgevo.open_source(folder, imu=False).rig.mode
    for mode in dict.fromkeys((richest, "mono")):
        source = edgevo.open_source(folder, mode=mode, imu=False)
        frames = list(source)
        cells = [measure(source.rig, frames, truth, method) for method in METHODS]
        print(f"| `{folder.name}` | {mode} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/compare-methods", description=__doc__)
    parser.add_argument(
        "folders", nargs="*", type=Path, help="recordings with a groundtruth.tum (default: ../shared's)"
    )
    folders = parser.parse_args().folders or sorted(path.parent for path in RECORDINGS.glob("*/groundtruth.tum"))
    if not folders:
        parser.error(f"{RECORDINGS} holds no recordings; name some")
    print(f"| Recording | Mode | {' | '.join(f'`{method}`' for method in METHODS)} |\n{'|---' * (2 + len(METHODS))}|")
    try:
        for folder in folders:
            compare(folder)
    except edgevo.EdgevoError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
