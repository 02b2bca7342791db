"""Frames in, estimates out: no I/O, clock or threads."""
