"""A world of textured rectangles, z up, in metres."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edgevo.errors import InputError

_GEOMETRY = [(name, np.float64, (3,)) for name in ("corner", "u", "v", "normal", "velocity")]
_NUMBERS = [(name, np.float64) for name in ("width", "height", "grey", "contrast", "density", "grain_m", "period_m")]
# Seen from the side that its normal points to. A backdrop (ground, a room's wall) hides nothing but other backdrops.
FACE = np.dtype([*_GEOMETRY, *_NUMBERS, ("seed", np.int64), ("backdrop", np.int64)], align=True)
Faces = NDArray[np.void]


@dataclass(frozen=True)
class Texture:
    contrast: float = 40.0  # grey levels of the strongest mark; 0 is plain paint
    density: float = 0.6  # the share of cells that carry a mark
    grain_m: float = 1.0  # the largest marks; the smallest are about 500 times smaller
    period_m: float = 0.0  # if set, every face carries the same pattern, repeated at this distance

    def __post_init__(self) -> None:
        if not (0 <= self.contrast <= 255 and 0 < self.density <= 1 and self.grain_m >= 0.01 and self.period_m >= 0):
            raise InputError(f"{self} needs contrast 0 to 255, density above 0 up to 1, grain_m 0.01 or more")


def box(
    centre: ArrayLike, size: ArrayLike, yaw: float, texture: Texture, rng: np.random.Generator, *, hollow: bool = False
) -> Faces:
    """The six faces of an upright box; a `hollow` one is a backdrop, seen from inside."""
    c, s = np.cos(yaw), np.sin(yaw)
    axes, size = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]]), np.asarray(size, float)
    n, u, v = [0, 1, 2, 0, 1, 2], [1, 2, 0, 1, 2, 0], [2, 0, 1, 2, 0, 1]
    outward = axes[n] * np.repeat([1, -1], 3)[:, None]
    faces = np.zeros(6, FACE)
    faces["u"], faces["v"], faces["normal"] = axes[u], axes[v], -outward if hollow else outward
    faces["width"], faces["height"] = size[u], size[v]
    faces["corner"] = centre + (outward * size[n, None] - axes[u] * size[u, None] - axes[v] * size[v, None]) / 2
    faces["backdrop"] = hollow
    for name in ("contrast", "density", "grain_m", "period_m"):
        faces[name] = getattr(texture, name)
    greys, seeds = rng.uniform(95, 155, 6), rng.integers(1 << 30, size=6)
    faces["grey"], faces["seed"] = (125, 1) if texture.period_m else (greys, seeds)
    return faces


@dataclass(frozen=True, eq=False)
class Scene:
    """A face with a velocity is at its corner at time 0."""

    faces: Faces

    @staticmethod
    def of(parts: Sequence[Faces]) -> "Scene":
        return Scene(np.concatenate(parts, dtype=FACE))

    def cast(self, origins: ArrayLike, directions: ArrayLike, time_s: ArrayLike = 0.0) -> NDArray[np.float64]:
        """How many of its lengths each ray (n, 3) runs before it meets a face; infinite if it meets none."""
        origins, directions = np.broadcast_arrays(np.atleast_2d(origins), np.atleast_2d(directions))
        nearest = np.full(len(origins), np.inf)
        for face in self.faces:
            start = origins - face["corner"] - np.multiply.outer(time_s, face["velocity"])
            approach = -directions @ face["normal"]
            reach = np.divide(start @ face["normal"], approach, out=np.full(len(origins), -1.0), where=approach > 0)
            hit = start + reach[:, None] * directions
            u, v = hit @ face["u"], hit @ face["v"]
            inside = (reach > 0) & (u >= 0) & (u <= face["width"]) & (v >= 0) & (v <= face["height"])
            nearest = np.where(inside, np.minimum(nearest, reach), nearest)
        return nearest
