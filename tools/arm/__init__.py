"""The parts of tools/check-arm."""
