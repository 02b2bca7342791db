"""A simulator with exact truth.

run = simulate("room", "stereo", imu=True, seconds=10, seed=0)
for frame, world_from_camera in zip(run, run.truth.world_from_camera): ...
"""

from edgevo.sim.camera import CameraModel
from edgevo.sim.gauges import RangeModel, WheelModel
from edgevo.sim.imu import ImuModel
from edgevo.sim.presets import simulate
from edgevo.sim.scene import Texture
from edgevo.sim.simulation import Simulation

__all__ = ["CameraModel", "ImuModel", "RangeModel", "Simulation", "Texture", "WheelModel", "simulate"]
