"""`edgevo report`: a field log as one HTML page."""

import argparse
from pathlib import Path

from edgevo.errors import InputError
from edgevo.report.flight import read_flight
from edgevo.report.flight_page import OWN_START, flight_page
from edgevo.sinks.files import replace_file, require_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, metavar="LOG", help="any file of a run, or a folder for its newest run")
    parser.add_argument("-o", "--output", type=Path, metavar="OUT.html", help="default: here, named after the log")


def run(args: argparse.Namespace) -> int:
    flight = read_flight(args.log)
    output = args.output or Path(flight.name).with_suffix(".html")
    require_writable(output, "--output")
    if output.is_file():
        with output.open("rb") as file:
            if file.read(len(OWN_START)) not in (OWN_START, b""):
                raise InputError(f"{output} exists and is not an earlier report; name another file with --output")
    replace_file(output, flight_page(flight).encode(errors="replace"))
    print(output)
    return 0
