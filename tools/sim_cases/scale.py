"""Metres from one camera without an IMU."""

from collections.abc import Iterator

from edgevo.sim import RangeModel
from tools.sim_cases.case import Result, Trial, case, error_share, failed_runs, scale_error


@case(seeds=10, seconds=120, short_s=10)
def rangefinder(trial: Trial) -> Iterator[Result]:
    """A downward camera with a rangefinder: over flat ground, over steps with dropouts, and beside an IMU."""
    for label, scene, beam, imu in (
        ("flat", "ground", RangeModel(), False),
        ("steps and dropouts", "steps", RangeModel(dropout_share=0.2), False),
        ("with an IMU", "ground", RangeModel(), True),
    ):
        flights = trial.flights(scene, "mono", rangefinder=beam, imu=imu)
        yield from (failed_runs(label, flights), scale_error(label, flights))


@case(seeds=5, seconds=50, short_s=10)
def wheel_speed(trial: Trial) -> Iterator[Result]:
    """One camera and wheel speed on the street."""
    flights = trial.flights("street", "mono", wheels=True)
    yield from (failed_runs("wheels", flights), scale_error("wheels", flights), error_share("wheels", flights, 1))


@case(seeds=5, seconds=50, short_s=10)
def camera_height(trial: Trial) -> Iterator[Result]:
    """One camera at a known height on the street."""
    flights = trial.flights("street", "mono", camera_height=True)
    yield from (failed_runs("height", flights), scale_error("height", flights, 3), error_share("height", flights, 1))
