"""Gives a single camera's window its scale from the gauges, and keeps it there."""

import math
from collections import deque

import numpy as np

from edgevo.odometry.mapper import Mapper
from edgevo.odometry.motion import pixels_apart
from edgevo.odometry.scale_gauges import Gauge, Gauging
from edgevo.odometry.tracker import Tracker
from edgevo.optimize.state import VISUAL_SIZE

START_DEVIATION = 0.035
DRIFT, DRIFT_PER_RAD = 0.003, 0.08  # between keyframes; in a turn, what is left of the lens's error becomes scale
SOFT_LIMIT = 3.0  # deviations
DISSENTERS = 8  # gaugings in a row that agree with each other and not with the window
DISSENT = 0.15


class Scale:
    def __init__(self, gauges: list[Gauge], mapper: Mapper) -> None:
        self.gauges = gauges
        self._mapper = mapper
        self._unused: deque[Gauging] = deque(maxlen=DISSENTERS)

    def restart(self) -> None:
        self._unused.clear()
        for gauge in self.gauges:
            gauge.restart()

    def update(self, tracker: Tracker, metric: bool) -> Gauging | None:
        """At a keyframe. Returns the factor by which the window must be rescaled at once, if any."""
        window = self._mapper.window
        last = window.poses[window.order[-2]] if len(window.order) > 1 else None
        if self.gauges and last is not None and window.size == VISUAL_SIZE and not window.free_scale:
            window.loosen(window.growth() * (DRIFT + DRIFT_PER_RAD * pixels_apart(last, tracker.pose, 0.0, 1.0)))
        for gauge in self.gauges:
            gauging = gauge.read(tracker, last)
            if gauging is None or not (0 < gauging.scale < math.inf and gauging.deviation < 0.2):
                continue
            if metric and abs(math.log(gauging.scale)) < DISSENT + gauging.deviation:
                self._unused.clear()
                self.draw(gauging)
            else:
                self._unused.append(gauging)
        return self._agreed() if len(self._unused) >= (DISSENTERS if metric else 2) else None

    def draw(self, gauging: Gauging) -> None:
        window, error = self._mapper.window, math.log(gauging.scale)
        deviation = math.hypot(gauging.deviation, error / SOFT_LIMIT)
        window.add_to_prior(window.log_scale_row()[None] / deviation, np.array([-error / deviation]))
        window.free_scale = False

    def _agreed(self) -> Gauging | None:
        scales, deviations = np.array(self._unused).T
        logarithms = np.log(scales)
        agree = abs(logarithms - np.median(logarithms)) < 2 * deviations
        weights = agree / deviations**2
        if agree.sum() < max(2, 0.6 * len(agree)):
            return None
        deviation = weights.sum() ** -0.5
        if deviation > START_DEVIATION and len(agree) < DISSENTERS:
            return None
        return Gauging(math.exp(weights @ logarithms / weights.sum()), deviation)
