"""Print the CPU time of the robust solvers. Run it from the project's root: python -m tools.time_solvers"""

import time
import timeit
from functools import partial

import numpy as np

from edgevo.geometry import absolute_pose, relative_pose
from tests.geometry.scenes import PIXEL, sightings, views

for outliers in (0.1, 0.4):
    for solver, scene, kind in (
        (relative_pose, views, "room"),
        (relative_pose, views, "floor"),
        (absolute_pose, sightings, "room"),
    ):
        calls = [partial(solver, *scene(seed, kind, outliers=outliers)[:2], PIXEL) for seed in range(50)]
        seconds = np.median([min(timeit.repeat(call, timer=time.process_time, number=1)) for call in calls])
        print(f"{solver.__name__}, {kind}, {outliers:.0%} wrong: {1e3 * seconds:.2f} ms")
