"""Starting, standing and barely moving."""

from collections.abc import Iterator

import numpy as np

from edgevo.sim.motions import CREEP_M_S, since, sway
from edgevo.sim.path import Array, Course
from tools.sim_cases.case import Result, Trial, case, error_share, failed_runs, worst
from tools.sim_cases.flight import Flight

WAIT_S = 3.0
FLY_S = 6.0  # before a stand, so that one camera has found its scale; and again after it
INERTIAL = (("stereo + IMU", "stereo", True), ("mono + IMU", "mono", True))


@case(seeds=10, seconds=12, short_s=8)
def mono_start(trial: Trial) -> Iterator[Result]:
    """One camera starts over a flat floor, after a standstill and after pure rotation."""
    for label, scene, motion, moves_s in (
        ("flat floor", "ground", "cruise", 0),
        ("after standstill", "room", "depart", WAIT_S),
        ("after rotation", "room", "rotate-depart", WAIT_S),
    ):
        flights = trial.flights(scene, "mono", motion=motion, wait_s=WAIT_S)
        delays = [flight.first_time_s(flight.posed) - moves_s for flight in flights]
        yield failed_runs(label, flights)
        if moves_s:
            yield Result(f"{label}: runs with a pose before moving", sum(delay < 0 for delay in delays), most=0)
        yield Result(f"{label}: first pose after moving, latest", worst(delays), "s", most=3)
        yield error_share(label, flights, 1)


@case(seeds=10, seconds=25, short_s=12)
def parked_start(trial: Trial) -> Iterator[Result]:
    """A parked vehicle has a metric pose within a second, and keeps it through the gentlest take-off."""
    for label, mode, imu in INERTIAL:
        flights = trial.flights("room", mode, motion="gentle", imu=imu)
        yield failed_runs(label, flights)
        yield Result(f"{label}: first pose, latest", worst(f.first_time_s(f.posed) for f in flights), "s", most=1)
        yield Result(f"{label}: error, worst run", worst(f.error_m for f in flights), "m", most=0.15)


def _lift_off(trial: Trial, seed: int, height_m: float) -> Flight:
    """Straight up by 1.5 m, at 1 m/s within half a second."""
    parked = trial.simulate("ground", "mono", seed, motion="parked").path.course

    def course(times: Array) -> Array:
        rows = parked(times)
        rows[:, 2] = height_m + since(times, 2.0, 0.5) - since(times, 3.5, 0.5)
        return rows

    return trial.fly(trial.simulate("ground", "mono", seed, motion=course, imu=True))


@case(seeds=10, seconds=8, short_s=5, short_seeds=2)
def take_off(trial: Trial) -> Iterator[Result]:
    """One parked camera with an IMU sets off much nearer to the scene than it guesses, or much farther."""
    for label, flights in (
        ("up from 10 cm", [_lift_off(trial, seed, 0.1) for seed in trial.seeds]),
        ("along at 40 cm", trial.flights("ground", "mono", motion="depart", altitude_m=0.4, imu=True)),
        ("along at 20 m", trial.flights("ground", "mono", motion="depart", altitude_m=20, imu=True)),
    ):
        yield failed_runs(label, flights)
        yield Result(
            f"{label}: farthest stray", worst(f.strays(f.first)[0][f.first :].max() for f in flights), "m", most=0.15
        )


def _stops(trial: Trial, mode: str, imu: bool, meanwhile: Course | None = None) -> list[Flight]:
    """Flights that stop for the trial's length. `meanwhile` is added to them, its clock counting from the stop."""
    seconds, flights = trial.seconds + 2 * FLY_S, []
    for seed in trial.seeds:
        run = trial.simulate("room", mode, seed, motion="pause", seconds=seconds, wait_s=trial.seconds, imu=imu)
        if meanwhile:
            course = _sum(run.path.course, meanwhile)
            run = trial.simulate("room", mode, seed, motion=course, seconds=seconds, imu=imu)
        flights.append(trial.fly(run))
    return flights


def _sum(course: Course, meanwhile: Course) -> Course:
    return lambda times: course(times) + meanwhile(since(times, FLY_S, 1.0))


def _while_stopped(flight: Flight) -> np.ndarray:
    return np.flatnonzero((flight.times_s >= FLY_S) & (flight.times_s <= flight.times_s[-1] - FLY_S))


def _drift_cm(flight: Flight) -> float:
    stopped = _while_stopped(flight)
    return 100 * flight.strays(stopped[0])[0][stopped].max()


@case(seeds=1, seconds=600, short_s=8)
def stand(trial: Trial) -> Iterator[Result]:
    """Move, stand ten minutes, move on."""
    for label, mode, imu in (*INERTIAL, ("stereo", "stereo", False)):
        flights = _stops(trial, mode, imu)
        yield failed_runs(label, flights)
        yield Result(f"{label}: farthest drift while standing", worst(map(_drift_cm, flights)), "cm", most=2)


@case(seeds=3, seconds=120, short_s=8)
def hover(trial: Trial) -> Iterator[Result]:
    """Move, hover for two minutes, move on."""
    swaying = sway(np.random.default_rng(0), (0.03, 0.03, 0.02, 0.02, 0.015, 0.015), (4, 4, 5, 5, 2, 2))
    for label, mode, imu in INERTIAL:
        flights = _stops(trial, mode, imu, swaying)
        yield failed_runs(label, flights)
        yield Result(f"{label}: farthest drift while hovering", worst(map(_drift_cm, flights)), "cm", most=2)


def _missed_percent(flight: Flight) -> float:
    first, last = _while_stopped(flight)[[0, -1]]
    crept_m = np.linalg.norm(np.diff(flight.truth.world_from_camera[[first, last], :3, 3], axis=0))
    return 100 * flight.strays(first)[0][last] / crept_m


def _creeping(times: Array) -> Array:
    return np.outer(times, (CREEP_M_S, 0, 0, 0, 0, 0))


@case(seeds=3, seconds=40, short_s=8)
def creep(trial: Trial) -> Iterator[Result]:
    """Move, then creep at 2 cm/s. Taking that for standing would miss 100% of the distance."""
    for label, mode, imu in INERTIAL:
        flights = _stops(trial, mode, imu, _creeping)
        yield failed_runs(label, flights)
        yield Result(f"{label}: error over the distance crept", worst(map(_missed_percent, flights)), "%", most=20)
