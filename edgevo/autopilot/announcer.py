"""Tells the pilot what the feed is doing."""

import threading
from collections.abc import Callable

from edgevo.autopilot.protocol import Message, mavlink
from edgevo.records import State

BURST = 4  # a state that flickers is reported once a second after this many
SECOND_NS = 1_000_000_000
REMIND_NS = 15 * SECOND_NS
TEXT_BYTES = 50


def _text(label: str, reason: str) -> str:
    """The fullest wording that fits. A reason is a cause, then a semicolon and a cure."""
    if reason in ("", label):
        return f"edgevo: {label}"
    cause = reason.partition(";")[0]
    wordings = [f"edgevo: {label}: {reason}", f"edgevo: {label}: {cause}"]
    if label == State.DEGRADED.value:  # the severity says as much
        wordings.append(f"edgevo: {cause}")
    return next((text for text in wordings if len(text) <= TEXT_BYTES), wordings[1][: TEXT_BYTES - 3] + "...")


class Announcer:
    def __init__(self, send: Callable[[Message], None]) -> None:
        self._send = send
        self._status: tuple[int, str] | None = None
        self._told: tuple[int, str] | None = None
        self._told_ns = self._spent_until_ns = 0
        self._lock = threading.Lock()

    def report(self, state: State, reason: str, feeding: bool, now_ns: int) -> None:
        if feeding:
            severity = mavlink.MAV_SEVERITY_INFO if state is State.TRACKING else mavlink.MAV_SEVERITY_WARNING
            label = state.value
        else:
            severity = mavlink.MAV_SEVERITY_NOTICE if state is State.STARTING else mavlink.MAV_SEVERITY_CRITICAL
            label = state.value if state in (State.STARTING, State.LOST) else "no pose"
        self._status = severity, _text(label, reason)
        self.tick(now_ns)

    def tick(self, now_ns: int, unheard_before_ns: int = 0) -> None:
        status = self._status
        if status is None or now_ns < self._spent_until_ns - (BURST - 1) * SECOND_NS:
            return
        overdue = status[0] != mavlink.MAV_SEVERITY_INFO and now_ns - self._told_ns > REMIND_NS
        if (status != self._told or overdue or self._told_ns < unheard_before_ns) and self._lock.acquire(False):
            self._told, self._told_ns = status, now_ns
            self._spent_until_ns = max(self._spent_until_ns, now_ns) + SECOND_NS
            self._lock.release()
            self._send(mavlink.MAVLink_statustext_message(status[0], status[1].encode("ascii", "replace")))
