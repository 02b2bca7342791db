"""The link to a flight controller: poses out, sensors in, and its parameters."""

from edgevo.autopilot.compact import CompactSerial
from edgevo.autopilot.link import AutopilotLink
from edgevo.autopilot.session import probe

__all__ = ["AutopilotLink", "CompactSerial", "probe"]
