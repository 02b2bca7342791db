import shutil
import time

import pytest

from edgevo.sim import simulate
from edgevo.sim.recording import write_recording
from edgevo.sources.cameras import feed
from edgevo.sources.cameras.device import Device, Shot
from tests.autopilot.wires import Pty


@pytest.fixture(scope="session")
def flight():
    return simulate("room", "stereo", seconds=2)


@pytest.fixture(scope="session")
def recording(flight, tmp_path_factory):
    """Forty stereo frames. Leave it as it is."""
    write_recording(flight, flight, folder := tmp_path_factory.mktemp("recording"))
    return folder


@pytest.fixture
def own_recording(recording, tmp_path):
    return shutil.copytree(recording, tmp_path / "recording")


@pytest.fixture
def camera(flight, monkeypatch):
    """Stands in for the driver of any live camera, and shows its `images`."""

    class StillCamera(Device):
        def __init__(self):
            self.capture, self.images = {}, flight.frame(0).images

        def read(self, timeout_s):
            time.sleep(0.01)
            return Shot(time.monotonic_ns(), self.images)

        def close(self):
            pass

    device = StillCamera()
    monkeypatch.setattr(feed, "open_device", lambda *_: device)
    return device


@pytest.fixture
def wire(tmp_path):
    yield (wire := Pty(tmp_path))
    wire.unplug()


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    monkeypatch.delenv("NOTIFY_SOCKET", raising=False)
