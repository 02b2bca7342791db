"""From a scene to what a camera delivers: shutter, blur, exposure, noise, and a depth sensor's flaws."""

import functools
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from edgevo.calibration.rig import Camera
from edgevo.errors import InputError
from edgevo.sim.path import Array, Path
from edgevo.sim.renderer import Renderer
from edgevo.sim.scene import Scene

BLUR_STEP_PX, MAX_BLUR_STEPS = 1.0, 24
BLUR_NEAR_M = 1.5  # the distance at which a shift's blur is judged
HOLE_PX = 10
EDGE_STEP = 0.1  # a depth sensor fails where neighbours differ by this share


@dataclass(frozen=True)
class CameraModel:
    """What the cameras do that their rig does not tell."""

    noise: float = 1.5  # deviation in grey levels
    exposure_s: float = 0.0  # motion within it blurs
    defocus_px: float = 0.0  # deviation of a Gaussian blur
    gain_swing: float = 0.1  # the exposure wanders by this share, differently in each camera
    gain_jump: float = 1.0  # and is multiplied by this in every other period of
    gain_jump_s: float = 2.0

    depth_noise: float = 0.0015  # deviation in metres at 1 m; it grows with the square of the depth
    depth_reach_m: tuple[float, float] = (0.3, 10.0)
    depth_holes: float = 0.05  # the share lost in patches, besides that along edges

    def __post_init__(self) -> None:
        if not 0 <= self.exposure_s <= 0.2:
            raise InputError(f"the exposure is {self.exposure_s:g} s; give 0 to 0.2")
        if not (0 <= self.noise <= 255 and 0 < self.gain_jump < np.inf):
            raise InputError("the image noise must be 0 to 255 grey levels, and the gain jump a positive factor")


@functools.lru_cache(maxsize=2)
def _noise_pool(pixels: int) -> NDArray[np.float32]:
    return np.random.default_rng(0).standard_normal(pixels + (1 << 21), np.float32)


def _unit_noise(shape: tuple[int, ...], rng: np.random.Generator) -> NDArray[np.float32]:
    """A random stretch of a long pool: drawing afresh would take as long as the rendering."""
    pixels, start = shape[0] * shape[1], rng.integers(1 << 21)
    return _noise_pool(pixels)[start : start + pixels].reshape(shape)


class SimulatedCamera:
    def __init__(self, scene: Scene, path: Path, camera: Camera, model: CameraModel, phase: float) -> None:
        self._path, self._camera, self._model, self._phase = path, camera, model, phase
        self._renderer = Renderer(scene, camera.lens)
        self._row_delays_s = np.linspace(-0.5, 0.5, camera.lens.height) * camera.readout_s

    def _draw(self, time_s: float, world_from_left: Array | None = None) -> NDArray[np.float32]:
        times_s = time_s + (self._row_delays_s if self._camera.readout_s else np.zeros(1))
        known = world_from_left is not None and not self._camera.readout_s
        poses = np.asarray(world_from_left)[None] if known else self._path.poses(times_s)
        return self._renderer.draw(poses @ self._camera.left_from_camera, times_s)

    def _blur_delays_s(self, time_s: float) -> Array:
        """Instants of the exposure other than its middle, about a pixel of motion apart."""
        exposure_s = self._model.exposure_s
        if not exposure_s:
            return np.zeros(0)
        move = np.diff(self._path.poses([time_s - exposure_s / 2, time_s + exposure_s / 2]), axis=0)[0]
        angle = np.linalg.norm(move[:3, :3]) / np.sqrt(2) + np.linalg.norm(move[:3, 3]) / BLUR_NEAR_M
        pairs = min(int(np.ceil(angle * self._camera.lens.fx / BLUR_STEP_PX / 2 - 0.5)), MAX_BLUR_STEPS // 2)
        return np.delete(np.arange(-pairs, pairs + 1), pairs) * exposure_s / (2 * pairs + 1)

    def image(self, time_s: float, world_from_left: Array, rng: np.random.Generator) -> NDArray[np.uint8]:
        model = self._model
        delays_s = self._blur_delays_s(time_s)
        smear = sum(self._draw(time_s + delay_s) for delay_s in delays_s)
        light = self._draw(time_s, world_from_left)  # the middle last: `depth` reads it
        if len(delays_s):
            light = light + smear
        if model.defocus_px:
            light = np.asarray(cv2.GaussianBlur(light, (0, 0), model.defocus_px), np.float32)
        gain = 1 + model.gain_swing * np.sin(0.9 * time_s + self._phase)
        gain *= model.gain_jump ** (time_s // model.gain_jump_s % 2) / (len(delays_s) + 1)
        noise = _unit_noise(light.shape, rng)
        return np.asarray(cv2.addWeighted(light, gain, noise, model.noise, 0, dtype=cv2.CV_8U), np.uint8)

    def depth(self, scale: float, rng: np.random.Generator) -> NDArray[np.uint16]:
        """The depth image that goes with the last `image`."""
        model, depth = self._model, self._renderer.depth()
        nearest, farthest = model.depth_reach_m
        valid = (depth >= nearest) & (depth <= farthest)
        if model.depth_holes:
            rows, columns = depth.shape
            patches = rng.random((rows // HOLE_PX, columns // HOLE_PX)) >= model.depth_holes
            valid &= cv2.resize(patches.view(np.uint8), (columns, rows), interpolation=cv2.INTER_NEAREST).view(bool)
            valid &= cv2.dilate(depth, np.ones((3, 3), np.uint8)) < depth * (1 + EDGE_STEP)
        units = np.rint(depth * (1 + depth * _unit_noise(depth.shape, rng) * model.depth_noise) * scale)
        return (units * (valid & (units > 0) & (units < 65536))).astype(np.uint16)
