"""A parked single camera's distances are made up. They share one error, which the first motion shows."""

from edgevo.odometry.mapper import Mapper
from edgevo.odometry.tracker import Tracker

SURELY_FELT, SURELY_MORE = 4.0, 2.0  # deviations of the shift that the IMU felt
LEAST_RATIO = 0.15  # of the seen shift to the felt one; less is noise
SEEN_PX = 0.12
UNFELT_KEYFRAMES = 2  # a brisk start has one
NO_SHIFTS = (0.0, 0.0, 1.0)


class DepthGuess:
    def __init__(self, tracker: Tracker, mapper: Mapper) -> None:
        self._tracker, self._mapper = tracker, mapper
        self.restart()

    def restart(self) -> None:
        self.shifts = NO_SHIFTS  # since the keyframe: as seen, as felt, and the latter's deviation
        self.has_moved, self._unfelt = False, 0

    @property
    def creeps(self) -> bool:
        """Whether the camera keeps seeing a motion that is too gentle for the IMU to measure."""
        return not self.has_moved and self._unfelt >= UNFELT_KEYFRAMES

    def revise(self) -> None:
        """Before a keyframe."""
        (seen, felt, deviation), self.shifts = self.shifts, NO_SHIFTS
        if self.has_moved:
            return
        self._unfelt += seen * self._tracker.nearness * self._tracker.focal_px > SEEN_PX
        if felt > SURELY_FELT * deviation:
            self._mapper.bring_nearer(max(seen / felt, LEAST_RATIO))
            self.has_moved = True
        elif seen > felt + SURELY_MORE * deviation:  # near points show a shift long before the IMU does
            self._mapper.bring_nearer(seen / max(felt, deviation))
