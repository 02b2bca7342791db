"""A fixed window of keyframes, adjusted by Levenberg-Marquardt. What leaves it lives on in a linear prior."""

from collections.abc import Callable

import numpy as np

from edgevo.jit import precompile
from edgevo.jit.arrays import Floats1, Floats2, Ints1
from edgevo.optimize import state
from edgevo.optimize.bundle import COUPLING_SIZE, EVERY_HOST, add_landmarks
from edgevo.optimize.equations import (
    TOE_HELD,
    covariance_of,
    eliminate,
    loosen,
    move_origin,
    save_state,
    start_equations,
    take_step,
    transform_window,
)
from edgevo.optimize.landmarks import choose_leaver, release
from edgevo.optimize.state import MOTION_SLOTS, SLOTS, STRIDE, TOE, VISUAL_SIZE

TOE_DEVIATION_RAD = 2e-3
ITERATIONS, FIRST_ITERATIONS = 3, 12  # the second for a window whose depths are still guesses
SMALL_GAIN = 0.15  # of the cost; a step that gains less is the last one
LANDMARKS_PER_TRACK = 4
_COLUMNS, _SLOTS = np.arange(STRIDE), frozenset(range(SLOTS))


class Window:
    def __init__(self, tracks: int, largest_size: int) -> None:
        self.keyframes = np.zeros(SLOTS, state.KEYFRAME)
        self.poses = self.keyframes["pose"]
        self.landmarks = np.zeros(LANDMARKS_PER_TRACK * tracks, state.LANDMARK)
        self.observations = np.zeros((len(self.landmarks), SLOTS), state.OBSERVATION)
        self.rig = np.zeros(1, state.RIG)
        self._toe = self.rig["toe"]
        self.origin = self.rig["origin"][0]
        self.prior = np.zeros((largest_size + 1, STRIDE))  # the Hessian, then a row for the gradient
        self.factor = np.zeros_like(self.prior)  # the equations, until a step leaves their Cholesky factor
        self._couplings = np.zeros((len(self.landmarks), COUPLING_SIZE))
        self._hosts, self._rhos = self.landmarks["host"], self.landmarks["rho"]
        self._saved = self.keyframes.copy(), self._rhos.copy(), self.rig.copy(), self.prior[-1].copy()
        self.order: list[int] = []  # slots from the oldest, the anchor, to the newest
        self.size = VISUAL_SIZE
        self.free_scale = False  # nothing measures length, so the window keeps its size
        self.depths_held = False  # without parallax, free depths would fit the noise and let the poses wander
        self.held_toe = 0.0
        # Adds further factors to the equations that it is given, and returns their cost.
        self.add_factors: Callable[[Floats2], float] | None = None
        precompile(start_equations, add_landmarks, save_state, take_step, covariance_of, eliminate, move_origin)
        precompile(choose_leaver, release)
        self.clear()

    @property
    def toe(self) -> float:
        return self._toe.item()

    def clear(self) -> None:
        self.order.clear()
        self.poses[:] = np.eye(4)
        self.keyframes["motion_column"] = self._hosts[:] = -1
        self.prior[:] = 0.0
        self.prior[TOE, TOE] = TOE_DEVIATION_RAD**-2
        self.size, self.add_factors, self.depths_held = VISUAL_SIZE, None, False

    def add_keyframe(self, pose: Floats2) -> int:
        slot = min(_SLOTS.difference(self.order))
        self.poses[slot] = pose
        if not self.order:
            self.origin[:] = pose[:3, 3]
        self.order.append(slot)
        return slot

    def adjust(self, iterations: int) -> bool:
        """False if the equations have no solution."""
        damping, last_cost, prior_cost, saved_cost = 0.0, np.inf, 0.0, 0.0
        for iteration in range(iterations):
            cost = self._linearise(damping) + prior_cost
            if iteration and not cost < 1.02 * last_cost + 10.0:
                self.keyframes[:], self._rhos[:], self.rig[:], self.prior[-1] = self._saved
                damping, prior_cost = max(30.0 * damping, 1e-4), saved_cost
                cost = self._linearise(damping) + prior_cost
            else:
                damping = 0.0 if damping < 1e-5 else 0.1 * damping
            save_state(self.keyframes, self.landmarks, self.rig, self.prior, *self._saved)
            gain, rise = take_step(
                self.keyframes,
                self.landmarks,
                self.rig,
                self._couplings,
                self.factor,
                self.prior,
                self.size,
                self.order[0],
                self._scale_slots(),
                damping,
            )
            if gain < 0.0:
                return False
            last_cost, saved_cost, prior_cost = cost, prior_cost, prior_cost + rise
            if gain < SMALL_GAIN * abs(cost) + 1.0 and damping == 0.0:
                break
        return True

    def covariance(self, columns: Ints1) -> Floats2:
        """Against the anchor, as of the last `adjust`."""
        covariance = np.empty((len(columns), len(columns)))
        covariance_of(self.factor, self.size, columns, covariance)
        return covariance

    def pose_covariance(self, slot: int) -> Floats2:
        return self.covariance(_COLUMNS[6 * slot : 6 * slot + 6])

    def free_toe(self) -> float:
        """Where the toe would be if it were not held, as of the last `adjust`."""
        information = 1 / self.covariance(_COLUMNS[TOE : TOE + 1]).item()
        return self.held_toe + (self.toe - self.held_toe) * information / max(information - TOE_HELD, 1.0)

    def leaver(self, nearness: float) -> int | None:
        """The keyframe that has to go before the next one comes."""
        if len(self.order) < SLOTS:
            return None
        return choose_leaver(self.keyframes, self.landmarks, np.array(self.order), MOTION_SLOTS, nearness)

    def marginalise(self, slot: int) -> None:
        self._add_landmarks(slot, 0.0, self.prior)
        eliminate(self.prior, self.size, 6 * slot, 6)
        release(self.keyframes, self.landmarks, self.observations, np.array(self.order), slot)
        self.order.remove(slot)
        move_origin(self.prior, self.size, self.rig, tuple(self.poses[self.order[0], :3, 3].tolist()))

    def transform(self, scale: float, rotation: Floats2, centre: Floats1) -> None:
        """Scale and turn the world about `centre`. The window must have no motion states."""
        transform_window(self.keyframes, self.landmarks, self.rig, self.prior, scale, rotation, centre)

    def add_to_prior(self, rows: Floats2, residuals: Floats1) -> None:
        """Linear factors, in standard deviations; `rows` has STRIDE columns."""
        self.prior[: self.size] += rows[:, : self.size].T @ rows
        self.prior[-1] += residuals @ rows

    def loosen(self, step: Floats1) -> None:
        """Let the prior forget: the truth may have wandered by `step` times a standard normal number."""
        loosen(self.prior, self.size, step)

    def log_scale_row(self) -> Floats1:
        """How the logarithm of the window's size changes with a step."""
        row = self.growth()
        row /= max(float(row @ row), 1e-12)
        shifts = row[:TOE].reshape(SLOTS, 6)
        shifts[self.order[0]] = -shifts.sum(axis=0)  # moving the anchor along changes nothing
        return row

    def growth(self) -> Floats1:
        """The step that doubles the window about its anchor."""
        step = np.zeros(STRIDE)
        step[:TOE].reshape(SLOTS, 6)[self.order, :3] = self.poses[self.order, :3, 3] - self.origin
        return step

    def _scale_slots(self) -> int:
        return sum([1 << slot for slot in self.order[1 : len(self.order) // 2 + 1]]) if self.free_scale else 0

    def _linearise(self, damping: float) -> float:
        start_equations(self.prior, self.rig, self.held_toe, self.factor)
        cost = self._add_landmarks(EVERY_HOST, damping, self.factor)
        return cost + self.add_factors(self.factor) if self.add_factors else cost

    def _add_landmarks(self, host: int, damping: float, equations: Floats2) -> float:
        state = self.keyframes, self.landmarks, self.observations, self.rig
        return add_landmarks(*state, host, damping, self.depths_held, self._couplings, equations, equations[-1])
