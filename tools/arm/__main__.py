"""Checks the kernels on aarch64 without a board. Exits with status 1 if a check fails."""

import argparse
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from edgevo.errors import InputError
from edgevo.jit.cache import cache_folder
from edgevo.report.trajectory_file import read_trajectory
from tools.arm import hot_loops
from tools.arm.assembly import blocks

ROOT = Path(__file__).resolve().parents[2]
HOME = cache_folder().absolute().with_name(f"{cache_folder().name}-arm")
KERNEL_TESTS = ("tests/vision", "tests/optimize", "tests/geometry")
# PoseLib has no aarch64 wheel, and evo is not installed there. The mono run of `poses` uses the two-view solvers.
WITHOUT_ORACLE = [f"tests/geometry/test_{name}.py" for name in ("pnp", "two_view", "alignment")]
MAX_SHARE_OF_PATH, LEAST_LIMIT_M, MAX_DEGREES = 0.001, 0.001, 0.1

Verdicts = Iterator[tuple[bool, str]]


def for_arm(python: Path | str, *args: Path | str, cache: str = "kernels", checked: bool = False) -> int:
    """Run a module. Kernels are built for the oldest core in use, and unless `checked`, as a board builds them."""
    settings = {"NUMBA_CPU_NAME": "cortex-a53", "NUMBA_CPU_FEATURES": "+neon", "EDGEVO_CHECK_BOUNDS": str(int(checked))}
    settings["EDGEVO_CACHE_DIR"] = str(HOME / cache)
    return subprocess.run([python, "-m", *args], env=os.environ | settings, stdout=sys.stderr).returncode


@functools.cache
def emulated_python() -> Path:
    if not shutil.which("qemu-aarch64"):
        raise InputError("qemu-aarch64 is missing. On Debian: sudo apt install qemu-user")
    if subprocess.run([ROOT / "tools/arm/setup", HOME, sys.executable]).returncode:
        raise InputError(f"could not set up an aarch64 Python in {HOME}; it takes Debian's apt, and pip")
    return HOME / "python"


@functools.cache
def cross_compile(scratch: Path, *names: str) -> Path:
    version = subprocess.check_output([emulated_python(), "-c", "import sys; print(sys.version, end='')"], text=True)
    if for_arm(sys.executable, "tools.arm.kernels", scratch / "objects", *names, "--for-python", version):
        sys.exit("the kernels did not compile for aarch64")
    return scratch / "objects"


def loops(_: argparse.Namespace, scratch: Path) -> Verdicts:
    """the hot loops are NEON; llvm-mca's estimate of their cycles"""
    return hot_loops.report(cross_compile(scratch, *hot_loops.KERNELS))


def poses(args: argparse.Namespace, scratch: Path) -> Verdicts:
    """a recording gives the same poses as on this machine"""
    edgevo, recording = [sys.executable, "-m", "edgevo"], args.recording or scratch / "flight"
    if not args.recording:
        subprocess.run([*edgevo, "simulate", recording, "--imu", "--seconds", "5"], check=True, stdout=sys.stderr)
    variants = {"as recorded": []} if args.recording else {"stereo": ["--no-imu"], "mono + IMU": ["--mode", "mono"]}
    for index, (name, flags) in enumerate(variants.items()):
        here, there = scratch / f"here{index}.tum", scratch / f"there{index}.tum"
        if subprocess.run([*edgevo, "run", recording, *flags, "--trajectory", here], stdout=sys.stderr).returncode:
            raise InputError(f"{recording} does not run on this machine; give a recording that `edgevo run` takes")
        cross_compile(scratch)
        if for_arm(emulated_python(), "edgevo", "run", recording, *flags, "--trajectory", there):
            yield False, f"{name}: the emulated run failed"
        else:
            same, text = compare(here, there)
            yield same, f"{name}: {text}"


def compare(here: Path, there: Path) -> tuple[bool, str]:
    """As written, with no alignment."""
    (times, ours), (other_times, others) = ((t.times_ns, t.poses) for t in map(read_trajectory, (here, there)))
    if not np.array_equal(times, other_times):
        return False, f"other frames got a pose: {len(other_times)} on aarch64, {len(times)} here"
    path_m = np.linalg.norm(np.diff(ours[:, :3, 3], axis=0), axis=1).sum()
    apart_m, limit_m = np.linalg.norm(ours[:, :3, 3] - others[:, :3, 3], axis=1).max(), MAX_SHARE_OF_PATH * path_m
    degrees = np.degrees(np.linalg.norm(ours[:, :3, :3] - others[:, :3, :3], axis=(1, 2)).max() / np.sqrt(2))
    text = f"{len(times)} poses over {path_m:.1f} m differ by at most {1e3 * apart_m:.3f} mm and {degrees:.4f}°"
    return bool(apart_m <= max(limit_m, LEAST_LIMIT_M) and degrees <= MAX_DEGREES), text


def tests(args: argparse.Namespace, scratch: Path) -> Verdicts:
    """the kernel tests pass"""
    cross_compile(scratch)
    pytest = emulated_python(), "pytest", "-q", "-p", "no:cacheprovider"
    ignored = [f"--ignore={path}" for path in WITHOUT_ORACLE]
    yield not for_arm(*pytest, *ignored, *args.tests), " ".join(args.tests)
    yield not for_arm(*pytest, "tests/jit", checked=True), "tests/jit, with bounds checked"


def compiler(_: argparse.Namespace, scratch: Path) -> Verdicts:
    """Numba on aarch64 makes the same hot kernels as were cross-compiled for the checks above (slow)"""
    crossed, emulated = cross_compile(scratch, *hot_loops.KERNELS), scratch / "emulated"
    if for_arm(emulated_python(), "tools.arm.kernels", emulated, *hot_loops.KERNELS, cache="emulated"):
        sys.exit("the kernels did not compile on aarch64")
    for name in hot_loops.KERNELS:
        ours, its = ({block.operations for block in blocks(folder / f"{name}.o")} for folder in (crossed, emulated))
        yield ours == its, f"{name}: {len(ours & its)} of {len(ours | its)} distinct blocks have the same operations"


def main() -> int:
    checks = {check.__name__: check for check in (loops, poses, tests, compiler)}
    parser = argparse.ArgumentParser(
        prog="tools/check-arm",
        description=f"{__doc__}\nAn aarch64 Python and its kernels are kept in {HOME}.",
        epilog="checks:\n" + "\n".join(f"  {name:9} {check.__doc__}" for name, check in checks.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="CHECK", help="(default: all)")
    parser.add_argument("--recording", type=Path, metavar="FOLDER", help="in place of the simulated flight")
    parser.add_argument("--tests", nargs="+", default=KERNEL_TESTS, metavar="PATH", help="in place of the usual ones")
    args = parser.parse_args()
    if unknown := set(args.names) - set(checks):
        parser.error(f"no check is called {min(unknown)!r}; choose from {', '.join(checks)}")
    args.recording = args.recording and args.recording.resolve()
    os.chdir(ROOT)
    passed = []
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["STATE_DIRECTORY"] = scratch
        for name in dict.fromkeys(args.names or checks):
            print(f"{name}: {checks[name].__doc__}", flush=True)
            try:
                for met, text in checks[name](args, Path(scratch)):
                    passed.append(met)
                    print(f"  {'pass' if met else 'FAIL'}  {text}", flush=True)
            except InputError as error:
                parser.exit(2, f"{parser.prog}: error: {error}\n")
    print(f"{sum(passed)} of {len(passed)} checks passed")
    return int(not all(passed))


if __name__ == "__main__":
    raise SystemExit(main())
