"""Accuracy, and holding on, by sight alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from edgevo.report.metrics import kitti_drift
from edgevo.sim import CameraModel
from tools.sim_cases.case import Result, Trial, case, error_share, failed_runs, worst
from tools.sim_cases.flight import Flight

HARD_SIGHTS: dict[str, dict[str, Any]] = {
    "fast rotation with blur": {"motion": "whip", "camera": CameraModel(exposure_s=0.008)},
    "exposure jumps": {"camera": CameraModel(gain_jump=0.45)},
    "thin texture": {"texture": "thin"},
    "plain walls": {"texture": "plain"},
}


def _drift_percent(flight: Flight) -> float:
    if flight.posed.sum() < 2:
        return np.nan
    drift = kitti_drift(flight.poses[flight.posed], flight.truth.world_from_camera[flight.posed])
    return drift.percent if drift else np.nan


@case(seeds=3, seconds=100, short_s=14)
def street_drift(trial: Trial) -> Iterator[Result]:
    """Stereo on 1 km of street, by the KITTI measure."""
    flights = trial.flights("street", "stereo")
    yield failed_runs("stereo", flights)
    yield Result("stereo: drift, worst run", worst(map(_drift_percent, flights)), "%", most=0.5)


@case(seeds=5, seconds=10, short_s=8)
def crossing_vehicle(trial: Trial) -> Iterator[Result]:
    """A bus crosses a third of the view, against the same drive without it."""
    for mode in ("stereo", "mono"):
        crossed = trial.flights("street", mode, vehicle=True, speed_m_s=2)
        empty = trial.flights("street", mode, speed_m_s=2)
        yield failed_runs(mode, crossed)
        added = worst(with_bus.error_m - without.error_m for with_bus, without in zip(crossed, empty, strict=True))
        yield Result(f"{mode}: error that the bus adds, worst run", 100 * added, "cm", most=3)


@case(seeds=5, seconds=20, short_s=4)
def hard_sight(trial: Trial) -> Iterator[Result]:
    """Stereo through fast rotation with blur, exposure jumps, thin texture and plain walls."""
    for label, options in HARD_SIGHTS.items():
        flights = trial.flights("room", "stereo", **options)
        yield failed_runs(label, flights)
        yield error_share(label, flights, 2)
        yield Result(f"{label}: mean NEES per degree of freedom", np.mean([f.nees for f in flights]), most=3)
