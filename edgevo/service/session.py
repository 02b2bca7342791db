"""One run, from opening its parts to its summary."""

import dataclasses
import gc
import json
import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from edgevo import __version__
from edgevo.calibration.rig import Rig
from edgevo.config.file import Config
from edgevo.errors import EdgevoError, InputError
from edgevo.service import summary
from edgevo.service.board import board_health
from edgevo.service.console import Console
from edgevo.service.destinations import Destinations
from edgevo.service.inputs import open_inputs
from edgevo.service.loop import Outputs, paced, track_all
from edgevo.service.notify import Notifier
from edgevo.service.signals import Stopped, StopSignals
from edgevo.service.start_up import uncollected
from edgevo.service.tally import Tally
from edgevo.sinks.point_map import PublishedPath, write_map
from edgevo.sinks.trajectory import TrajectoryFile
from edgevo.sinks.udp import UdpFeed

if TYPE_CHECKING:
    from edgevo.sinks.field_log import FieldLog

_log = logging.getLogger(__name__)


class Session:
    def __init__(self, config: Config, destinations: Destinations, realtime: bool, stop: StopSignals) -> None:
        self._config, self._destinations, self._realtime, self._stop = config, destinations, realtime, stop
        self._notifier = Notifier()
        self._tally = Tally(self._notifier.status)
        self._outputs = Outputs()
        self._trajectory: TrajectoryFile | None = None
        self._path = PublishedPath()
        self._rows: list[summary.Row] = []

    def run(self) -> None:
        """However it ends, the poses so far are kept and the summary is printed."""
        try:
            with ExitStack() as parts:
                try:
                    with suppress(Stopped):
                        self._open(parts)
                        self._track()
                finally:
                    self._stop.waiting = False
                    self._notifier.close()
        finally:
            if self._tally.frames:
                self._rows += [("log", self._outputs.log.outcome())] if self._outputs.log else []
                print(summary.table(summary.tracking_rows(self._tally) + self._rows), flush=True)
        if not self._tally.poses:
            reasons = self._tally.reasons_for_no_pose()
            raise EdgevoError(f"no frame had a pose: {reasons[0][0]}" if reasons else "the run ended before any frame")

    def _open(self, parts: ExitStack) -> None:
        """What can be refused is opened before the kernels, which may take minutes to compile."""
        run, outputs = self._config.run, self._outputs
        self._inputs = inputs = parts.enter_context(closing(open_inputs(self._config)))
        if inputs.link:
            outputs.attach = inputs.link.attach
            outputs.feeds.append(inputs.link)
        if run.serial:
            from edgevo.autopilot import CompactSerial

            outputs.feeds.append(parts.enter_context(closing(CompactSerial(run.serial, self._config.autopilot))))
        if address := run.udp_address():
            outputs.feeds.append(parts.enter_context(closing(UdpFeed(address))))
        if address := run.preview_address():
            from edgevo.sinks.preview import Preview

            with self._dispensable():
                outputs.preview = parts.enter_context(closing(Preview(address)))
        if run.log:
            from edgevo.sinks.log_folder import require_log_folder

            with self._dispensable():
                require_log_folder(Path(run.log))

        with uncollected():
            from edgevo.odometry.odometry import Odometry

        self._odometry = Odometry(inputs.rig, self._config.odometry)
        patient = not (inputs.source.live or self._realtime)
        if path := self._destinations.trajectory:
            self._trajectory = parts.enter_context(closing(TrajectoryFile(path, patient, self._config.odometry.loops)))
            outputs.feeds.append(self._trajectory)
        if self._destinations.map:
            outputs.feeds.append(self._path)
        if run.log:
            outputs.log = parts.enter_context(closing(self._field_log(Path(run.log), inputs.rig, patient)))

    @contextmanager
    def _dispensable(self) -> Iterator[None]:
        """A person at a terminal can put an output right. A vehicle that boots without it still needs its poses."""
        try:
            yield
        except InputError as error:
            if not self._notifier.is_supervised:
                raise
            _log.warning("%s", error)

    def _field_log(self, folder: Path, rig: Rig, patient: bool) -> "FieldLog":
        from edgevo.calibration.rig_file import rig_to_dict
        from edgevo.sinks.field_log import FieldLog

        config = json.dumps(dataclasses.asdict(self._config))
        metadata = {"edgevo": __version__, "rig": json.dumps(rig_to_dict(rig)), "config": config}
        return FieldLog(folder, self._config.log, metadata, self._health, patient)

    def _health(self) -> dict[str, Any]:
        return board_health() | self._inputs.health()

    def _track(self) -> None:
        source, tally, log = self._inputs.source, self._tally, self._outputs.log
        frames = paced(source) if self._realtime and not source.live else source
        console = Console(source.frame_count, lambda: (tally.frames, tally.state.value), log.add_event if log else None)
        gc.freeze()  # a full collection would walk the compiler's countless objects in the middle of a frame
        with console, suppress(Stopped):
            self._notifier.ready()
            if not self._stop.requested:  # the compiler's callbacks can swallow Stopped
                try:
                    track_all(frames, self._odometry, self._outputs, tally, self._notifier, self._stop)
                finally:
                    self._stop.waiting = False
                    self._conclude()

    def _conclude(self) -> None:
        given, link = self._inputs.rig.imu, self._inputs.link
        if link:
            self._rows.append(summary.link_row(link.health()))
        if not self._tally.poses:
            return
        if given and self._config.odometry.method == "window" and (refined := self._odometry.refined_rig().imu):
            self._rows.append(summary.imu_row(given, refined))
        corrected = self._odometry.corrected_trajectory() if self._config.odometry.loops else []
        if self._trajectory and corrected:
            self._trajectory.correct(corrected)
        if path := self._destinations.map:
            write_map(path, self._odometry.map_points(), corrected or self._path.poses, self._odometry.map_keyframes())
