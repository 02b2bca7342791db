"""Counts what happened in a run, and tells of each change of state."""

import logging
import re
from collections import Counter
from collections.abc import Callable

from edgevo.records import Estimate, State

# A state that flickers may fill only so many lines: a burst, then one a second.
_BURST_LINES, _LINE_NS = 10, 1_000_000_000
_MAX_REASONS = 100
_log = logging.getLogger(__name__)


def _kind(reason: str) -> str:
    """Reasons that differ only in their numbers are one reason."""
    return re.sub(r"[-\d.]+", "", reason)


class Tally:
    def __init__(self, on_change: Callable[[str], None]) -> None:
        self.frames = self.poses = self.resets = 0
        self.track_ms = self.total_ms = self.slowest_ms = 0.0  # the first two are sums
        self.metric = False
        self.state = State.STARTING
        self._on_change = on_change
        self._frames_without_pose: Counter[str] = Counter()
        self._wording: dict[str, str] = {}
        self._reason = self._kind = ""
        self._told = (State.STARTING, "", 0)
        self._lines_left, self._told_ns = float(_BURST_LINES), 0

    def add(self, estimate: Estimate, track_ms: float, prepare_ms: float) -> None:
        self.frames += 1
        self.state, self.resets = estimate.state, estimate.resets
        self.track_ms += track_ms
        self.total_ms += track_ms + prepare_ms
        self.slowest_ms = max(self.slowest_ms, track_ms + prepare_ms)
        if estimate.reason != self._reason:
            self._reason, self._kind = estimate.reason, _kind(estimate.reason)
        if estimate.world_from_camera is not None:
            self.poses += 1
            self.metric = estimate.metric
        elif self._kind in self._wording or len(self._wording) < _MAX_REASONS:
            self._frames_without_pose[self._kind] += 1
            self._wording[self._kind] = estimate.reason or estimate.state.value
        if (self.state, self._kind, self.resets) != self._told:
            self._tell(estimate)

    def reasons_for_no_pose(self) -> list[tuple[str, int]]:
        """The commonest few, with their numbers of frames."""
        return [(self._wording[kind], frames) for kind, frames in self._frames_without_pose.most_common(3)]

    def _tell(self, estimate: Estimate) -> None:
        earned = abs(estimate.time_ns - self._told_ns) / _LINE_NS
        if self._lines_left + earned < 1:
            return
        self._lines_left, self._told_ns = min(self._lines_left + earned, _BURST_LINES) - 1, estimate.time_ns
        text = estimate.state.value + (f": {estimate.reason}" if estimate.reason else "")
        if estimate.resets != self._told[2]:
            text += f" (reset {estimate.resets})"
        self._told = (self.state, self._kind, self.resets)
        is_fine = estimate.state in (State.STARTING, State.TRACKING)
        _log.log(logging.INFO if is_fine else logging.WARNING, "frame %d: %s", self.frames - 1, text)
        self._on_change(text)
