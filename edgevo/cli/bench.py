"""`edgevo bench`: times the odometry and its parts beside OpenCV, and prints Markdown to post."""

import argparse
import contextlib
import platform
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import cv2
import numba
import numpy as np
from tqdm import tqdm

from edgevo import __version__
from edgevo.config.run import MODES
from edgevo.errors import EdgevoError, InputError
from edgevo.geometry.lens import Lens
from edgevo.report.bench import parts
from edgevo.report.bench.frames import Profile
from edgevo.service import board
from edgevo.sim import rigs, simulate

FRAMES, PASSES, SAMPLES = 100, 5, 5
MIN_SIDE_PX, MAX_SIDE_PX = 160, 2048


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--mode", choices=MODES, default="stereo", help="(default: stereo)")
    parser.add_argument("--imu", action="store_true", help="add an IMU")
    parser.add_argument("--size", default="752x480", metavar="WIDTHxHEIGHT", help="of the images (default: 752x480)")


def run(args: argparse.Namespace) -> int:
    lens = _lens(args.size)
    cv2.setNumThreads(1)
    _keep_freed_memory()
    simulation = simulate("room", args.mode, imu=args.imu, lens=lens, seconds=FRAMES / 20, rate_hz=20)
    frames = list(tqdm(simulation, "rendering", FRAMES, leave=False, disable=None))
    profile = Profile(simulation.rig, frames)
    if profile.times.posed.mean() < 0.5:
        raise EdgevoError("under half of the frames got a pose, so their times would mean nothing; try another --size")
    starts = range(0, FRAMES - 1, FRAMES // SAMPLES)
    contests = [each for i in starts for each in parts.on_images(frames[i].images[0], frames[i + 1].images[0])]
    contests += [each for seed in range(SAMPLES) for each in parts.on_matches(seed)]
    best_s = np.full((len(contests), 2), np.inf)
    for _ in tqdm(range(PASSES), "timing", leave=False, disable=None):  # in turns, since a board's speed wanders
        profile.add_pass()
        best_s = np.minimum(best_s, [contest.seconds() for contest in contests])
    samples = defaultdict(list)
    for contest, seconds in zip(contests, best_s, strict=True):
        samples[contest.name].append(1e3 * seconds)
    parts_ms = {name: np.mean(times, axis=0) for name, times in samples.items()}

    sensors = f"{args.mode}{' + IMU' * args.imu}, {lens.width}x{lens.height}"
    print(*_machine(), f"- {sensors}: {profile.times.posed.sum()} of {FRAMES} simulated frames got a pose", sep="\n")
    print(_table(("a frame", "ms", "share"), _frame_rows(profile, parts_ms[parts.LK][1])))
    rows = [(name, f"{ours:.3f}", f"{its:.3f}", f"{its / ours:.1f}") for name, (ours, its) in parts_ms.items()]
    print(_table(("a part alone", "edgevo ms", "OpenCV ms", "times as fast"), rows))
    return 0


def _lens(size: str) -> Lens:
    found = re.fullmatch(r"(\d{1,6})[xX×](\d{1,6})", size.strip())
    width, height = map(int, found.groups()) if found else (0, 0)
    if not MIN_SIDE_PX <= min(width, height) <= max(width, height) <= MAX_SIDE_PX:
        raise InputError(f"--size is {size!r}; give WIDTHxHEIGHT such as 640x480, each {MIN_SIDE_PX} to {MAX_SIDE_PX}")
    usual = rigs.DRONE[0]
    focal_px = usual.fx * np.hypot(width, height) / np.hypot(usual.width, usual.height)
    return Lens("pinhole", width, height, focal_px, focal_px, (width - 1) / 2, (height - 1) / 2, usual.distortion)


def _keep_freed_memory() -> None:
    """Once glibc has freed a large block it keeps smaller ones. Until then, page faults would slow OpenCV's side."""
    np.empty(30_000_000, np.uint8)


def _frame_rows(profile: Profile, unit_ms: float) -> Iterable[tuple[str, ...]]:
    times = profile.times
    mean_ms = 1e3 * times.whole_s.mean()
    for stage, seconds in profile.stage_seconds().items():
        if seconds:
            yield stage, f"{1e3 * seconds:.3f}", f"{1e3 * seconds / mean_ms:.0%}"
    yield "**all, mean**", f"{mean_ms:.3f}", "100%"
    yield "all, slowest", f"{1e3 * times.whole_s.max():.3f}", ""
    for label, percent in (("median", 50), ("99th percentile", 99)):
        yield f"to the pose, {label}", f"{1e3 * np.percentile(times.to_pose_s[times.posed], percent):.3f}", ""
    yield "**cost**: the mean over OpenCV's LK", "", f"{mean_ms / unit_ms:.2f}"


def _machine() -> Iterable[str]:
    name = platform.processor()
    with contextlib.suppress(OSError):
        found = re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
        name = found[1] if found else name
        name = Path("/proc/device-tree/model").read_text().rstrip("\0\n")
    facts = [name, platform.machine(), "one thread"]
    if (temperature := board.temperature_c()) is not None:
        facts.append(f"{temperature:.0f} °C")
    if (board.throttled_bits() or 0) & (board.UNDER_VOLTAGE | board.SLOWED_DOWN):
        facts.append("THROTTLED: check the supply and the cooling")
    yield f"- {', '.join(filter(None, facts))}"
    libraries = f"Numba {numba.__version__}, NumPy {np.__version__}, OpenCV {cv2.__version__}"
    yield f"- edgevo {__version__}, Python {platform.python_version()}, {libraries}"


def _table(head: tuple[str, ...], body: Iterable[tuple[str, ...]]) -> str:
    rows = [head, *body]
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    rows.insert(1, ("-" * first, *("-" * (width - 1) + ":" for width in others)))
    lines = (" | ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in rows)
    return "".join(f"\n| {line} |" for line in lines)
