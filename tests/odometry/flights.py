"""Short simulated runs, rendered once."""

from functools import cache

import numpy as np

import edgevo
from edgevo.report.metrics import ate
from edgevo.sim import simulate


@cache
def rendered(scene="room", mode="stereo", seconds=4, **options):
    run = simulate(scene, mode, seconds=seconds, **options)
    return run, list(run)


def track(rig, frames, **config):
    odometry = edgevo.Odometry(rig, edgevo.OdometryConfig(**config))
    return [odometry.track(frame) for frame in frames]


def error_m(run, estimates):
    pairs = zip(estimates, run.truth.world_from_camera, strict=True)
    poses, truth = zip(
        *((e.world_from_camera, true) for e, true in pairs if e.world_from_camera is not None), strict=True
    )
    return ate(np.array(poses), np.array(truth), scale=not run.rig.has_scale).rms_m


def posed_share(estimates):
    return np.mean([estimate.world_from_camera is not None for estimate in estimates])
