"""How far a trajectory is from the truth.

Both are `world_from_camera` poses (n, 4, 4) of the same instants, each in a world of its own. With `scale`, the
estimate is first resized to fit the truth, as a trajectory from one camera must be. Lengths are the truth's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from edgevo.errors import InputError
from edgevo.geometry.alignment import least_squares_transforms
from edgevo.geometry.checks import Array, DegenerateError, Indices, shaped

KITTI_LENGTHS_M = tuple(range(100, 900, 100))
KITTI_STRIDE = 10  # poses between the starts of two stretches


@dataclass(frozen=True, eq=False)
class Errors:
    """An error for each pose, or for each pair of poses."""

    translations_m: Array
    rotations_deg: Array

    @property
    def rms_m(self) -> float:
        return float(np.sqrt(np.mean(self.translations_m**2)))

    @property
    def rms_deg(self) -> float:
        return float(np.sqrt(np.mean(self.rotations_deg**2)))


@dataclass(frozen=True)
class Drift:
    percent: float
    deg_per_100_m: float
    stretches: int


def ate(estimate: ArrayLike, truth: ArrayLike, *, scale: bool = False) -> Errors:
    """The absolute trajectory error: what is left of each pose after one alignment of all positions."""
    moved, _ = aligned(estimate, truth, scale=scale)
    return _errors(moved, np.asarray(truth, dtype=np.float64))


def rpe(estimate: ArrayLike, truth: ArrayLike, *, step: int = 1, scale: bool = False) -> Errors:
    """The relative pose error: that of the motion from each pose to the one `step` later."""
    moved, _ = aligned(estimate, truth, scale=scale)
    if not 1 <= step < len(moved):
        raise InputError(f"the step is {step}; with {len(moved)} poses, give 1 to {len(moved) - 1}")
    starts = np.arange(len(moved) - step)
    return _motion_errors(moved, np.asarray(truth, dtype=np.float64), starts, starts + step)


def kitti_drift(
    estimate: ArrayLike, truth: ArrayLike, *, scale: bool = False, lengths_m: Sequence[float] = KITTI_LENGTHS_M
) -> Drift | None:
    """The mean error over all stretches of each length, as a share of that length. None if the path is too short."""
    (moved, _), truth = aligned(estimate, truth, scale=scale), np.asarray(truth, dtype=np.float64)
    travelled = distances_travelled(truth)
    starts, lengths = (grid.ravel() for grid in np.meshgrid(np.arange(0, len(truth), KITTI_STRIDE), lengths_m))
    ends = np.searchsorted(travelled, travelled[starts] + lengths, side="right")
    if not (whole := ends < len(truth)).any():
        return None
    errors, hundreds = _motion_errors(moved, truth, starts[whole], ends[whole]), lengths[whole] / 100
    return Drift(
        float(np.mean(errors.translations_m / hundreds)), float(np.mean(errors.rotations_deg / hundreds)), len(hundreds)
    )


def aligned(estimate: ArrayLike, truth: ArrayLike, *, scale: bool = False) -> tuple[Array, float]:
    """The estimate in the truth's world, and the factor by which it was resized."""
    estimate = shaped(estimate, (None, 4, 4), "the estimate")
    truth = shaped(truth, (len(estimate), 4, 4), "the truth")
    if len(estimate) < 2:
        raise DegenerateError(f"a comparison needs at least 2 poses, not {len(estimate)}")
    positions, targets = estimate[:, :3, 3], truth[:, :3, 3]
    if scale and not (np.ptp(positions, axis=0).any() and np.ptp(targets, axis=0).any()):
        raise DegenerateError("a trajectory that never moves has no scale")
    transforms, _ = least_squares_transforms(positions[None], targets[None], np.ones((1, len(truth))), scale)
    factor = float(np.cbrt(np.linalg.det(transforms[0, :3, :3]))) if scale else 1.0
    moved = transforms[0] @ estimate
    moved[:, :3, :3] /= factor
    return moved, factor


def distances_travelled(poses: Array) -> Array:
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1)))


def _motion_errors(estimate: Array, truth: Array, starts: Indices, ends: Indices) -> Errors:
    return _errors(*(np.linalg.inv(poses[starts]) @ poses[ends] for poses in (estimate, truth)))


def _errors(estimate: Array, truth: Array) -> Errors:
    turns = truth[:, :3, :3].transpose(0, 2, 1) @ estimate[:, :3, :3]
    sines = np.linalg.norm(turns - turns.transpose(0, 2, 1), axis=(1, 2)) / np.sqrt(8)
    angles = np.arctan2(sines, (np.trace(turns, axis1=1, axis2=2) - 1) / 2)
    return Errors(np.linalg.norm(estimate[:, :3, 3] - truth[:, :3, 3], axis=1), np.degrees(angles))
