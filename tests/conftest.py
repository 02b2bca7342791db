import os
from pathlib import Path

import pytest

# Before edgevo is imported: every array and vector access in a kernel is checked.
os.environ.setdefault("EDGEVO_CHECK_BOUNDS", "1")
# Its idle threads spin, which makes small solves several times slower on a busy machine.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data beside the checkout. Tests that need it are skipped without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "recordings").is_dir():
        pytest.skip("no ../shared")
    return folder
