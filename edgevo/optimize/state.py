"""What the window holds, and the columns of its normal equations.

A pose moves by a twist in the world's axes about one origin for all: shift, then turn. A motion of the whole window is
then the same vector at any estimate, so a prior that is blind to it stays blind, as with first-estimate Jacobians.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from edgevo.jit.arrays import records

SLOTS = 9  # one is free between keyframes
MOTION_SLOTS = 3  # the newest keyframes also have a velocity and biases

TOE = 6 * SLOTS
VISUAL_SIZE = TOE + 1
TIME_OFFSET, MOUNTING, MOTIONS = TOE + 1, TOE + 2, TOE + 5
VELOCITY, GYRO_BIAS, ACCEL_BIAS, MOTION_SIZE = 0, 3, 6, 9
FULL_SIZE = MOTIONS + MOTION_SIZE * MOTION_SLOTS
STRIDE = FULL_SIZE + 9 & ~3  # vector stores may run past the last column

KEYFRAME = np.dtype(
    [
        ("pose", "f8", (4, 4)),  # world_from_camera
        ("time_s", "f8"),
        ("motion_column", "i8"),  # or -1
        ("motion", "f8", MOTION_SIZE),  # the IMU's velocity in the camera's axes, and its biases in its own
    ],
    align=True,
)
LANDMARK = np.dtype(
    [
        ("host", "i8"),  # the slot of its keyframe, or -1 if this place is free
        ("seen", "i8"),  # a bit for each slot that has an observation
        ("live", "?"),
        ("bearing", "f8", 3),  # in the host
        ("rho", "f8"),  # inverse distance from the host
        ("guess", "f8"),  # what rho is drawn to while nothing measures it
        ("information", "f8"),
        ("gradient", "f8"),
    ],
    align=True,
)
OBSERVATION = np.dtype(
    [
        ("row_a", "f8", 3),
        ("row_b", "f8", 3),
        ("nearness", "f8"),  # as it would be measured with no toe
        ("weight", "f8"),
        ("nearness_by_toe", "f8"),
    ]
)
RIG = np.dtype(
    [
        ("origin", "f8", 3),
        ("toe", "f8"),
        ("time_offset_s", "f8"),
        ("stamp_variance", "f8"),  # of a frame's time
        ("camera_from_imu", "f8", (4, 4)),
    ]
)
Keyframes = Annotated[NDArray[np.void], records(KEYFRAME)]
Landmarks = Annotated[NDArray[np.void], records(LANDMARK)]
Observations = Annotated[NDArray[np.void], records(OBSERVATION, 2)]  # by landmark and slot
RigState = Annotated[NDArray[np.void], records(RIG)]  # of one element
