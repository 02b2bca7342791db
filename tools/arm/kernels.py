"""Compiles kernels for aarch64 into the cache, and writes their object files.

On another machine Numba is pointed at aarch64, which is ten times as fast as emulating the compiler. The kernels
cannot run in this process then.
"""

import argparse
import importlib
import pkgutil
import sys
from pathlib import Path
from typing import Any

from llvmlite import binding

TRIPLE = "aarch64-unknown-linux-gnu"
PACKAGES = ("vision", "geometry", "optimize", "odometry")


def retarget() -> None:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    binding.get_process_triple = lambda: TRIPLE
    binding.Target.from_default_triple = lambda: binding.Target.from_triple(TRIPLE)


def kernels() -> dict[str, Any]:
    from numba.core.registry import CPUDispatcher

    from edgevo.report.bench.frames import kernel_name

    found = {}
    for package in (importlib.import_module(f"edgevo.{name}") for name in PACKAGES):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            members = vars(importlib.import_module(module.name)).values()
            found |= {kernel_name(each): each for each in members if isinstance(each, CPUDispatcher)}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", help="such as vision.pyramid.build_pyramid (default: all)")
    parser.add_argument("--for-python", default=sys.version, help="the sys.version of the one that will load them")
    args = parser.parse_args()
    if binding.get_process_triple() != TRIPLE:
        retarget()
    from edgevo.jit import precompile

    found = kernels()
    if args.for_python.split(".")[:2] == sys.version.split(".")[:2]:  # otherwise it must compile its own
        sys.version = args.for_python  # the cache keys its entries by it
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.names or found:
        precompile(found[name])
        (result,) = found[name].overloads.values()
        (args.out / f"{name}.o").write_bytes(result.library._get_compiled_object())


if __name__ == "__main__":
    main()
