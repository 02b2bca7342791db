"""A pose as the seven numbers that other programs take."""

import math

import numpy as np
from numpy.typing import NDArray


def position_and_quaternion(pose: NDArray[np.float64]) -> tuple[float, ...]:
    """x y z qx qy qz qw, with qw not negative. Plain floats: this runs for every frame."""
    (xx, xy, xz, x), (yx, yy, yz, y), (zx, zy, zz, z), _ = pose.tolist()
    if xx + yy + zz > 0:
        qx, qy, qz, qw = zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz
    elif xx >= yy and xx >= zz:
        qx, qy, qz, qw = 1 + xx - yy - zz, xy + yx, xz + zx, zy - yz
    elif yy >= zz:
        qx, qy, qz, qw = xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx
    else:
        qx, qy, qz, qw = xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy
    length = math.copysign(math.hypot(qx, qy, qz, qw), qw)
    return x, y, z, qx / length, qy / length, qz / length, qw / length
