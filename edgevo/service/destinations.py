"""Checks the files that a run will write, before it starts."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from edgevo.config.run import RunConfig
from edgevo.errors import InputError
from edgevo.sinks.files import require_writable
from edgevo.sinks.point_map import OWN_START
from edgevo.sinks.trajectory import OWN_ROW

# Files that a run reads without their being named: calibrations, and the other parts of a log.
_FOUND_BESIDE = re.compile(r"^calib.*\.txt$|\.(ya?ml|mcap)$", re.IGNORECASE)


@dataclass(frozen=True)
class Destinations:
    trajectory: Path | None = None
    map: Path | None = None

    def check(self, run: RunConfig, config_file: Path | None) -> None:
        """An output replaces an older file of its name, but never one of the run's inputs."""
        inputs = [Path(os.path.realpath(name)) for name in (run.source, run.calib, config_file) if name]
        outputs = {flag: path for flag, path in (("--trajectory", self.trajectory), ("--map", self.map)) if path}
        for flag, path in outputs.items():
            require_writable(path, flag)
            places = (path.resolve(), *path.resolve().parents, *path.parent.resolve().joinpath(path.name).parents)
            is_input = any(place in inputs for place in places) or _FOUND_BESIDE.search(path.name)
            if is_input and path.is_file() and not _is_earlier_output(path):
                raise InputError(f"{flag} {path} would overwrite an input file; choose another name")
        if len({path.resolve() for path in outputs.values()}) < len(outputs):
            raise InputError("--trajectory and --map name the same file; give each its own")
        if run.log:
            _check_log_folder(run.log, inputs[0], outputs)


def _check_log_folder(name: str, source: Path, outputs: dict[str, Path]) -> None:
    from edgevo.sources.log_reader import is_log

    folder = Path(os.path.realpath(name))
    if folder in (source, source.parent) and is_log(source):
        raise InputError(f"logging into {name} could rotate away the log being replayed; name another folder")
    if folder == source and folder.is_dir():
        raise InputError(f"with a log in it, {name} would be read as that log, not as a recording; name another folder")
    for flag, path in outputs.items():
        if path.resolve() == folder:
            raise InputError(f"{flag} and --log both name {name}; give each its own")


def _is_earlier_output(path: Path) -> bool:
    if path.stem.lower() in ("groundtruth", "poses"):  # the truth can look just like a trajectory of ours
        return False
    with path.open("rb") as file:
        start = file.read(200)
    return not start or start.startswith(OWN_START) or OWN_ROW.match(start) is not None
