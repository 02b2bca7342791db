"""The pose solve, the window adjustment and their factors."""
