"""What an IMU measured between two instants, in the camera's axes at the first."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from edgevo.geometry.small import (
    IDENTITY,
    ZERO,
    add_scaled,
    dot,
    hat,
    product,
    put,
    put_block,
    rotate,
    rotation_exp,
    rotation_of,
    scaled,
    sub,
    vec_at,
)
from edgevo.jit import helper, kernel
from edgevo.jit.arrays import Floats1, Floats2, Mat3, Record, Vec3, records
from edgevo.optimize.state import ACCEL_BIAS, GYRO_BIAS

GRAVITY: Vec3 = (0.0, 0.0, -9.81)
# The columns of an array of samples. Noises are squared densities.
TIME, GYRO, ACCEL, GYRO_NOISE, ACCEL_NOISE, SAMPLE_SIZE = 0, 1, 4, 7, 8, 9
# What is unknown between samples and after the last one: how briskly a small vehicle's readings bend and change.
GYRO_BEND, ACCEL_BEND = 5.0, 20.0
GYRO_CHANGE, ACCEL_CHANGE = 1.5, 5.0
SMOOTHING_S = 0.02  # to each side; vibration in a derivative would pass for information

DELTA = np.dtype(
    [
        ("seconds", "f8"),
        ("rotation", "f8", (3, 3)),
        ("velocity", "f8", 3),
        ("position", "f8", 3),
        ("by_biases", "f8", (9, 6)),  # of a turn on the left, the velocity and the position; gyro first
        # The same along every axis.
        ("rotation_variance", "f8"),
        ("velocity_variance", "f8"),
        ("shared_variance", "f8"),
        ("position_variance", "f8"),
    ]
)
Deltas = Annotated[NDArray[np.void], records(DELTA)]
Reading = tuple[Vec3, Vec3, float, float]


@helper
def _sum(a: Mat3, b: Mat3, factor: float) -> Mat3:
    return add_scaled(a[0], b[0], factor), add_scaled(a[1], b[1], factor), add_scaled(a[2], b[2], factor)


@helper
def _first_after(samples: Floats2, time_s: float) -> int:
    low, high = 0, len(samples)
    while low < high:
        middle = (low + high) // 2
        if samples[middle, TIME] > time_s:
            high = middle
        else:
            low = middle + 1
    return low


@helper
def smoothed(samples: Floats2, time_s: float, motion: Floats1, camera_from_imu: Mat3) -> Reading:
    """The rate of turn and the specific force around an instant, without bias, in the camera's axes.

    Then the variances of the samples that each is the mean of.
    """
    first = min(_first_after(samples, time_s - SMOOTHING_S), len(samples) - 1)
    end = max(_first_after(samples, time_s + SMOOTHING_S), first + 1)
    gyro, accel, gyro_square, accel_square, share = ZERO, ZERO, 0.0, 0.0, 1.0 / (end - first)
    for k in range(first, end):
        rate, force = vec_at(samples[k], GYRO), vec_at(samples[k], ACCEL)
        gyro, gyro_square = add_scaled(gyro, rate, share), gyro_square + dot(rate, rate) * share
        accel, accel_square = add_scaled(accel, force, share), accel_square + dot(force, force) * share
    return (
        rotate(camera_from_imu, sub(gyro, vec_at(motion, GYRO_BIAS))),
        rotate(camera_from_imu, sub(accel, vec_at(motion, ACCEL_BIAS))),
        gyro_square - dot(gyro, gyro),
        accel_square - dot(accel, accel),
    )


@helper
def preintegrate(
    samples: Floats2, start_s: float, end_s: float, motion: Floats1, camera_from_imu: Mat3, delta: Record
) -> None:
    """Readings are linear between samples, of which there must be one. The biases are those in `motion`."""
    rotation, velocity, position, nothing = IDENTITY, ZERO, ZERO, (ZERO, ZERO, ZERO)
    turned = turned_twice = tilted = tilted_twice = nothing  # the integrals that a bias enters by
    rotation_variance = velocity_variance = shared_variance = position_variance = 0.0
    now, k = start_s, _first_after(samples, start_s)
    while now < end_s:
        before, after = samples[max(k - 1, 0)], samples[min(k, len(samples) - 1)]
        until = min(after[TIME], end_s) if k < len(samples) else end_s
        dt, gap = until - now, after[TIME] - before[TIME]
        if gap > 0.0:
            share = (now + 0.5 * dt - before[TIME]) / gap
            gyro_unknown, accel_unknown = GYRO_BEND**2 * gap**5, ACCEL_BEND**2 * gap**5
        else:
            share, gap = 0.0, max(abs(until - before[TIME]), abs(now - before[TIME]))
            gyro_unknown, accel_unknown = GYRO_CHANGE**2 * gap**3, ACCEL_CHANGE**2 * gap**3
        gyro = add_scaled(scaled(vec_at(before, GYRO), 1.0 - share), vec_at(after, GYRO), share)
        accel = add_scaled(scaled(vec_at(before, ACCEL), 1.0 - share), vec_at(after, ACCEL), share)
        half_turn = rotation_exp(scaled(rotate(camera_from_imu, sub(gyro, vec_at(motion, GYRO_BIAS))), 0.5 * dt))
        rotation = product(rotation, half_turn)
        start_from_imu = product(rotation, camera_from_imu)
        force = rotate(start_from_imu, sub(accel, vec_at(motion, ACCEL_BIAS)))
        rotation = product(rotation, half_turn)

        position = add_scaled(add_scaled(position, velocity, dt), force, 0.5 * dt * dt)
        velocity = add_scaled(velocity, force, dt)
        turned = _sum(turned, start_from_imu, 0.5 * dt)
        tilt = product(hat(force), turned)
        turned_twice, tilted = _sum(turned_twice, turned, dt), _sum(tilted, tilt, 0.5 * dt)
        turned, tilted_twice = _sum(turned, start_from_imu, 0.5 * dt), _sum(tilted_twice, tilted, dt)
        tilted = _sum(tilted, tilt, 0.5 * dt)

        # A wrong tilt leaks gravity, for about as long as has passed.
        noise = after[ACCEL_NOISE] + accel_unknown + dot(force, force) * rotation_variance * (until - start_s)
        position_variance += dt * (2.0 * shared_variance + dt * (velocity_variance + noise * dt / 3.0))
        shared_variance += dt * (velocity_variance + 0.5 * noise * dt)
        velocity_variance += noise * dt
        rotation_variance += (after[GYRO_NOISE] + gyro_unknown) * dt
        now, k = until, k + 1
    delta.seconds, delta.rotation_variance, delta.shared_variance = end_s - start_s, rotation_variance, shared_variance
    delta.velocity_variance, delta.position_variance = velocity_variance, position_variance
    put_block(delta.rotation, 0, 0, rotation)
    put(delta.velocity, 0, velocity)
    put(delta.position, 0, position)
    put_block(delta.by_biases, 0, 0, _sum(nothing, turned, -1.0))
    put_block(delta.by_biases, 3, 0, tilted)
    put_block(delta.by_biases, 3, 3, _sum(nothing, turned, -1.0))
    put_block(delta.by_biases, 6, 0, tilted_twice)
    put_block(delta.by_biases, 6, 3, _sum(nothing, turned_twice, -1.0))


@kernel
def preintegrate_intervals(
    samples: Floats2, times_s: Floats1, offset_s: float, motion: Floats1, camera_from_imu: Floats2, deltas: Deltas
) -> None:
    for k in range(len(deltas)):
        start_s, end_s = times_s[k] + offset_s, times_s[k + 1] + offset_s
        preintegrate(samples, start_s, end_s, motion, rotation_of(camera_from_imu), deltas[k])
