"""The settings of a run: the flags, over the config file, over those that a replayed log was made with."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from edgevo.calibration.text import read_text
from edgevo.config.file import Config, parse_config
from edgevo.config.sections import filled, keys_of
from edgevo.errors import InputError


def read_config(path: Path | None, defaults: Config | None = None) -> Config:
    if path is None:
        return defaults or Config()
    if not os.path.exists(path):
        raise InputError(f"the config {path} does not exist; check the path, or write one with `edgevo init`")
    return parse_config(read_text(path, max_bytes=1 << 20), path, defaults)


def settings(path: Path | None, flags: Mapping[str, Any]) -> Config:
    """A flag is named as its key in [run] or [odometry], and is None when it was not given."""
    config = with_flags(read_config(path), flags)
    if config.run.source is None:
        raise InputError("no source given; name a recording or a camera, or a --config that sets source under [run]")
    if _may_be_log(Path(config.run.source)):
        from edgevo.sources.log_reader import LogReader, is_log

        if is_log(config.run.source):
            flown = LogReader(Path(config.run.source)).config.get("odometry", {})
            config = with_flags(read_config(path, Config(odometry=filled(Config().odometry, flown, "odometry"))), flags)
    return config


def _may_be_log(path: Path) -> bool:
    """Spares other runs the import of the MCAP library."""
    return os.path.isfile(path) or (os.path.isdir(path) and any(path.glob("*.mcap")))


def with_flags(config: Config, flags: Mapping[str, Any]) -> Config:
    def changed(section: Any) -> Any:
        given = {key: flags[key] for key in keys_of(section) if flags.get(key) is not None}
        return dataclasses.replace(section, **given)

    return dataclasses.replace(config, run=changed(config.run), odometry=changed(config.odometry))
