import time

import pytest

from tests.autopilot import wires
from tests.autopilot.bench import Bench, Clock
from tests.autopilot.flight import weave


@pytest.fixture
def make_wire(tmp_path):
    made = []

    def make(kind, baud=921600):
        made.append(wires.Pty(tmp_path, baud) if kind == "pty" else wires.Tcp() if kind == "tcp" else wires.Udp(kind))
        return made[-1]

    yield make
    for wire in made:
        wire.unplug()


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(time, "monotonic_ns", Clock())
    return time.monotonic_ns


@pytest.fixture
def make_bench(make_wire, clock):
    made = []

    def make(wire="udpout", motion=weave, baud=921600, **options):
        made.append(Bench(clock, make_wire(wire, baud), motion, **options))
        return made[-1]

    yield make
    for bench in made:
        bench.link.close()
        assert bench.autopilot.faults == []


@pytest.fixture(autouse=True)
def own_state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
