"""edgevo calibrate: chessboard views in, a rig file out."""

import argparse
import os
import re
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgevo.calibration.chessboard.board import Board
from edgevo.calibration.chessboard.solve import Calibration, PoorCalibration, calibrate
from edgevo.calibration.chessboard.views import Views
from edgevo.calibration.rig_file import write_rig
from edgevo.errors import InputError
from edgevo.service.settings import read_config
from edgevo.sinks.files import require_writable
from edgevo.sources.images import size_of
from edgevo.sources.uncalibrated import Uncalibrated

MAX_LIVE_SHIFT = 0.002  # of the diagonal between two looks; a moving board is blurred, and bent by a rolling shutter


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", help="a camera, a video, or a folder of photos (with left and right for a pair)")
    add("--board", required=True, metavar="COLUMNSxROWS", help="the inner corners, where four squares meet, as in 9x6")
    add("--square", type=float, metavar="METRES", help="the side of one square; a pair needs it")
    add("--lens", choices=("auto", "pinhole", "fisheye"), default="auto", help="default: whichever fits better")
    add("--side-by-side", action="store_true", help="each image holds the left and the right view")
    add("--config", type=Path, metavar="FILE", help="takes the [camera] settings that you will fly with")
    add("--seconds", type=float, default=300.0, help="the longest that a live camera is watched (default: 300)")
    add("--out", type=Path, default=Path("camera.yaml"), metavar="FILE", help="the rig file (default: camera.yaml)")
    add("--force", action="store_true", help="replace that file if it exists")


def run(args: argparse.Namespace) -> int:
    if not (counts := re.fullmatch(r"(\d{1,4})\s*[xX×,]\s*(\d{1,4})", args.board.strip())):
        raise InputError(f"--board is {args.board!r}; give the inner corners across and down, such as 9x6")
    board = Board(int(counts[1]), int(counts[2]), 1.0 if args.square is None else args.square)
    if not args.seconds > 0:
        raise InputError(f"--seconds is {args.seconds:g}; give more than 0")
    _check_destination(args.out, args.force)
    config = read_config(args.config).camera
    source = Uncalibrated(
        args.source, replace(config, side_by_side=config.side_by_side or args.side_by_side), args.seconds
    )
    if source.eye_count == 2 and args.square is None:
        raise InputError("a pair takes its scale from the board; measure a square and give --square in metres")
    views = _collect(source, board)
    missing = "; ".join(views.missing())
    try:
        result = calibrate(views, args.lens)
    except PoorCalibration as error:
        raise PoorCalibration(f"no file written: {error}" + f". Still missing: {missing}" * bool(missing)) from None
    cameras = tuple(replace(camera, readout_s=source.readout_s) for camera in result.rig.cameras)
    write_rig(replace(result.rig, cameras=cameras), args.out, source.capture)
    print(*_summary(result), *[f"would be better with: {missing}"] * bool(missing), f"wrote {args.out}", sep="\n")
    return 0


def _check_destination(path: Path, force: bool) -> None:
    require_writable(path, "--out")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} exists; give another --out, or --force to replace it")


def _collect(source: Uncalibrated, board: Board) -> Views:
    if source.live:
        print("Show the whole board, and hold it still in each place. Ctrl-C ends early.", flush=True)
    views, before, looked = None, None, 0
    with closing(source.images), suppress(*[KeyboardInterrupt] * source.live):
        for images in source.images:
            views = Views(board, size_of(images[0])) if views is None else views
            view, looked = board.find(images), looked + 1
            still = view is not None and before is not None and views.distance(view, before) < MAX_LIVE_SHIFT
            before = view
            if view is not None and (still or not source.live) and views.add(view) and source.live:
                missing = views.missing()
                print(f"view {len(views)}; still missing: {'; '.join(missing) or 'nothing'}", flush=True)
                if not missing:
                    break
    if not views:
        raise PoorCalibration(
            f"found no board of {board.columns}x{board.rows} inner corners in {looked} images; count the corners "
            "where four squares meet (one fewer than the squares each way), and keep a white margin around the board"
        )
    return views


def _summary(result: Calibration) -> list[str]:
    dropped = f" ({result.views_dropped} more left out as outliers)" * bool(result.views_dropped)
    lines = [f"{result.views_used} views{dropped}, error {result.error_px:.2f} px, uncertainty {result.sigma:.2%}"]
    for name, camera in zip(("left", "right") if result.rig.is_stereo else ("lens",), result.rig.cameras, strict=True):
        lens = camera.lens
        lines.append(
            f"{name}: {lens.model} {lens.width}x{lens.height}, focal length {lens.fx:.1f} {lens.fy:.1f}, "
            f"centre {lens.cx:.1f} {lens.cy:.1f}"
        )
    if result.rig.is_stereo:
        offset = result.rig.cameras[1].left_from_camera[:3, 3]
        lines.append(f"baseline: {np.linalg.norm(offset):.4f} m; check it with a ruler")
        if offset[0] < -0.5 * np.linalg.norm(offset):
            lines.append("the second camera is on the left; set camera.swap_eyes and calibrate again")
    return lines
