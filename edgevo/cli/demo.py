"""`edgevo demo`: flies the simulator, and holds the odometry against the truth."""

import argparse
import time

import numpy as np

import edgevo
from edgevo.cli.scenario import add_scenario_arguments, describe, scenario, with_progress
from edgevo.errors import EdgevoError
from edgevo.report.metrics import ate
from edgevo.service.summary import table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)


def run(args: argparse.Namespace) -> int:
    simulation = scenario(args)
    odometry = edgevo.Odometry(simulation.rig)
    estimates, to_pose_s, in_all_s = [], 0.0, 0.0
    for frame in with_progress(simulation):
        start = time.perf_counter()
        estimates.append(odometry.track(frame))
        to_pose_s += time.perf_counter() - start
        odometry.prepare()
        in_all_s += time.perf_counter() - start

    count = len(estimates)
    tracked = [index for index, estimate in enumerate(estimates) if estimate.world_from_camera is not None]
    if len(tracked) < 2:
        raise EdgevoError(f"the run gave too few poses to score: {estimates[-1].reason or 'it is too short'}")
    poses = np.array([estimates[index].world_from_camera for index in tracked])
    metric, length_m = estimates[tracked[-1]].metric, simulation.truth.length_m
    error_m = ate(poses, simulation.truth.world_from_camera[tracked], scale=not metric).rms_m
    share = f", {100 * error_m / length_m:.3f}% of the path" if length_m > 0.1 else ""
    fitted = "" if metric else ", after fitting the scale (no sensor gives it)"
    speed = f"{1e3 * in_all_s / count:.2f} ms a frame ({1e3 * to_pose_s / count:.2f} to the pose)"
    rows = [
        ("simulated", describe(simulation, args)),
        ("tracked", f"{len(tracked)} of {count} frames, {estimates[-1].resets} resets"),
        ("error", f"{error_m:.4f} m RMS{share}{fitted}"),
        ("speed", f"{speed}, {count / in_all_s:.0f} frames a second, without the rendering"),
    ]
    print(table(rows))
    return 0
