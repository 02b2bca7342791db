"""Opens the source and the autopilot link, and settles the rig that they make together."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from edgevo.calibration.rig import Rig
from edgevo.config.file import Config
from edgevo.sources.opening import open_source
from edgevo.sources.source import Source

if TYPE_CHECKING:
    from edgevo.autopilot import AutopilotLink


@dataclass(frozen=True)
class Inputs:
    source: Source
    link: "AutopilotLink | None"
    rig: Rig

    def close(self) -> None:
        try:
            if self.link:
                self.link.close()
        finally:
            self.source.close()


def open_inputs(config: Config) -> Inputs:
    run = config.run
    assert run.source is not None
    with ExitStack() as on_failure:
        source = on_failure.enter_context(
            open_source(run.source, run.mode, run.imu, calib=run.calib, camera=config.camera)
        )
        rig = source.rig if run.camera_height is None else replace(source.rig, camera_height_m=run.camera_height)
        link = None
        if run.mavlink:
            from edgevo.autopilot import AutopilotLink

            autopilot = replace(config.autopilot, imu="off") if run.imu is False else config.autopilot
            link = AutopilotLink(run.mavlink, autopilot, rig, source.live)
        on_failure.pop_all()
    return Inputs(source, link, link.rig if link else rig)
