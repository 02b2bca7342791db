"""Ways to follow a scene's tour: at once, after a wait, gently, or not at all."""

import numpy as np
from numpy.typing import ArrayLike

from edgevo.errors import InputError
from edgevo.sim.path import Array, Course

MOTIONS = {
    "cruise": "in motion from the first frame",
    "depart": "parked, then away within two seconds",
    "gentle": "parked, then the gentlest take-off",
    "parked": "never moves",
    "hover": "sways by centimetres and a degree",
    "creep": "parked, then a straight line at 2 cm/s",
    "rotate": "turns about the camera's centre and never leaves it",
    "rotate-depart": "turns about the camera's centre, then away",
    "whip": "cruises while swinging at 200 to 400 degrees a second",
    "pause": "moves, stands, moves on",
}
CREEP_M_S = 0.02
RAMP_S, GENTLE_RAMP_S = 2.0, 15.0


def sway(rng: np.random.Generator, amplitudes: ArrayLike, periods_s: ArrayLike) -> Course:
    """For each column, three seeded sines about its period that together stay within its amplitude."""
    amplitudes = np.asarray(amplitudes, float)
    rates = 2 * np.pi / np.asarray(periods_s) * rng.uniform(0.85, 1.15, (3, len(amplitudes))) * [[1], [1.7], [2.9]]
    phases = rng.uniform(0, 2 * np.pi, rates.shape)
    shares = np.array([[0.62], [0.27], [0.11]])
    return lambda times: amplitudes * (shares * np.sin(times[:, None, None] * rates + phases)).sum(axis=1)


def since(times: Array, start_s: float, ramp_s: float) -> Array:
    """A clock that stands until `start_s`, and reaches its full rate smoothly over `ramp_s`."""
    x = np.clip((times - start_s) / ramp_s, 0, 1)
    return ramp_s * x**4 * (2.5 - 3 * x + x * x) + np.maximum(times - start_s - ramp_s, 0)


def follow(tour: Course, motion: str, seconds: float, wait_s: float, rng: np.random.Generator) -> Course:
    """`wait_s` is how long the vehicle stands or turns: at the start, or for "pause" in the middle of the run."""
    if motion not in MOTIONS:
        raise InputError(f"the motion is {motion!r}; choose from {', '.join(MOTIONS)}")
    stop_s = (seconds - wait_s) / 2
    if not wait_s >= 0 or (motion == "pause" and stop_s < RAMP_S):
        raise InputError(
            f"the wait is {wait_s:g} s; give 0 or more, and for a pause {2 * RAMP_S:g} s less than the run"
        )
    extra = {
        "hover": sway(rng, (0.03, 0.03, 0.02, 0.02, 0.015, 0.015), (4, 4, 5, 5, 2, 2)),
        "rotate": sway(rng, (0, 0, 0, 0.9, 0.15, 0.1), (11, 11, 11, 11, 5, 6)),
        "whip": sway(rng, (0, 0, 0, 0.65, 0.25, 0.25), (1, 1, 1, 1.5, 1.3, 1.1)),
    }.get(motion.partition("-")[0])

    def course(times: Array) -> Array:
        if motion in ("cruise", "whip"):
            progress = times
        elif motion in ("depart", "rotate-depart", "gentle"):
            progress = since(times, wait_s, GENTLE_RAMP_S if motion == "gentle" else RAMP_S)
        elif motion == "pause":
            progress = stop_s - since(-times, -stop_s, RAMP_S) + since(times, stop_s + wait_s, RAMP_S) - RAMP_S / 2
        else:
            progress = np.zeros_like(times)
        rows = np.array(tour(progress), float)
        if motion == "creep":
            heading = rows[0, 3]
            rows[:, :2] += CREEP_M_S * np.outer(since(times, wait_s, RAMP_S), (np.cos(heading), np.sin(heading)))
        return rows if extra is None else rows + extra(times)

    return course
