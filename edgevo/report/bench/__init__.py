"""Times the odometry and its parts, for `edgevo bench` and the tools."""
