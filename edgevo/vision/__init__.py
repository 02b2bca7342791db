"""Pyramids, corners, patch tracking and matching."""
