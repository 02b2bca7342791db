"""The rig: reading, writing and estimating it."""
