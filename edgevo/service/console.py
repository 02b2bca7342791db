"""What a run says as it goes. A stalled terminal or journal never holds up a frame."""

import logging
import sys
from collections.abc import Callable
from typing import Any

from edgevo.sinks.background import Background

_QUEUED_LINES = 1000


class Console(logging.Handler):
    """While entered, takes edgevo's log messages, and shows a progress bar under them on a terminal."""

    def __init__(
        self,
        frame_count: int | None,
        progress: Callable[[], tuple[int, str]],
        listener: Callable[[bool, str], None] | None,
    ) -> None:
        super().__init__()
        self._progress, self._listener = progress, listener
        self._logger = logging.getLogger("edgevo")
        self._bar: Any = None
        if sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(total=frame_count, unit=" frames", leave=False, dynamic_ncols=True, miniters=0)
        self._lines: Background[str] = Background(
            self._print, self._redraw, self._clear, lambda _: None, _QUEUED_LINES, patient=False
        )

    def __enter__(self) -> "Console":
        self._logger.addHandler(self)
        self._logger.propagate = False
        return self

    def __exit__(self, *_: object) -> None:
        self._logger.removeHandler(self)
        self._logger.propagate = True
        self._lines.close()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        self._lines.put(f"edgevo: {message}", 1)
        if self._listener:
            self._listener(record.levelno >= logging.WARNING, message)

    def _print(self, line: str) -> None:
        if self._bar is None:
            print(line, file=sys.stderr, flush=True)
        else:
            self._bar.write(line, file=sys.stderr)

    def _redraw(self) -> None:
        if self._bar is not None:
            frames, state = self._progress()
            self._bar.set_postfix_str(state, refresh=False)
            self._bar.update(frames - self._bar.n)

    def _clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
