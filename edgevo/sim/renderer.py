"""Draws a scene through a lens. The only lens code used is `Lens.unproject`, once for each pixel."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edgevo.geometry.lens import Lens
from edgevo.jit import precompile
from edgevo.sim.culling import OUTLINE, outline_faces
from edgevo.sim.lanes import LANES
from edgevo.sim.raster import BLOCK_TILES, TILE_ROWS, draw
from edgevo.sim.scene import Scene

FILTER_PX = 2.4  # the width of a sharp lens's parabolic spot, whose deviation is 0.54 px
BLOCK_ROWS = BLOCK_TILES * TILE_ROWS


@dataclass(frozen=True, eq=False)
class _Beams:
    rays: NDArray[np.float32]
    cones: NDArray[np.float64]
    lit: NDArray[np.float32] | None  # 0 where the lens does not reach; None if it reaches everywhere
    forward: NDArray[np.float32]  # each ray's z


def _cones(rays: NDArray[np.float64], reach: NDArray[np.float64]) -> NDArray[np.float64]:
    """An axis and a spread for each group of rays (..., n, 3), each of which stands for all within `reach`."""
    axis = np.nansum(rays, axis=-2) + (0, 0, 1e-9)
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
    spread = np.nan_to_num(np.linalg.norm(rays - axis[..., None, :], axis=-1) + reach).max(axis=-1)
    return np.concatenate([axis, spread[..., None]], axis=-1)


@functools.lru_cache(maxsize=4)
def _beams(lens: Lens) -> _Beams:
    rows, columns = -(-lens.height // BLOCK_ROWS) * BLOCK_ROWS, -(-lens.width // LANES) * LANES
    pixels = np.stack(np.meshgrid(np.arange(-1, columns + 1), np.arange(-1, rows + 1)), axis=-1)
    grid = lens.unproject(pixels.reshape(-1, 2)).reshape(rows + 2, columns + 2, 3)
    step_x, step_y = grid[1:-1, 2:] - grid[1:-1, :-2], grid[2:, 1:-1] - grid[:-2, 1:-1]
    beams = np.concatenate([grid[1:-1, 1:-1], step_x * FILTER_PX / 2, step_y * FILTER_PX / 2], axis=-1)
    lit = np.isfinite(beams).all(axis=-1)
    beams[~lit] = np.nan
    blocks = beams.reshape(-1, BLOCK_ROWS, columns // LANES, LANES, 9).swapaxes(1, 2).reshape(-1, BLOCK_ROWS, LANES, 9)
    tiles = blocks.reshape(len(blocks), BLOCK_TILES, -1, 9)
    whole = blocks.reshape(len(blocks), 1, -1, 9)
    cones = [_cones(group[..., :3], np.linalg.norm(group[..., 3:], axis=-1) / 2) for group in (tiles, whole)]
    rays = np.where(np.isnan(blocks), (0, 0, 1, 1, 0, 0, 0, 1, 0), blocks).swapaxes(2, 3)
    image = np.s_[: lens.height, : lens.width]
    return _Beams(
        rays.astype(np.float32, order="C").ravel(),
        np.concatenate(cones, axis=1),
        None if lit[image].all() else lit[image].astype(np.float32),
        np.nan_to_num(beams[..., 2][image]).astype(np.float32),
    )


class Renderer:
    def __init__(self, scene: Scene, lens: Lens) -> None:
        precompile(outline_faces, draw)
        self._faces, self._lens, self._beams = scene.faces, lens, _beams(lens)
        self._outlines = np.zeros(len(scene.faces), OUTLINE)
        self._lists = np.zeros((2, len(scene.faces)), np.int64)
        self._distances = np.zeros((lens.height, -(-lens.width // LANES) * LANES), np.float32)

    def draw(self, world_from_rows: NDArray[np.float64], row_times_s: NDArray[np.float64]) -> NDArray[np.float32]:
        """Grey levels, unrounded and without noise. Give one pose (1, 4, 4) and time, or one for each row."""
        height, middle = self._lens.height, len(row_times_s) // 2
        moves = world_from_rows[:, :3] - world_from_rows[middle, :3]
        turn, shift = np.sqrt((moves[..., :3] ** 2).sum((1, 2)).max()), np.sqrt((moves[..., 3] ** 2).sum(1).max())
        readout = np.array([turn, shift, np.ptp(row_times_s)])
        outline_faces(self._faces, world_from_rows[middle].copy(), row_times_s[middle], readout, self._outlines)
        near = self._outlines["near"]
        shown = np.flatnonzero(near < np.inf)
        greys = np.empty_like(self._distances)
        draw(
            self._faces,
            self._outlines,
            2 * shown[np.argsort(near[shown], kind="stable")],
            self._beams.cones,
            self._beams.rays,
            np.broadcast_to(world_from_rows, (height, 4, 4)).copy(),
            np.broadcast_to(row_times_s, height).copy(),
            self._lists,
            greys,
            self._distances,
        )
        greys = greys[:, : self._lens.width]
        return greys if self._beams.lit is None else greys * self._beams.lit

    def depth(self) -> NDArray[np.float32]:
        """Metres along z in the image last drawn; 0 where no one face has most of the pixel."""
        return np.maximum(self._distances[:, : self._lens.width] * self._beams.forward, 0)
