import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from edgevo.cli import bench
from edgevo.cli.main import main
from edgevo.report.bench import parts
from edgevo.report.bench.frames import stage_of, watching_kernels
from edgevo.vision.pyramid import Pyramid, build_pyramid


def test_the_table_has_every_stage_and_the_stages_add_up(monkeypatch, capsys):
    for name, value in {"FRAMES": 20, "PASSES": 1, "SAMPLES": 1}.items():
        monkeypatch.setattr(bench, name, value)
    assert main(["bench", "--size", "320x240"]) == 0
    printed = capsys.readouterr().out
    assert "stereo, 320x240: 20 of 20" in printed
    rows = {name: float(ms) for name, ms in re.findall(r"^\| (.+?) +\| +([\d.]+) \| +\d+% \|$", printed, re.MULTILINE)}
    assert rows.keys() >= {"pyramid", "patch tracking", "pose solve", "detection", "stereo and depth", "window"}
    assert "IMU" not in rows
    assert rows.pop("**all, mean**") == pytest.approx(sum(rows.values()), abs=0.01)
    for part in ("FAST", "LK", "PnP", "five-point", "homography"):
        assert re.search(rf"^\| {part}.*?(\| +[\d.]+ ){{3}}\|$", printed, re.MULTILINE)


@pytest.mark.parametrize("size", ["", "640", "640x", "-640x480", "64x48", "99999x480", "640x480x3"])
def test_a_bad_size_is_refused(size, capsys):
    assert main(["bench", f"--size={size}"]) == 2
    assert "such as 640x480" in capsys.readouterr().err


def test_both_sides_of_a_contest_find_the_same_matches():
    pnp, essential, homography = parts.on_matches(0)
    ours = [np.count_nonzero(contest.ours().inliers) for contest in (pnp, essential, homography)]
    theirs = len(pnp.opencv()[3]), essential.opencv()[0], np.count_nonzero(homography.opencv()[1])
    assert_allclose([ours, theirs], (1 - parts.WRONG_SHARE) * parts.POINTS, rtol=0.15)


def test_kernels_are_watched_only_inside_the_block():
    pyramid, image, seen = Pyramid(64, 64), np.full((64, 64), 7, np.uint8), []
    with watching_kernels(lambda kernel, *_: seen.append(kernel)):
        pyramid.build(image)
    assert (pyramid[1] == 7).all()
    pyramid.build(image)
    assert seen == [build_pyramid]


def test_a_kernel_in_a_new_module_still_has_a_stage():
    names = "optimize.pose.solve_pose", "optimize.pose_edges.step_poses", "optimize.new.kernel", "new.kernel"
    assert list(map(stage_of, names)) == ["pose solve", "places and loops", "window", "other kernels"]
