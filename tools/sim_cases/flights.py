"""Two-minute flights with an IMU."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from edgevo.sim import ImuModel
from edgevo.sim.imu import IMU_FAULTS
from tools.sim_cases.case import (
    Result,
    Trial,
    case,
    consistency,
    error_ratio,
    error_share,
    failed_runs,
    scale_error,
    worst,
)
from tools.sim_cases.flight import Flight

MODES = ("stereo", "mono")


def inertial_flights(trial: Trial, mode: str, imu: bool | ImuModel = True, **options: Any) -> list[Flight]:
    """Even seeds start in motion, odd ones parked."""
    runs = (
        trial.simulate("room", mode, seed, motion=("cruise", "depart")[seed % 2], imu=imu, **options)
        for seed in trial.seeds
    )
    return [trial.fly(run) for run in runs]


def _tilt(label: str, flights: list[Flight], most_deg: float = 0.5) -> Result:
    return Result(f"{label}: largest tilt error", worst(f.tilt_deg for f in flights), "deg", most=most_deg)


def _metric_delay_s(flight: Flight) -> float:
    metric = flight.posed & [estimate.metric for estimate in flight.estimates]
    return flight.first_time_s(metric) - flight.first_time_s(flight.truth.velocity.any(axis=1))


@case(seeds=10, seconds=120, short_s=10, short_seeds=2)
def flight_stereo_imu(trial: Trial) -> Iterator[Result]:
    """Stereo + IMU around the room."""
    flights, label = inertial_flights(trial, "stereo"), "stereo + IMU"
    yield from (failed_runs(label, flights), error_share(label, flights, 0.1), _tilt(label, flights))
    yield consistency(label, flights)


@case(seeds=10, seconds=120, short_s=12, short_seeds=2)
def flight_mono_imu(trial: Trial) -> Iterator[Result]:
    """Mono + IMU around the room."""
    flights, label = inertial_flights(trial, "mono"), "mono + IMU"
    yield from (failed_runs(label, flights), error_share(label, flights, 0.3), scale_error(label, flights))
    yield Result(f"{label}: metric after moving, latest", worst(map(_metric_delay_s, flights)), "s", most=3)
    yield from (_tilt(label, flights), consistency(label, flights))


def _against_usual(trial: Trial, change: str, most: float, **options: Any) -> Iterator[Result]:
    for mode in MODES:
        flights, label = inertial_flights(trial, mode, **options), f"{mode} + IMU"
        yield failed_runs(label, flights)
        yield error_ratio(f"{label}: mean error with {change}", flights, inertial_flights(trial, mode), most)


@case(seeds=10, seconds=120, short_s=8)
def rolling_shutter(trial: Trial) -> Iterator[Result]:
    """A 25 ms rolling shutter, against the same flights with a global one."""
    return _against_usual(trial, "the rolling shutter", 1.5, readout_s=0.025)


@case(seeds=10, seconds=60, short_s=8)
def vibration(trial: Trial) -> Iterator[Result]:
    """Aliased motor vibration of 4 m/s² RMS that clips at 2 g, against the same flights without."""
    return _against_usual(trial, "vibration", 2, imu=IMU_FAULTS["vibration"])


@case(seeds=5, seconds=60, short_s=8)
def autopilot_imu(trial: Trial) -> Iterator[Result]:
    """A low-passed, jittered stream with gaps and repeated stamps, at 100 and 200 Hz."""
    for mode in MODES:
        for rate_hz in (100, 200):
            flights, label = inertial_flights(trial, mode, ImuModel.autopilot(rate_hz)), f"{mode}, {rate_hz} Hz"
            yield from (failed_runs(label, flights), error_share(label, flights, 0.5), _tilt(label, flights, 1))


@case(seeds=5, seconds=30, short_s=8)
def slow_imu(trial: Trial) -> Iterator[Result]:
    """A rover's 40 Hz stream still gives gravity, and carries stereo through fast rotation."""
    for label, scene, motion in (("street", "street", "depart"), ("fast rotation", "room", "whip")):
        flights = trial.flights(scene, "stereo", motion=motion, imu=IMU_FAULTS["slow"])
        yield from (failed_runs(label, flights), error_share(label, flights, 1), _tilt(label, flights, 2))


def _offset_error_ms(flight: Flight) -> float:
    refined, true = flight.refined_rig.imu, flight.truth.rig.imu
    return 1e3 * abs(refined.time_offset_s - true.time_offset_s) if refined and true else np.nan


def _mounting_error_deg(flight: Flight) -> float:
    refined, true = flight.refined_rig.imu, flight.truth.rig.imu
    if not (refined and true):
        return np.nan
    chord = np.linalg.norm((refined.imu_from_left - true.imu_from_left)[:3, :3])
    return np.degrees(2 * np.arcsin(chord / np.sqrt(8)))


@case(seeds=4, seconds=30, short_s=12)
def rough_mounting(trial: Trial) -> Iterator[Result]:
    """A time offset of ±100 ms and a rotation of 5°, both at once, are recovered by the end."""
    for mode in MODES:
        for offset_s in (0.1, -0.1):
            flights = inertial_flights(trial, mode, ImuModel(time_offset_s=offset_s, mounting_error_deg=5))
            label = f"{mode}, {1e3 * offset_s:+.0f} ms"
            yield Result(f"{label}: time offset's error", worst(map(_offset_error_ms, flights)), "ms", most=3)
            yield Result(f"{label}: rotation's error", worst(map(_mounting_error_deg, flights)), "deg", most=0.5)
