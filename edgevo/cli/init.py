"""`edgevo init`: a commented config to start from."""

import argparse
import shlex
from importlib.resources import files
from pathlib import Path
from string import Template

from edgevo.config.file import USUAL_CONFIG
from edgevo.errors import InputError

VEHICLES = {
    "drone": {
        "scale": "",
        "sensor": "# rangefinder = false  # true uses the autopilot's rangefinder, for a camera that looks down",
        "clutter": "propellers",
    },
    "rover": {
        "scale": "# camera_height = 0.3  # metres above the ground; measure it, and it gives one camera its scale\n",
        "sensor": "# wheels = false  # true uses an ArduPilot rover's wheel encoders",
        "clutter": "the chassis",
    },
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("vehicle", nargs="?", choices=VEHICLES, default="drone", help="default: drone")
    parser.add_argument(
        "-o", "--output", type=Path, default=USUAL_CONFIG, metavar="FILE", help=f"default: {USUAL_CONFIG}"
    )


def run(args: argparse.Namespace) -> int:
    template = Template((files("edgevo.config") / "template.toml").read_text(encoding="utf-8"))
    try:
        with args.output.open("x", encoding="utf-8") as file:
            file.write(template.substitute(VEHICLES[args.vehicle], vehicle=args.vehicle))
    except FileExistsError:
        raise InputError(f"{args.output} exists and is left as it is; name another file with --output") from None
    except OSError as error:
        raise InputError(f"cannot write {args.output} ({error.strerror}); name another file with --output") from None
    print(f"Wrote {args.output}. Edit it, then check it with: edgevo doctor --config {shlex.quote(str(args.output))}")
    return 0
