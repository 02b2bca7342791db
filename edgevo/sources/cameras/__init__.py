"""Live cameras, and an IMU on the same board."""
