"""A fixed window of keyframes, adjusted by Levenberg-Marquardt. What leaves it lives on in a linear prior."""

from collections.abc import Callable

import numpy as np

from edgevo.jit import precompile
from edgevo.jit.arrays import Floats1, Floats2, Ints1
from edgevo.optimize import state
from edgevo.optimize.bundle import COUPLING_SIZE, EVERY_HOST, add_landmarks
from edgevo.optimize.equations import covariance_of, eliminate, loosen, move_origin, take_step
from edgevo.optimize.landmarks import choose_leaver, release
from edgevo.optimize.state import MOTION_SLOTS, SLOTS, STRIDE, TOE, VISUAL_SIZE

TOE_DEVIATION_RAD = 2e-3
TOE_HELD = 1e13
ITERATIONS, FIRST_ITERATIONS = 3, 12  # the second for a window whose depths are still guesses
SMALL_GAIN = 0.15  # of the cost; a step that gains less is the last one
LANDMARKS_PER_TRACK = 4
_COLUMNS = np.arange(STRIDE)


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
        self._equations = np.zeros_like(self.prior)
        self._couplings = np.zeros((len(self.landmarks), COUPLING_SIZE))
        self._hosts, self._rhos = self.landmarks["host"], self.landmarks["rho"]
        self.order: list[int] = []  # slots from the oldest, the anchor, to the newest
        self.size = VISUAL_SIZE
        self.free_scale = False  # nothing measures length, so the window keeps its size
        self.depths_held = False  # without parallax, free depths would fit the noise and let the poses wander
        self.held_toe = 0.0
        # Adds further factors to the equations that it is given, and returns their cost.
        self.add_factors: Callable[[Floats2], float] | None = None
        precompile(add_landmarks, take_step, covariance_of, eliminate, loosen, move_origin, choose_leaver, release)
        self.clear()

    def clear(self) -> None:
        self.order.clear()
        self.poses[:] = np.eye(4)
        self.keyframes["motion_column"] = self._hosts[:] = -1
        self.prior[:] = 0.0
        self.prior[TOE, TOE] = TOE_DEVIATION_RAD**-2
        self.size, self.add_factors, self.depths_held = VISUAL_SIZE, None, False

    def add_keyframe(self, pose: Floats2) -> int:
        slot = next(slot for slot in range(SLOTS) if slot not in self.order)
        self.poses[slot] = pose
        if not self.order:
            self.origin[:] = pose[:3, 3]
        self.order.append(slot)
        return slot

    def adjust(self, iterations: int) -> bool:
        """False if the equations have no solution."""
        damping, last_cost, prior_cost, saved = 0.0, np.inf, 0.0, None
        for _ in range(iterations):
            cost = self._linearise(damping) + prior_cost
            if saved is not None and not cost < 1.02 * last_cost + 10.0:
                self.poses[:], self.keyframes["motion"], self._rhos[:], self.rig[:], self.prior[-1], prior_cost = saved
                damping = max(30.0 * damping, 1e-4)
                cost = self._linearise(damping) + prior_cost
            else:
                damping = 0.0 if damping < 1e-5 else 0.1 * damping
            motions, gradient = self.keyframes["motion"].copy(), self.prior[-1].copy()
            saved = self.poses.copy(), motions, self._rhos.copy(), self.rig.copy(), gradient, prior_cost
            gain, rise = take_step(
                self.keyframes,
                self.landmarks,
                self.rig,
                self._couplings,
                self._equations,
                self.prior,
                self.size,
                self.order[0],
                self._scale_slots(),
                damping,
            )
            if gain < 0.0:
                return False
            last_cost, prior_cost = cost, prior_cost + rise
            if gain < SMALL_GAIN * abs(cost) + 1.0 and damping == 0.0:
                break
        return True

    def covariance(self, columns: Ints1) -> Floats2:
        """Against the anchor, as of the last `adjust`."""
        covariance = np.empty((len(columns), len(columns)))
        covariance_of(self._equations, self.size, columns, covariance)
        return covariance

    def pose_covariance(self, slot: int) -> Floats2:
        return self.covariance(_COLUMNS[6 * slot : 6 * slot + 6])

    def free_toe(self) -> float:
        """Where the toe would be if it were not held, as of the last `adjust`."""
        information = 1 / self.covariance(_COLUMNS[TOE : TOE + 1])[0, 0]
        return self.held_toe + (self._toe[0] - self.held_toe) * information / max(information - TOE_HELD, 1.0)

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
        self.poses[:, :3, :3] = rotation @ self.poses[:, :3, :3]
        self.poses[:, :3, 3] = centre + scale * (self.poses[:, :3, 3] - centre) @ rotation.T
        self.origin[:] = self.poses[self.order[0], :3, 3]
        self._rhos /= scale
        self.landmarks["guess"] /= scale
        self.landmarks["information"] *= scale**2
        old_from_new = np.kron(np.diag(np.tile([1 / scale, 1.0], SLOTS)), rotation.T)
        self.prior[:, :TOE] = self.prior[:, :TOE] @ old_from_new
        self.prior[:TOE] = old_from_new.T @ self.prior[:TOE]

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
        return sum(1 << slot for slot in self.order[1 : len(self.order) // 2 + 1]) if self.free_scale else 0

    def _linearise(self, damping: float) -> float:
        self._equations[:] = self.prior
        self._equations[TOE, TOE] += TOE_HELD
        self._equations[-1, TOE] += TOE_HELD * (self._toe[0] - self.held_toe)
        cost = self._add_landmarks(EVERY_HOST, damping, self._equations)
        return cost + self.add_factors(self._equations) if self.add_factors else cost

    def _add_landmarks(self, host: int, damping: float, equations: Floats2) -> float:
        state = self.keyframes, self.landmarks, self.observations, self.rig
        return add_landmarks(*state, host, damping, self.depths_held, self._couplings, equations, equations[-1])
