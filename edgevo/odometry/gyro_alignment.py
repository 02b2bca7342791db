"""Checks the IMU against the turns that the camera saw, finds a large time offset, and names what is miswired."""

from dataclasses import dataclass

import numpy as np

from edgevo.jit.arrays import Floats1, Floats2, Floats3
from edgevo.optimize.preintegration import ACCEL, GYRO, TIME

OFFSETS_S = np.arange(-0.16, 0.1601, 0.004)
MAX_BIAS = 0.25  # rad/s
VISION_NOISE = 0.02  # rad/s
CLOSE_FIT = 0.006  # rad/s
MISFIT_SHARE = 0.1  # of the turning, what a rough mounting leaves unexplained
MIN_TURNING = 0.05  # rad/s, about the mean
MIN_SEARCH_S = 0.7
MAX_MOUNTING_ERROR_RAD = 0.3
UNDECIDED = "the gyro and the camera disagree; if that lasts, check the IMU's mounting and clock"


@dataclass(frozen=True, eq=False)
class Alignment:
    camera_from_imu: Floats2  # 3x3
    time_offset_s: float
    gyro_bias: Floats1
    bias_deviation: float
    misfit: float  # rad/s


class MiswiredError(Exception):
    """The rig file and the IMU cannot both be right."""


def check_accelerometer(samples: Floats2) -> None:
    force = np.linalg.norm(samples[:, ACCEL : ACCEL + 3].mean(axis=0))
    if not 4.0 < force < 25.0:
        unit = " (that is g)" if 0.7 < force < 1.3 else ""
        raise MiswiredError(f"the accelerometer reads {force:.3g} for gravity{unit}; send m/s², with gravity left in")


def align(
    samples: Floats2, times_s: Floats1, rotations: Floats3, camera_from_imu: Floats2, offset_s: float
) -> Alignment | None:
    """The given mounting and offset if they fit, else better ones, else None."""
    steps = rotations[:-1].transpose(0, 2, 1) @ rotations[1:]
    sines = 0.5 * (steps[:, (2, 0, 1), (1, 2, 0)] - steps[:, (1, 2, 0), (2, 0, 1)])
    seconds = np.diff(times_s)[:, None]
    seen = sines * (1 + np.sum(sines**2, axis=1, keepdims=True) / 6) / seconds
    stamps, gyro = samples[:, TIME], samples[:, GYRO : GYRO + 3]
    angles = np.zeros_like(gyro)
    np.cumsum(0.5 * (gyro[1:] + gyro[:-1]) * np.diff(stamps)[:, None], axis=0, out=angles[1:])

    def rates(offsets_s: Floats1) -> Floats3:
        at = times_s + offsets_s[:, None]
        within = np.clip(at, stamps[0], stamps[-1])
        integral = np.stack([np.interp(within, stamps, angles[:, axis]) for axis in range(3)], axis=-1)
        beyond = (at - within)[..., None]
        return np.diff(integral + beyond * np.where(beyond > 0, gyro[-1], gyro[0]), axis=1) / seconds

    turning, span_s = _spread(seen), times_s[-1] - times_s[0]

    def judged(measured: Floats2, mounting: Floats2, offset_s: float) -> Alignment | None:
        errors = measured - seen @ mounting
        bias, misfit = errors.mean(axis=0), _spread(errors)
        if misfit > VISION_NOISE + MISFIT_SHARE * turning or np.linalg.norm(bias) > MAX_BIAS:
            return None
        deviation = 2e-3 / span_s + misfit + MISFIT_SHARE * float(np.linalg.norm(seen.mean(axis=0)))
        return Alignment(mounting, offset_s, bias, deviation, misfit)

    given = judged(rates(np.array([offset_s]))[0], camera_from_imu, offset_s)
    if span_s < MIN_SEARCH_S or turning < MIN_TURNING or (given and given.misfit < CLOSE_FIT):
        return given
    candidates = rates(offset_s + OFFSETS_S)
    centred = candidates - candidates.mean(axis=1, keepdims=True)
    sizes = np.sqrt(np.mean(np.sum(centred**2, axis=2), axis=1)) + 1e-12
    products = (seen - seen.mean(axis=0)).T @ centred / (len(seen) * turning * sizes[:, None, None])
    # The best fit by any rotation or mirroring is the sum of the singular values.
    best = int(np.argmax(np.linalg.svd(products, compute_uv=False).sum(axis=1)))
    found_s, gain = offset_s + float(OFFSETS_S[best]), sizes[best] / turning
    left, strengths, right = np.linalg.svd(products[best] + 0.02 * camera_from_imu)
    mounting = left @ right
    near = np.trace(mounting.T @ camera_from_imu) > 1 + 2 * np.cos(MAX_MOUNTING_ERROR_RAD)
    found = judged(candidates[best], mounting, found_s) if near else None
    if found or given:
        return found if found and not (given and given.misfit < 2 * found.misfit) else given
    if strengths.sum() > 0.97 and (not near or not 0.6 < gain < 1.6):
        raise MiswiredError(_explain(gain, products[best], camera_from_imu))
    return None


def _spread(rates: Floats2) -> float:
    return float(np.sqrt(rates.var(axis=0).sum()))


def _explain(gain: float, product: Floats2, camera_from_imu: Floats2) -> str:
    if not 0.6 < gain < 1.6:
        unit = " (that is degrees a second)" if 45 < gain < 70 else ""
        return f"the gyro reads {gain:.3g} times the turn that the camera sees{unit}; send rad/s"
    if np.vdot(product, camera_from_imu.T) > 0.95:
        return "the IMU's extrinsic is inverted; the rig needs imu_from_left, not left_from_imu"
    return "the IMU's axes are swapped or mirrored against the rig's; correct imu_from_left"
