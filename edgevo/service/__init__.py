"""The run loop, the watchdog and health checks."""
