"""Keeps the garbage collector off what start-up makes, which lives as long as the run."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """For imports, which make little garbage. Not for compiling, which makes much."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def thawed_at_the_end() -> Iterator[None]:
    """Whatever is frozen within goes back to the collector."""
    try:
        yield
    finally:
        gc.unfreeze()
