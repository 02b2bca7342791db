"""What Linux tells about the board's health."""

import contextlib
import mmap
from pathlib import Path

# The bits of a Raspberry Pi's `get_throttled`. Sixteen places higher they mean "since boot".
UNDER_VOLTAGE, SLOWED_DOWN = 0b0001, 0b1110
SINCE_BOOT = 16


def temperature_c(root: Path = Path("/")) -> float | None:
    readings = []
    for zone in root.glob("sys/class/thermal/thermal_zone*"):
        with contextlib.suppress(OSError, ValueError, TypeError):  # a sleeping sensor refuses to be read
            if "pmic" not in (zone / "type").read_text().lower():  # a Jetson's reads a constant 100 °C
                readings.append(int((zone / "temp").read_text()) / 1000)
    return max(readings, default=None)


def throttled_bits(root: Path = Path("/")) -> int | None:
    for path in root.glob("sys/devices/platform/soc*/*:firmware/get_throttled"):
        with contextlib.suppress(OSError, ValueError):
            return int(path.read_text(), 16)
    return None


def memory_mb() -> float | None:
    try:
        with open("/proc/self/statm") as file:
            return round(int(file.read().split()[1]) * mmap.PAGESIZE / 1e6, 2)
    except OSError:
        return None


def board_health() -> dict[str, float]:
    readings = {"memory_mb": memory_mb(), "temperature_c": temperature_c(), "throttled": throttled_bits()}
    return {name: value for name, value in readings.items() if value is not None}
