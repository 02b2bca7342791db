"""The kernel decorators, the vector type and the compile cache."""

from edgevo.jit.decorators import helper, inline, kernel, precompile
from edgevo.jit.local import local_array

__all__ = ["helper", "inline", "kernel", "local_array", "precompile"]
