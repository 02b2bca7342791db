"""The sensors that give one number: a rangefinder and wheel speed. Times count from the first frame."""

from dataclasses import dataclass

import numpy as np

from edgevo.calibration.rig import Rangefinder
from edgevo.records import Readings
from edgevo.sim.path import Array, Path
from edgevo.sim.scene import Scene


@dataclass(frozen=True)
class RangeModel:
    """A reading that is lost or out of reach is left out. The noise is the rig's."""

    rate_hz: float = 20.0
    reach_m: float = 40.0
    dropout_share: float = 0.0  # of the run
    dropout_s: float = 1.0  # the length of each


@dataclass(frozen=True)
class WheelModel:
    """Wheels that stand read exactly 0."""

    rate_hz: float = 50.0
    noise_m_s: float = 0.02
    scale_error: float = 0.0  # 0.01 reads 1% fast


def _readings(times_s: Array, values: Array) -> Readings:
    return Readings(np.rint(times_s * 1e9).astype(np.int64), values)


def sample_ranges(scene: Scene, path: Path, beam: Rangefinder, model: RangeModel, rng: np.random.Generator) -> Readings:
    times_s = np.arange(int(path.seconds * model.rate_hz) + 1) / model.rate_hz
    poses = path.poses(times_s)[:, :3]
    ranges = scene.cast(poses @ np.append(beam.origin, 1), poses[..., :3] @ beam.axis, times_s)
    ranges += rng.normal(0, beam.noise_m, len(times_s))
    spell = (times_s / model.dropout_s).astype(np.int64)
    kept = (ranges <= model.reach_m) & (rng.random(spell[-1] + 1) >= model.dropout_share)[spell]
    return _readings(times_s[kept], ranges[kept])


def sample_wheels(path: Path, axis: Array, model: WheelModel, rng: np.random.Generator) -> Readings:
    times_s = np.arange(int(path.seconds * model.rate_hz) + 1) / model.rate_hz
    motion = path.motion(times_s)
    speeds = np.einsum("ni,ni->n", motion.world_from_camera[:, :3, :3] @ axis, motion.velocity)
    noise = rng.normal(0, model.noise_m_s, len(times_s)) * (np.abs(speeds) > 1e-9)
    return _readings(times_s, speeds * (1 + model.scale_error) + noise)
