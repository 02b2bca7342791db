"""What the public functions ask of an image."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edgevo.errors import InputError
from edgevo.geometry.lens import MAX_SIDE_PX, MIN_SIDE_PX


def grey_image(values: ArrayLike, name: str, shape: tuple[int, ...] | None = None) -> NDArray[np.uint8]:
    """A contiguous, read-only view or copy."""
    image = np.ascontiguousarray(values).view()
    if image.ndim != 2 or image.dtype != np.uint8:
        raise InputError(f"{name} has the shape {image.shape} and holds {image.dtype}; give one channel of uint8")
    size = f"{name} is {image.shape[1]}x{image.shape[0]}"
    if shape is not None and image.shape != shape:
        raise InputError(f"{size}, where {shape[1]}x{shape[0]} is needed")
    if not MIN_SIDE_PX <= min(image.shape) <= max(image.shape) <= MAX_SIDE_PX:
        raise InputError(f"{size}; each side must be {MIN_SIDE_PX} to {MAX_SIDE_PX} pixels")
    image.flags.writeable = False
    return image
