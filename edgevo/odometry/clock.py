"""Turns the frames' stamps into seconds that only go forward."""

from collections import deque

MAX_STEP_S = 2.0
MIN_STEP_S = 1e-4
JITTER = 0.25  # of a step


class Clock:
    def __init__(self) -> None:
        self.epoch_ns = 0  # the stamp of second 0
        self.now_s = 0.0
        self._last_ns: int | None = None
        self._steps_s: deque[float] = deque(maxlen=15)
        self.step_s = 0.05  # their median

    @property
    def jitter_s(self) -> float:
        """The deviation of a stamp, robustly."""
        errors_s = sorted([abs(step_s - self.step_s) for step_s in self._steps_s])
        return errors_s[len(errors_s) * 2 // 3] if errors_s else 0.0

    def steadied(self, since_s: float) -> float:
        """The seconds since then without the stamps' jitter: a camera's own rate is steadier than they are."""
        steps = (self.now_s - since_s) / self.step_s
        return self.step_s * (round(steps) if steps > 0.5 and abs(steps - round(steps)) < JITTER else steps)

    def tick(self, time_ns: int) -> str:
        """Returns what was wrong with the stamp, or nothing. A wrong one counts as a usual step."""
        last_ns, self._last_ns = self._last_ns, time_ns
        if last_ns is None:
            self.epoch_ns = time_ns
            return ""
        step_s = 1e-9 * (time_ns - last_ns)
        if MIN_STEP_S <= step_s <= MAX_STEP_S:
            self._steps_s.append(step_s)
            self.step_s = sorted(self._steps_s)[(len(self._steps_s) - 1) // 2]
            self.now_s = 1e-9 * (time_ns - self.epoch_ns)
            return ""
        self.now_s += self.step_s
        self.epoch_ns = time_ns - round(1e9 * self.now_s)
        what = f"jumped by {step_s:.3g} s" if step_s > MAX_STEP_S else "ran backwards" if step_s < 0 else "stood still"
        return f"the frames' time {what}; stamp them from a monotonic clock, in nanoseconds"
