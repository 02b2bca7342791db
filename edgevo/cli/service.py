"""`edgevo service install`: start at boot, under systemd."""

import argparse
import os
from pathlib import Path

from edgevo.config.file import USUAL_CONFIG
from edgevo.service.install import OWN_USER, Installation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=["install"], help="compile the kernels, write the unit, enable and start it")
    add = parser.add_argument
    add(
        "--config", type=Path, default=USUAL_CONFIG, metavar="FILE", help=f"stays where it is (default: {USUAL_CONFIG})"
    )
    add("--user", metavar="NAME", help=f"who the service runs as (default: who ran sudo, else a new user {OWN_USER})")
    add("--root", type=Path, metavar="DIR", help="only write the unit and the kernels, under this folder")


def run(args: argparse.Namespace) -> int:
    sudo_user = os.environ.get("SUDO_USER", "root")
    user = args.user or (OWN_USER if sudo_user == "root" else sudo_user)
    root = (args.root or Path("/")).absolute()
    unit = Installation(args.config.absolute(), user, root, activate=args.root is None).carry_out()
    print(f"Wrote {unit}")
    if args.root is None:
        print(f"edgevo is running as {user}, and will start at boot. Watch it with: journalctl -fu edgevo")
    return 0
