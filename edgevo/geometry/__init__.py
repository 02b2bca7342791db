"""Lie groups, lenses, solvers and uncertainty."""
