"""Slow output, done in batches on a thread of its own."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")

PERIOD_S = 0.4
STALL_S = 3.0  # a writer that takes no item for this long is not waited for


class Background(Generic[Item]):
    """Hands items to `write`, calls `flush` after each batch and `finish` at the end, all off the caller's thread.

    At most about `capacity_bytes` wait. Past that `put` drops the item, unless `patient`: a recording can wait
    for a slow disk, though not for a stalled one. The first exception ends the writing and is kept in `error`.
    """

    def __init__(
        self,
        write: Callable[[Item], object],
        flush: Callable[[], object],
        finish: Callable[[], object],
        on_error: Callable[[Exception], object],
        capacity_bytes: int,
        patient: bool,
    ) -> None:
        self.dropped = 0
        self.error: Exception | None = None
        self._write, self._flush, self._finish, self._on_error = write, flush, finish, on_error
        self._capacity, self._patient = capacity_bytes, patient
        self._queue: deque[tuple[Item, int]] = deque()
        # Each count has one writer, so no lock is needed.
        self._bytes_put = self._bytes_taken = 0
        self._stalled_at = -1
        self._closing = False
        self._wake, self._progress = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    @property
    def fill(self) -> float:
        """The share of the capacity that is in use."""
        return (self._bytes_put - self._bytes_taken) / self._capacity

    def put(self, item: Item, size_bytes: int, max_fill: float = 1.0) -> None:
        """A `max_fill` under 1 marks an item to be dropped before the others."""
        fill = self.fill
        if fill > 0.1:
            self._wake.set()
            while fill >= max_fill and self._patient and self._advances():
                fill = self.fill
        if fill >= max_fill or self.error:
            self.dropped += 1
            return
        self._bytes_put += size_bytes
        self._queue.append((item, size_bytes))

    def close(self) -> bool:
        """Whether all that was queued has been written."""
        self._closing = True
        self._wake.set()
        while self._thread.is_alive():
            taken = self._bytes_taken
            self._thread.join(STALL_S)
            if self._thread.is_alive() and taken == self._bytes_taken:
                return False
        return self.error is None

    def _advances(self) -> bool:
        taken = self._bytes_taken
        if taken == self._stalled_at or self.error:
            return False
        self._progress.clear()
        self._wake.set()
        if not self._progress.wait(STALL_S) and taken == self._bytes_taken:
            self._stalled_at = taken
        return True

    def _work(self) -> None:
        try:
            closing = False
            while not closing:
                self._wake.wait(PERIOD_S)
                self._wake.clear()
                closing = self._closing
                for _ in range(len(self._queue)):
                    item, size_bytes = self._queue.popleft()
                    self._write(item)
                    self._bytes_taken += size_bytes
                    if not self._progress.is_set():
                        self._progress.set()
                self._flush()
            self._finish()
        except Exception as error:  # whatever went wrong here, the poses go on
            self.error = error
            self._queue.clear()
            self._progress.set()
            self._on_error(error)
