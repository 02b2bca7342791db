"""One run of the odometry beside its truth, and the measures taken from it. What cannot be measured is NaN."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from edgevo import Estimate, Rig
from edgevo.report.metrics import aligned, ate, distances_travelled
from edgevo.sim.path import Array, turn_about
from edgevo.sim.simulation import Truth

Mask = NDArray[np.bool_]

LEAST_TRACKED = 0.99  # of the frames from the first pose on
NEES_FROM_S = 1.0  # after the first pose, which is exact by its alignment and may have no covariance
TILT_FROM_S = 3.0  # after the first pose
NO_POSE = np.full((4, 4), np.nan)


def stacked(poses: Sequence[Array | None]) -> Array:
    return np.array([NO_POSE if pose is None else pose for pose in poses])


def differences(poses: Array, truth: Array) -> Array:
    """Rows of position error, then of the rotation on the left, in the world's axes; NaN where there is no pose."""
    turns = poses[:, :3, :3] @ truth[:, :3, :3].transpose(0, 2, 1)
    rotations = [cv2.Rodrigues(turn)[0].ravel() if np.isfinite(turn).all() else [np.nan] * 3 for turn in turns]
    return np.hstack([(poses - truth)[:, :3, 3], np.reshape(rotations, (-1, 3))])


@dataclass(frozen=True, eq=False)
class Flight:
    truth: Truth
    estimates: list[Estimate]
    refined_rig: Rig
    corrected: list[tuple[int, Array]]

    @cached_property
    def times_s(self) -> Array:
        return (self.truth.times_ns - self.truth.times_ns[0]) / 1e9

    @cached_property
    def poses(self) -> Array:
        return stacked([estimate.world_from_camera for estimate in self.estimates])

    @cached_property
    def resets(self) -> NDArray[np.int64]:
        return np.array([estimate.resets for estimate in self.estimates])

    @cached_property
    def posed(self) -> Mask:
        return np.isfinite(self.poses).all(axis=(1, 2))

    @property
    def first(self) -> int:
        return int(self.posed.argmax())

    @property
    def fits_scale(self) -> bool:
        """Decided by the rig, so that an estimate cannot ease its own measure."""
        return not self.truth.rig.has_scale

    @property
    def failed(self) -> bool:
        """No pose, a reset, poses missing after the first, or lengths that are not what the rig allows."""
        mislabelled = any(e.metric == self.fits_scale for e in self.estimates if e.world_from_camera is not None)
        lost = self.posed[self.first :].mean() < LEAST_TRACKED
        return bool(lost or mislabelled or self.resets[-1] != self.resets[self.first])

    def first_time_s(self, mask: Mask) -> float:
        return float(self.times_s[mask.argmax()]) if mask.any() else np.nan

    def error_of(self, poses: Array) -> float:
        """RMS position error after one alignment of all of them."""
        kept = np.isfinite(poses).all(axis=(1, 2))
        if kept.sum() < 3:
            return np.nan
        return ate(poses[kept], self.truth.world_from_camera[kept], scale=self.fits_scale).rms_m

    @property
    def error_m(self) -> float:
        return self.error_of(self.poses)

    @property
    def corrected_error_m(self) -> float:
        by_time = dict(self.corrected)
        return self.error_of(stacked([by_time.get(time_ns) for time_ns in self.truth.times_ns.tolist()]))

    @property
    def error_percent(self) -> float:
        """Of the path that had poses."""
        return 100 * self.error_m / distances_travelled(self.truth.world_from_camera[self.first :])[-1]

    def scale_of(self, mask: Mask) -> float:
        """Metres in one of the estimate's lengths, fitted to these frames."""
        mask = mask & self.posed
        if mask.sum() < 3 or not np.ptp(self.poses[mask, :3, 3], axis=0).any():
            return np.nan
        return aligned(self.poses[mask], self.truth.world_from_camera[mask], scale=True)[1]

    @property
    def scale_percent(self) -> float:
        return 100 * abs(1 / self.scale_of(self.posed) - 1)

    @property
    def tilt_deg(self) -> float:
        """The largest angle between the estimated and the true up."""
        mask = self.posed & (self.times_s >= self.times_s[self.first] + TILT_FROM_S)
        if not mask.any() or not all(self.estimates[index].level for index in np.flatnonzero(mask)):
            return np.nan
        chords = np.linalg.norm((self.poses - self.truth.world_from_camera)[mask, 2, :3], axis=1)
        return float(np.degrees(2 * np.arcsin(chords.max() / 2)))

    def truth_from(self, index: int, scale: float = 1.0) -> Array:
        """The truth in the estimate's world and lengths, made to agree at one frame.

        In a level world only position and heading are made to agree: tilt is estimated, so it stays an error.
        """
        pose, truth = self.poses[index], self.truth.world_from_camera
        turn = pose[:3, :3] @ truth[index, :3, :3].T
        if self.estimates[index].level:
            turn = turn_about(2, np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1]))
        moved = truth.copy()
        moved[:, :3, :3] = turn @ truth[:, :3, :3]
        moved[:, :3, 3] = (truth[:, :3, 3] - truth[index, :3, 3]) @ turn.T / scale + pose[:3, 3]
        return moved

    def strays(self, index: int, poses: Array | None = None, scale: float = 1.0) -> tuple[Array, Array]:
        """Each pose's error in metres and in degrees, with the truth made to agree at one frame."""
        errors = differences(self.poses if poses is None else poses, self.truth_from(index, scale))
        return scale * np.linalg.norm(errors[:, :3], axis=1), np.degrees(np.linalg.norm(errors[:, 3:], axis=1))

    @property
    def nees(self) -> float:
        """The mean normalised squared error per degree of freedom, by the full covariance, the first pose aligned."""
        counted = np.flatnonzero(self.posed & (self.times_s >= self.times_s[self.first] + NEES_FROM_S))
        covariances = [self.estimates[index].covariance for index in counted]
        if not len(counted) or any(covariance is None for covariance in covariances):
            return np.nan
        truth = self.truth_from(self.first, self.scale_of(self.posed) if self.fits_scale else 1.0)
        try:
            roots = np.linalg.cholesky(np.array(covariances))
        except np.linalg.LinAlgError:
            return np.nan
        return float(np.mean(np.linalg.solve(roots, differences(self.poses, truth)[counted, :, None]) ** 2))

    def position_sigmas(self) -> Array:
        """The root of each position covariance's trace."""
        traces = [np.nan if e.covariance is None else np.trace(e.covariance[:3, :3]) for e in self.estimates]
        return np.sqrt(traces)
