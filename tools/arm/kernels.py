"""Compiles kernels for aarch64 into the cache, and writes their object files.

On another machine Numba is pointed at aarch64, which is far quicker than emulating the compiler. The kernels
cannot run in this process then.
"""

import argparse
import importlib
import pkgutil
import sys
from pathlib import Path
from typing import Any
from unittest import mock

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


def object_code(kernel: Any) -> bytes:
    """Numba drops it on loading a kernel from the cache, so it is caught on the way in."""
    from numba.core.codegen import JITCodeLibrary

    from edgevo.jit import precompile

    load = JITCodeLibrary._set_compiled_object
    with mock.patch.object(JITCodeLibrary, "_set_compiled_object", autospec=True, side_effect=load) as loading:
        precompile(kernel)
    (result,) = kernel.overloads.values()
    return loading.call_args.args[1] if loading.called else result.library._get_compiled_object()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", help="such as vision.pyramid.build_pyramid (default: all)")
    parser.add_argument("--for-python", default=sys.version, help="the sys.version of the one that will load them")
    args = parser.parse_args()
    if binding.get_process_triple() != TRIPLE:
        retarget()
    found = kernels()
    if args.for_python.split(".")[:2] == sys.version.split(".")[:2]:  # otherwise it must compile its own
        sys.version = args.for_python  # the cache keys its entries by it
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.names or found:
        (args.out / f"{name}.o").write_bytes(object_code(found[name]))


if __name__ == "__main__":
    main()
