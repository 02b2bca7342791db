"""Tells systemd that the service is ready, alive or stopping. Without systemd it does nothing."""

import contextlib
import os
import socket
import time

_PINGS_PER_TIMEOUT = 4


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self.is_supervised = bool(address)
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) if address else None
        timeout_us = os.environ.get("WATCHDOG_USEC", "")
        self._period_s = min(int(timeout_us) / 1e6 / _PINGS_PER_TIMEOUT, 1.0) if timeout_us.isdecimal() else 1.0
        self._ping_due_s = 0.0

    def ready(self) -> None:
        self._send("READY=1")

    def alive(self) -> None:
        """Only the frame loop calls this: if it hangs or its camera stays away, systemd must restart us."""
        if self._socket and (now := time.monotonic()) >= self._ping_due_s:
            self._ping_due_s = now + self._period_s
            self._send("WATCHDOG=1")

    def status(self, text: str) -> None:
        self._send("STATUS=" + " ".join(text.split()))

    def close(self) -> None:
        self._send("STOPPING=1")
        if self._socket:
            self._socket.close()

    def _send(self, message: str) -> None:
        if self._socket:
            with contextlib.suppress(OSError):
                self._socket.sendto(message.encode(errors="replace"), socket.MSG_DONTWAIT, self._address)
