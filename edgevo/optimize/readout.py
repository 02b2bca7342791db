"""Learns a rolling shutter's readout time, for the many calibrations that leave it out.

It goes by changes in the rate of turn: a steady turn distorts every frame alike, as a wrong focal length would.
"""

import math

import numpy as np

from edgevo.geometry.normal_equations import GRADIENT, add_row, solve_pose_step
from edgevo.geometry.small import cross, dot, rotation_of, scaled, sub, translation_of, vec, vec_at
from edgevo.jit import kernel, local_array, precompile
from edgevo.jit.arrays import Floats1, Floats2
from edgevo.optimize.pose import depth_free_rows
from edgevo.vision.measurement import MIDDLE_ROW, READOUT, TURN
from edgevo.vision.tracks import Tracks

LEAST_S, MOST_S = 0.003, 0.06  # less is as well taken for a global shutter
CORRELATION = 10.0  # the deviation is this many times what independent sightings would leave
BRISK_RAD_S = 1.0  # a smaller change in the rate of turn is mostly its noise
# Points that a wrong readout bends too far are lost, which draws the estimate to the value in use. So it forgets.
SUREST_S = 0.004


@kernel
def _regress(tracks: Tracks, pose: Floats2, sweep: Floats1, noise: float) -> tuple[float, float]:
    """Of the errors on what a second of readout would do to the points, with the pose free: Σxx and Σxy."""
    by_x, by_y = local_array(np.float64, 6, 8), local_array(np.float64, 6, 8)
    rotation, xx, xy = rotation_of(pose), 0.0, 0.0
    for track in tracks:
        change = sub(vec_at(sweep, TURN), vec(track.first_turn))
        briskness = dot(change, change) * (2.0 * sweep[MIDDLE_ROW] / BRISK_RAD_S) ** 2
        if not track.inlier or briskness < 0.1:
            continue
        row_a, row_b, along, across, ray, nearness = depth_free_rows(track, rotation, translation_of(pose))
        skew = scaled(cross(change, ray), track.found[1] - sweep[MIDDLE_ROW])
        weight = briskness / (1.0 + briskness) / (noise * noise + track.error / 25.0)
        for row, residual in ((row_a, along), (row_b, across)):
            x = dot(row, skew)
            y = residual + sweep[READOUT] * x
            add_row(by_x, row, ray, nearness, x, weight)
            add_row(by_y, row, ray, nearness, y, weight)
            xx, xy = xx + weight * x * x, xy + weight * x * y
    shift, turn, explained = solve_pose_step(by_x)
    if explained < 0.0:
        return 0.0, 0.0
    for i in range(3):
        xy += shift[i] * by_y[i, GRADIENT] + turn[i] * by_y[3 + i, GRADIENT]
    return xx - explained, xy


class ReadoutLearner:
    def __init__(self) -> None:
        self._xx, self._xy = 1.0, 0.0
        precompile(_regress)

    def update(self, tracks: Tracks, pose: Floats2, sweep: Floats1, noise: float) -> None:
        """After a frame's pose solve. Sets the sweep's readout once that is clearly not zero."""
        xx, xy = _regress(tracks, pose, sweep, noise)
        if xx > 0.0 and math.isfinite(xx + xy):
            kept = min((CORRELATION / SUREST_S) ** 2 / self._xx, 1.0)
            self._xx, self._xy = kept * self._xx + xx, kept * self._xy + xy
            readout_s, deviation_s = self._xy / self._xx, CORRELATION / math.sqrt(self._xx)
            sweep[READOUT] = min(max(readout_s, -MOST_S), MOST_S) if abs(readout_s) > LEAST_S + deviation_s else 0.0
