"""A frame's covariance: its own solve, its keyframe against the window's anchor, and the anchors' drift."""

import numpy as np

from edgevo.geometry.cholesky import cholesky, cholesky_inverse
from edgevo.geometry.small import hat, put_block, rotation_of, sub, translation_of, vec
from edgevo.jit import helper, kernel, local_array, precompile
from edgevo.jit.arrays import Floats1, Floats2, Floats3
from edgevo.optimize.state import VISUAL_SIZE
from edgevo.optimize.window import Window

# The solvers take the sightings of a point as independent. They are not, and simulation shows by how much.
WINDOW_INFLATION = 3.0
FRAME_INFLATION = 1.5
SCALE_DRIFT = 4e-3  # of a free scale, for each anchor
TOTAL, LOCAL, FRAME = range(3)


@helper
def _add_mapped(jacobian: Floats2, covariance: Floats2, factor: float, out: Floats2) -> None:
    """out += factor * jacobian @ covariance @ jacobian.T"""
    size = len(covariance)
    for i in range(len(jacobian)):
        for k in range(size):
            entry = 0.0
            for m in range(size):
                entry += jacobian[i, m] * covariance[m, k]
            for j in range(i + 1):
                out[i, j] += factor * entry * jacobian[j, k]
        for j in range(i):
            out[j, i] = out[i, j]


@helper
def _lever(origin: Floats1, pose: Floats2, jacobian: Floats2) -> None:
    """How a pose moves with a shift, a turn and a growth of the world about `origin`."""
    arm = sub(translation_of(pose), vec(origin))
    for i in range(len(jacobian)):
        jacobian[i, i] = 1.0
    put_block(jacobian, 0, 3, hat((-arm[0], -arm[1], -arm[2])))
    jacobian[0, 6], jacobian[1, 6], jacobian[2, 6] = arm


@kernel
def _combine(
    pose: Floats2, information: Floats2, origin: Floats1, keyframe: Floats2, drift: Floats2, out: Floats3
) -> None:
    factor, own = local_array(np.float64, 6, 6), local_array(np.float64, 6, 6)
    lever, to_world = local_array(np.float64, 6, 7), local_array(np.float64, 6, 6)
    for i in range(6):
        for j in range(6):
            factor[i, j] = information[i, j]
    if cholesky(factor, 6):
        cholesky_inverse(factor, 6, own)
    put_block(to_world, 0, 0, rotation_of(pose))
    put_block(to_world, 3, 3, rotation_of(pose))
    _lever(origin, pose, lever)
    _add_mapped(to_world, own, FRAME_INFLATION, out[FRAME])
    _add_mapped(lever, keyframe, WINDOW_INFLATION, out[LOCAL])
    _add_mapped(lever, drift, 1.0, out[TOTAL])
    for i in range(6):
        for j in range(6):
            out[LOCAL, i, j] += out[FRAME, i, j]
            out[TOTAL, i, j] += out[LOCAL, i, j]


@kernel
def _carry(origin: Floats1, anchor: Floats2, drift: Floats2, added: Floats2, carried: Floats2) -> None:
    lever = local_array(np.float64, 7, 7)
    _lever(origin, anchor, lever)
    _add_mapped(lever, drift, 1.0, carried)
    _add_mapped(lever, added, WINDOW_INFLATION, carried)


class Uncertainty:
    def __init__(self, window: Window) -> None:
        self._window = window
        self._origin = np.zeros(3)  # that both covariances are about
        self._keyframe = np.zeros((6, 6))
        self._drift = np.zeros((7, 7))  # shift, turn and the logarithm of scale
        self._next: Floats2 | None = None  # the drift about the next anchor
        self._tilt_was_measured = False
        precompile(_combine, _carry)

    def clear(self) -> None:
        self._origin, self._keyframe = self._window.origin.copy(), np.zeros((6, 6))
        self.forget_drift()

    def forget_drift(self) -> None:
        self._drift, self._next = np.zeros((7, 7)), None

    def update(self, leaver: int | None) -> None:
        """After the window's adjustment, and before `leaver` goes."""
        window = self._window
        if self._next is not None:
            self._drift = self._next
        tilt_is_measured = window.size > VISUAL_SIZE
        if tilt_is_measured:
            self._drift[3:5] = self._drift[:, 3:5] = 0.0
        elif self._tilt_was_measured:  # the anchor now keeps the tilt that the IMU left it
            self._drift[3:5, 3:5] = WINDOW_INFLATION * self._keyframe[3:5, 3:5]
        self._origin, self._next, self._tilt_was_measured = window.origin.copy(), None, tilt_is_measured
        self._keyframe = window.covariance(np.arange(6) + 6 * window.order[-1])
        if leaver == window.order[0]:
            heir, carried = window.order[1], np.zeros((7, 7))
            _carry(self._origin, window.poses[heir], self._drift, window.covariance(np.arange(6) + 6 * heir), carried)
            if window.free_scale:
                carried[6, 6] += SCALE_DRIFT**2
            self._next = carried

    def of_frame(self, pose: Floats2, information: Floats2) -> Floats3:
        """The covariances TOTAL, LOCAL and FRAME."""
        out = np.zeros((3, 6, 6))
        _combine(pose, information, self._origin, self._keyframe, self._drift, out)
        return out
