"""The errors that edgevo raises on purpose. Each message names the cause and the cure."""


class EdgevoError(Exception):
    """Something failed that the user can act on. The command exits with status 1."""


class InputError(EdgevoError, ValueError):
    """A file, setting or argument is wrong. The command exits with status 2."""
