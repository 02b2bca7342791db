"""Closing loops, and coming back after a loss."""

from collections.abc import Iterator

import numpy as np

from edgevo.sim.motions import since
from edgevo.sim.path import Array, Course
from edgevo.sim.presets import CAR_M_S, LAPS
from tools.sim_cases.case import Result, Trial, case, failed_runs, worst
from tools.sim_cases.faults import darkened
from tools.sim_cases.flight import Flight, Mask, differences, stacked

# The texture repeats every 3 m, so taking one tile for another errs by far more.
WRONG_M, WRONG_DEG = 0.5, 10.0
FOUND_M, FOUND_DEG = 0.15, 3.0
DARK_EVERY_S, DARK_S = 5.0, 1.2
CARRY_S, SEEN_AT_S, AFTER_S = 3.0, 2.5, 1.5
BESIDE = (0.15, -0.1, 0.05, 0.1, 0.03, 0.03)  # from where the place was first seen


@case(seeds=3, seconds=60, short_s=18)
def circuit_loops(trial: Trial) -> Iterator[Result]:
    """A lap and a fifth of a 500 m circuit, with and without closing loops."""
    for mode in ("stereo", "mono"):
        lap_m = trial.seconds * CAR_M_S / LAPS
        runs = [trial.simulate("circuit", mode, seed, length_m=lap_m) for seed in trial.seeds]
        closed = [trial.fly(run, loops=True) for run in runs]
        ratios = (flight.corrected_error_m / trial.fly(run).error_m for flight, run in zip(closed, runs, strict=True))
        yield failed_runs(mode, closed)
        yield Result(f"{mode}: error with loops over that without, worst run", worst(ratios), "times", most=0.5)


def _wrong(strays: tuple[Array, Array]) -> Mask:
    return (strays[0] > WRONG_M) | (strays[1] > WRONG_DEG)


def _far_apart(poses: Array, others: Array) -> Mask:
    errors = differences(poses, others)
    return _wrong((np.linalg.norm(errors[:, :3], axis=1), np.degrees(np.linalg.norm(errors[:, 3:], axis=1))))


def _jumps_astray(flight: Flight, poses: Array) -> bool:
    """Whether a step that the camera never made ends in a wrong place.

    Starting again from the last pose with a reset is not wrong, and neither is a return to an earlier world.
    """
    posed = np.flatnonzero(np.isfinite(poses).all(axis=(1, 2)))
    before, after, truth = posed[:-1], posed[1:], flight.truth.world_from_camera
    reset = flight.resets[after] != flight.resets[before]
    restart = reset & ~_far_apart(poses[after], poses[before])
    jump = _far_apart(*(np.linalg.inv(each[before]) @ each[after] for each in (poses, truth)))
    for index in after[jump & ~restart]:
        world_ends = before[reset & (after <= index)]
        rightful = poses[world_ends] @ np.linalg.inv(truth[world_ends]) @ truth[index]
        if _far_apart(rightful, poses[[index] * len(world_ends)]).all():
            return True
    return False


def _has_false_loop(flight: Flight) -> bool:
    """By a jump, or by a correction that comes in slices and leaves the map's pose far out."""
    mapped = stacked([estimate.map_from_camera for estimate in flight.estimates])
    spoiled = _wrong(flight.strays(flight.first, mapped)) & _far_apart(mapped, flight.poses)
    return bool(spoiled[flight.resets == flight.resets[flight.first]].any()) or _jumps_astray(flight, mapped)


@case(seeds=20, seconds=40, short_s=8, short_seeds=3)
def repeating_texture(trial: Trial) -> Iterator[Result]:
    """Stereo with loops through rooms, streets and ground that carry one tile everywhere; then again with blackouts."""
    scenes = ("room", "street", "ground")
    runs = [trial.simulate(scenes[seed % 3], "stereo", seed, texture="repeating") for seed in trial.seeds]
    blackouts = darkened(lambda time_s: time_s % DARK_EVERY_S >= DARK_EVERY_S - DARK_S)
    clear, blinded = ([trial.fly(run, spoil, loops=True) for run in runs] for spoil in (None, blackouts))
    yield failed_runs("without blackouts", clear)
    yield Result("runs with a false loop", sum(map(_has_false_loop, clear + blinded)), most=0)
    yield Result("runs with a false relocalisation", sum(_jumps_astray(f, f.poses) for f in blinded), most=0)


def _carried_back(tour: Course, blind_s: float) -> Course:
    def course(times: Array) -> Array:
        share = (since(times, blind_s, CARRY_S / 2) - since(times, blind_s + CARRY_S / 2, CARRY_S / 2)) / (CARRY_S / 2)
        there = tour(times - blind_s - CARRY_S + SEEN_AT_S) + BESIDE
        return tour(times) + share[:, None] * (there - tour(times))

    return course


def _frames_until_found(flight: Flight, blind_s: float) -> float:
    """Counts the frame that finds it. Infinite if none does."""
    scale = flight.scale_of(flight.times_s < blind_s) if flight.fits_scale else 1.0
    metres, degrees = flight.strays(max(flight.first, np.searchsorted(flight.times_s, SEEN_AT_S)), scale=scale)
    found = ((metres < FOUND_M) & (degrees < FOUND_DEG))[flight.times_s >= blind_s + CARRY_S]
    return found.argmax() + 1 if found.any() else np.inf


@case(seeds=10, seconds=20, short_s=12)
def kidnapped(trial: Trial) -> Iterator[Result]:
    """Carried blind for 3 s to beside a place seen before, the camera is found again in the old frame."""
    blind_s = trial.seconds - CARRY_S - AFTER_S
    blind = darkened(lambda time_s: blind_s <= time_s < blind_s + CARRY_S)
    for label, mode, imu in (("stereo", "stereo", False), ("mono", "mono", False), ("stereo + IMU", "stereo", True)):
        counts = []
        for seed in trial.seeds:
            course = _carried_back(trial.simulate("room", mode, seed).path.course, blind_s)
            flight = trial.fly(trial.simulate("room", mode, seed, motion=course, imu=imu), blind)
            counts.append(_frames_until_found(flight, blind_s))
        yield Result(f"{label}: found after, latest", worst(counts), "frames", most=5)
