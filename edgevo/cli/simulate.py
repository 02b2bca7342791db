"""`edgevo simulate`: a EuRoC folder with its truth."""

import argparse
from pathlib import Path

from edgevo.cli.scenario import add_scenario_arguments, describe, scenario, with_progress
from edgevo.sim.recording import require_empty, write_recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out", type=Path, metavar="OUT", help="a new or empty folder")
    add_scenario_arguments(parser)


def run(args: argparse.Namespace) -> int:
    require_empty(args.out)
    simulation = scenario(args)
    write_recording(simulation, with_progress(simulation), args.out)
    print(f"wrote {args.out}: {describe(simulation, args)}")
    return 0
