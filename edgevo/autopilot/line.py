"""Keeps a port open from a thread of its own, and writes to it without ever waiting."""

import contextlib
import logging
import os
import select
import threading
import time
from collections import deque
from collections.abc import Callable

from edgevo.autopilot.address import Address
from edgevo.autopilot.ports import Port, open_port

TICK_NS = 100_000_000
REOPEN_S = 0.5
FIRST_OPEN_WAIT_S = 0.5
RETRY_MS, STALLED_RETRY_MS = 2, 10
MAX_QUEUED = 32
MAX_BACKLOG_BYTES = 64
MAX_WAIT_NS = 200_000_000  # a pose that waited longer is worse than none
STALL_NS = 1_000_000_000
CLOSE_WAIT_S = 0.5

# Called when its turn comes, so that sequence numbers and deltas count only what was written.
Encoder = Callable[[], bytes]

_log = logging.getLogger(__name__)


class Line:
    """The caller's own thread writes whenever the line is free, which saves a wake-up on every pose."""

    def __init__(
        self,
        address: Address,
        on_data: Callable[[bytes, int], None] = lambda data, now_ns: None,
        on_tick: Callable[[int], None] = lambda now_ns: None,
        on_open: Callable[[int], None] = lambda now_ns: None,
    ) -> None:
        self.offered = self.written = self.opens = 0
        self.fault = ""
        self._address = address
        self._on_data, self._on_tick, self._on_open = on_data, on_tick, on_open
        self._ns_per_byte = 1e9 / address.bytes_per_s if address.bytes_per_s else 0.0
        self._port: Port | None = None
        self._queue: deque[Encoder] = deque(maxlen=MAX_QUEUED)
        self._newest: deque[tuple[Encoder, int]] = deque(maxlen=1)
        self._unfinished = b""
        self._free_at_ns = self._stalled_since_ns = 0
        self._write_error: OSError | None = None
        self._writing = threading.Lock()
        self._closing, self._tried = threading.Event(), threading.Event()
        self._wake_out, self._wake_in = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._thread = threading.Thread(target=self._run, name="edgevo-link", daemon=True)

    @property
    def is_open(self) -> bool:
        return self._port is not None

    def start(self) -> None:
        self._thread.start()
        self._tried.wait(FIRST_OPEN_WAIT_S)

    def send(self, encoder: Encoder) -> None:
        """In order, and ahead of any waiting pose."""
        if self._port is not None:
            self._queue.append(encoder)
            self._flush_or_wake()

    def offer(self, encoder: Encoder) -> None:
        """A pose. It takes the place of one that still waits."""
        self.offered += 1
        if self._port is not None:
            self._newest.append((encoder, time.monotonic_ns()))
            self._flush_or_wake()

    def withdraw(self) -> None:
        self._newest.clear()

    def close(self) -> None:
        if self._closing.is_set():
            return
        self._closing.set()
        self._wake()
        self._thread.join(2 * CLOSE_WAIT_S)
        if not self._thread.is_alive():
            os.close(self._wake_out)
            os.close(self._wake_in)

    def _flush_or_wake(self) -> None:
        if not self._flush() and not self._stalled_since_ns:
            self._wake()

    def _wake(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(self._wake_in, b"\0")

    def _flush(self) -> bool:
        """Whether nothing is left to write."""
        if not self._writing.acquire(blocking=False):
            return False
        try:
            return self._port is None or self._write_all(self._port)
        except OSError as error:
            self._write_error = error
            return False
        finally:
            self._writing.release()

    def _write_all(self, port: Port) -> bool:
        while self._unfinished or self._queue or self._newest:
            now_ns = time.monotonic_ns()
            is_pose = not self._unfinished and not self._queue
            if is_pose and now_ns < self._free_at_ns:
                return False
            if is_pose and port.backlog() > MAX_BACKLOG_BYTES:
                return self._stall(now_ns)
            if is_pose:
                try:
                    encoder, offered_ns = self._newest.pop()
                except IndexError:  # withdrawn this instant
                    break
                data = encoder() if now_ns - offered_ns <= MAX_WAIT_NS else b""
            else:
                data = self._unfinished or self._queue.popleft()()
            if not data:
                continue
            taken = port.write(data)
            if taken:  # a message that was begun must be finished; one that was refused is dropped
                self._unfinished = data[taken:]
                self._free_at_ns = max(self._free_at_ns, now_ns) + int(taken * self._ns_per_byte)
                self.written += is_pose
            if taken < len(data):
                return self._stall(now_ns)
            if is_pose or not self._newest:
                self._stalled_since_ns = 0
        return True

    def _stall(self, now_ns: int) -> bool:
        self._stalled_since_ns = self._stalled_since_ns or now_ns
        return False

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                self._serve(open_port(self._address))
            except OSError as error:
                fault = error.strerror or str(error)
                if fault != self.fault:
                    _log.warning("%s: %s; trying again until it works", self._address.url, fault)
                self.fault = fault
            except Exception as error:  # the feed must outlive a message that nobody foresaw
                self.fault = repr(error)
                _log.exception("%s: restarting the link", self._address.url)
            self._tried.set()
            self._closing.wait(REOPEN_S)

    def _serve(self, port: Port) -> None:
        try:
            self._queue.clear()
            self._unfinished, self._write_error, self._stalled_since_ns = b"", None, 0
            self._port = port
            self.opens += 1
            self._on_open(time.monotonic_ns())
            self._tried.set()
            self._pump(port)
            deadline = time.monotonic() + CLOSE_WAIT_S
            while not (self._flush() and not port.backlog()) and time.monotonic() < deadline:
                time.sleep(RETRY_MS / 1000)
        finally:
            with self._writing:
                self._port = None
            port.close()

    def _pump(self, port: Port) -> None:
        poller = select.poll()
        poller.register(port.fd, select.POLLIN)
        poller.register(self._wake_out, select.POLLIN)
        opened_ns = next_tick_ns = time.monotonic_ns()
        while not self._closing.is_set():
            now_ns = time.monotonic_ns()
            if now_ns >= next_tick_ns:
                next_tick_ns = now_ns + TICK_NS
                self._on_tick(now_ns)
                self._tend(port, now_ns, opened_ns)
            idle = not (self._unfinished or self._queue or self._newest) or self._flush()
            if self._write_error:
                raise self._write_error
            retry_ms = STALLED_RETRY_MS if self._stalled_since_ns else RETRY_MS
            wait_ms = (next_tick_ns - now_ns) / 1e6 if idle else max(retry_ms, (self._free_at_ns - now_ns) / 1e6)
            for fd, _ in poller.poll(min(wait_ms, TICK_NS / 1e6)):
                if fd == self._wake_out:
                    os.read(fd, 4096)
                elif data := port.read():
                    self._on_data(data, time.monotonic_ns())

    def _tend(self, port: Port, now_ns: int, opened_ns: int) -> None:
        if self.fault and now_ns - opened_ns > STALL_NS:
            _log.info("%s works now", self._address.url)
            self.fault = ""
        if self._stalled_since_ns and now_ns - self._stalled_since_ns > STALL_NS:
            with self._writing:
                self._unfinished, self._stalled_since_ns = b"", 0
                if port.backlog() or self._address.scheme == "serial":
                    port.discard_backlog()
