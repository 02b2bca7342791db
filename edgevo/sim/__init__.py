"""A simulator with exact truth."""
