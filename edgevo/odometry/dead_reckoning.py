"""Between keyframes: the IMU's prediction of a frame, and its blend with what the camera found."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from edgevo.geometry.cholesky import cholesky, cholesky_solve
from edgevo.geometry.normal_equations import covariance_of_pose, move_camera
from edgevo.geometry.small import (
    add,
    add_scaled,
    cross,
    dot,
    product,
    put,
    put_pose,
    rotate,
    rotation_log,
    rotation_of,
    sub,
    translation_of,
    transposed,
    unrotate,
    vec,
    vec_at,
)
from edgevo.jit import kernel, local_array
from edgevo.jit.arrays import Floats1, Floats2, records
from edgevo.optimize.preintegration import GRAVITY, Deltas, preintegrate, smoothed
from edgevo.optimize.state import VELOCITY, Keyframes, RigState

ACCELERATION_DEVIATION = 0.04  # m/s²: what is left of tilt and bias together
VISION_INFLATION = 2.0

RECKONING = np.dtype(
    [
        # The newest keyframe's variances.
        ("start_velocity_variance", "f8"),
        ("bias_variance", "f8"),  # of the gyro
        ("offset_variance", "f8"),
        ("mounting_variance", "f8"),
        ("start_information", "f8", (6, 6)),  # of its pose against its points, in its own axes
        # The frame's state, with the variances gained since the keyframe.
        ("velocity", "f8", 3),  # of the IMU, in the world
        ("rotation_variance", "f8"),
        ("velocity_variance", "f8"),
        ("shared_variance", "f8"),
        ("position_variance", "f8"),
    ]
)
Reckoning = Annotated[NDArray[np.void], records(RECKONING)]  # of one element


@kernel
def predict(
    samples: Floats2,
    keyframes: Keyframes,
    slot: int,
    rig: RigState,
    time_s: float,
    deltas: Deltas,
    reckoning: Reckoning,
    pose: Floats2,
    twist: Floats1,
) -> None:
    keyframe, delta, state, offset_s = keyframes[slot], deltas[0], reckoning[0], rig[0].time_offset_s
    mounting, lever = rotation_of(rig[0].camera_from_imu), translation_of(rig[0].camera_from_imu)
    preintegrate(samples, keyframe.time_s + offset_s, time_s + offset_s, keyframe.motion, mounting, delta)
    t, start, start_velocity = delta.seconds, rotation_of(keyframe.pose), vec_at(keyframe.motion, VELOCITY)
    rotation = product(start, rotation_of(delta.rotation))
    moved = rotate(start, add_scaled(add(lever, vec(delta.position)), start_velocity, t))
    position = add_scaled(add(translation_of(keyframe.pose), moved), GRAVITY, 0.5 * t * t)
    velocity = add_scaled(rotate(start, add(start_velocity, vec(delta.velocity))), GRAVITY, t)
    rate = smoothed(samples, time_s + offset_s, keyframe.motion, mounting)[0]
    put_pose(pose, rotation, sub(position, rotate(rotation, lever)))
    put(state.velocity, 0, velocity)
    put(twist, 0, sub(unrotate(rotation, velocity), cross(rate, lever)))
    put(twist, 3, rate)

    change = sub(rate, smoothed(samples, keyframe.time_s + offset_s, keyframe.motion, mounting)[0])
    turn, speed_variance = rotation_log(rotation_of(delta.rotation)), state.start_velocity_variance
    unsure = state.offset_variance * dot(change, change) + (state.mounting_variance + 2e-5) * dot(turn, turn)
    unsure += 2.0 * rig[0].stamp_variance * dot(rate, rate)
    state.rotation_variance = delta.rotation_variance + state.bias_variance * t * t + unsure
    pushed = (ACCELERATION_DEVIATION**2 + speed_variance) * t * t
    state.velocity_variance = delta.velocity_variance + speed_variance + pushed
    state.shared_variance = delta.shared_variance + t * (speed_variance + 0.5 * pushed)
    state.position_variance = delta.position_variance + t * t * (speed_variance + 0.25 * pushed)
    state.position_variance += 2.0 * rig[0].stamp_variance * dot(velocity, velocity)


@kernel
def blend(
    predicted: Floats2,
    found: Floats2,
    information: Floats2,
    shift_variance: float,
    turn_variance: float,
    limit: float,
    reckoning: Reckoning,
    twist: Floats1,
) -> float:
    """Returns the squared distance between the two in deviations. Under `limit`, `found` and `twist` become the blend.

    The two variances are added to those of the found pose.
    """
    state, rotation = reckoning[0], rotation_of(predicted)
    both, seen, pull = local_array(np.float64, 6, 6), local_array(np.float64, 6, 6), local_array(np.float64, 6)
    apart, back, start = local_array(np.float64, 6), local_array(np.float64, 6), local_array(np.float64, 6, 6)
    put(apart, 0, unrotate(rotation, sub(translation_of(found), translation_of(predicted))))
    put(apart, 3, rotation_log(product(transposed(rotation), rotation_of(found))))
    if not (
        covariance_of_pose(information, VISION_INFLATION, seen)
        and covariance_of_pose(state.start_information, 1.0, start)
    ):
        return np.inf
    for i in range(6):
        seen[i, i] += shift_variance if i < 3 else turn_variance
        for j in range(6):
            both[i, j] = seen[i, j] + start[i, j]
        both[i, i] += state.position_variance if i < 3 else state.rotation_variance
        pull[i] = apart[i]
    if not cholesky(both, 6):
        return np.inf
    cholesky_solve(both, 6, pull)
    distance = 0.0
    for i in range(6):
        distance += apart[i] * pull[i]
        for j in range(6):
            back[i] -= seen[i, j] * pull[j]
    if distance < limit:
        move_camera(found, vec_at(back, 0), vec_at(back, 3))
        put(state.velocity, 0, add_scaled(vec(state.velocity), rotate(rotation, vec(pull)), state.shared_variance))
        put(twist, 0, add_scaled(vec(twist), vec(pull), state.shared_variance))
    return distance
