"""The link to ArduPilot and PX4."""
