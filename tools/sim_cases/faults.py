"""An IMU that goes wrong or was set up wrongly, and a camera that goes dark."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from edgevo import Frame, State
from edgevo.sim.imu import GRAVITY, IMU_FAULTS
from edgevo.sim.path import Array, turn_about
from tools.sim_cases.case import Result, Trial, case, error_share, failed_runs, worst
from tools.sim_cases.flight import Flight

SUDDEN_FAULTS = ("gyro-step", "accel-step", "clock-step", "nan")
DARK_FROM_S = 4.0
Spoiler = Callable[[float, Frame], Frame]


def darkened(is_dark: Callable[[float], bool]) -> Spoiler:
    def spoil(time_s: float, frame: Frame) -> Frame:
        if not is_dark(time_s):
            return frame
        depth = None if frame.depth is None else np.zeros_like(frame.depth)
        return replace(frame, images=tuple(map(np.zeros_like, frame.images)), depth=depth)

    return spoil


def _said_after_s(flight: Flight, fault_s: float) -> float:
    """NaN too if the state said so before there was a fault."""
    troubled = flight.posed & [
        estimate.state != State.TRACKING and bool(estimate.reason) for estimate in flight.estimates
    ]
    delay_s = flight.first_time_s(troubled & (flight.times_s >= fault_s - 1)) - fault_s
    return delay_s if delay_s >= 0 else np.nan


@case(seeds=5, seconds=30, short_s=10)
def imu_faults(trial: Trial) -> Iterator[Result]:
    """A bias step, a clock step or NaN halfway through: vision carries on, and the state says so."""
    for mode in ("stereo", "mono"):
        for fault in SUDDEN_FAULTS:
            flights, label = trial.flights("room", mode, imu=IMU_FAULTS[fault]), f"{mode}, {fault}"
            delay_s = worst(_said_after_s(flight, trial.seconds / 2) for flight in flights)
            yield from (failed_runs(label, flights), error_share(label, flights, 1))
            yield Result(f"{label}: said after, latest", delay_s, "s", most=0.5)


def _misread(gyro: Array, accel: Array) -> Spoiler:
    def spoil(_: float, frame: Frame) -> Frame:
        assert frame.imu
        return replace(frame, imu=replace(frame.imu, gyro=frame.imu.gyro @ gyro, accel=frame.imu.accel @ accel))

    return spoil


@case(seeds=3, seconds=15, short_s=8)
def imu_mistakes(trial: Trial) -> Iterator[Result]:
    """Wrong units, swapped axes and an inverted extrinsic are each named in a reason."""
    same, swap = np.eye(3), np.eye(3)[[1, 0, 2]] @ turn_about(0, np.pi)
    for label, words, spoil in (
        ("gyro in degrees", r"\bdeg", _misread(np.degrees(same), same)),
        ("accelerometer in g", r"\bg\b", _misread(same, same / GRAVITY)),
        ("swapped axes", r"\bax[ei]s|swap", _misread(swap, swap)),
        ("inverted extrinsic", r"inver", None),
    ):
        unnamed = 0
        for seed in trial.seeds:
            run = trial.simulate("room", "stereo", seed, imu=True)
            if spoil is None:
                assert run.rig.imu
                run.rig = replace(
                    run.rig, imu=replace(run.rig.imu, imu_from_left=np.linalg.inv(run.rig.imu.imu_from_left))
                )
            unnamed += not any(re.search(words, e.reason, re.IGNORECASE) for e in trial.fly(run, spoil).estimates)
        yield Result(f"{label}: runs that never name it", unnamed, most=0)


@case(seeds=5, seconds=8, short_s=8)
def coasting(trial: Trial) -> Iterator[Result]:
    """The IMU carries the pose through a loss of vision with a growing covariance, for at most a second."""
    for mode in ("stereo", "mono"):
        lengths_s, growths, errors_m = [], [], []
        for seed in trial.seeds:
            run = trial.simulate("room", mode, seed, imu=True)
            flight = trial.fly(run, darkened(lambda time_s: time_s > DARK_FROM_S))
            dark = np.flatnonzero(flight.times_s > DARK_FROM_S)
            coasted = dark[flight.posed[dark]]
            last, sigmas = max(coasted, default=dark[0]), flight.position_sigmas()
            lengths_s.append(len(coasted) / run.rate_hz)
            growths.append(sigmas[last] / sigmas[dark[0] - 1])
            errors_m.append(flight.strays(dark[0] - 1)[0][last])
        yield Result(f"{mode}: poses in the dark, shortest", min(lengths_s), "s", least=0.5)
        yield Result(f"{mode}: poses in the dark, longest", max(lengths_s), "s", most=1)
        yield Result(f"{mode}: growth of the deviation, least", np.min(growths), "times", least=1.001)
        yield Result(f"{mode}: error gathered, worst run", worst(errors_m), "m", most=0.2)
