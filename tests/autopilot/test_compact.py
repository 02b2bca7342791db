"""Reads the packets by the table in docs/serial-format.md, so the two cannot part."""

import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from edgevo import Estimate, State
from edgevo.autopilot import CompactSerial
from edgevo.config.autopilot import AutopilotConfig
from tests.autopilot.bench import wait_for
from tests.autopilot.flight import PerfectOdometry, mounting_settings, tour

MANUAL = (Path(__file__).parents[2] / "docs/serial-format.md").read_text()
FIELDS = re.findall(r"^\| (\d+) \| (u?)int(\d+) \| `(\w+)`", MANUAL, re.MULTILINE)


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte << 8
        for _ in range(8):
            value = (value << 1 ^ (0x1021 if value & 0x8000 else 0)) & 0xFFFF
    return value


def decode(packet):
    fields = {
        name: int.from_bytes(packet[int(at) : int(at) + int(bits) // 8], "little", signed=not unsigned)
        for at, unsigned, bits, name in FIELDS
    }
    assert sum(int(bits) for _, _, bits, _ in FIELDS) == 8 * len(packet) == 8 * fields["length"]
    assert (fields["sync1"], fields["sync2"], fields["version"], fields["crc"]) == (0xED, 0x60, 1, crc(packet[2:-2]))
    return fields


@pytest.fixture
def exchange(make_wire, clock):
    wire = make_wire("pty", 115200)
    with closing(CompactSerial(wire.url, AutopilotConfig(**mounting_settings("downward")))) as feed:
        wait_for(lambda: feed._line.is_open)

        def publish(estimate):
            clock.now_ns += 50_000_000
            feed.publish(estimate)
            return decode(wire.read(60))

        yield publish


def test_a_tour_reads_as_the_manual_says(exchange):
    odometry = PerfectOdometry(tour, "downward")
    packets = [exchange(odometry.estimate(2**32 * 1000 + step * 500_000_000, step / 2)) for step in range(9)]

    assert [packet["sequence"] for packet in packets] == list(range(9))
    assert (packets[1]["vx"], packets[3]["vy"], packets[5]["vz"], packets[7]["yaw_rate"]) == (3142, 1571, -785, 1571)
    expected = {"x": 2000, "y": 1000, "z": -500, "roll": 0, "pitch": 0, "yaw": 10000, "time": 4_000_000}
    expected |= {"state": 1, "quality": 80, "flags": 1, "resets": packets[0]["resets"], "position_sigma": 174}
    assert {name: packets[-1][name] for name in expected} == expected


def test_no_pose_is_flagged_and_a_restart_is_counted(exchange):
    odometry = PerfectOdometry(tour, "downward")
    good = odometry.estimate(0, 0.5)
    first = exchange(good)
    for bad in (Estimate(1, State.LOST), replace(good, metric=False), replace(good, velocity=good.velocity * 20)):
        packet = exchange(bad)
        assert (packet["flags"], packet["quality"], packet["x"], packet["vx"]) == (0, 0, 0, 0)
    odometry.restart(0.5)
    assert exchange(odometry.estimate(10**8, 0.5))["resets"] != first["resets"]


def test_the_manuals_example_is_a_valid_packet():
    packet = decode(bytes.fromhex(re.search(r"^ed 60 [0-9a-f \n]+", MANUAL, re.MULTILINE)[0]))
    assert (packet["x"], packet["y"], packet["z"], packet["yaw"]) == (2000, 1000, -500, 10000)
    assert crc(b"123456789") == 0x29B1
