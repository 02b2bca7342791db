import numpy as np
import pytest
from evo.core import metrics as evo
from evo.core.trajectory import PosePath3D
from numpy.testing import assert_allclose

from edgevo.errors import InputError
from edgevo.geometry.checks import DegenerateError
from edgevo.report.metrics import ate, kitti_drift, rpe
from tests.oracles import pose
from tests.report.drives import drive


@pytest.mark.parametrize("scale", [False, True])
def test_ate_and_rpe_agree_with_evo(scale):
    estimate, truth = drive(size=0.3 if scale else 1)
    paths = PosePath3D(poses_se3=list(truth)), PosePath3D(poses_se3=list(estimate))
    paths[1].align(paths[0], correct_scale=scale)
    for relation, field in [("translation_part", "translations_m"), ("rotation_angle_deg", "rotations_deg")]:
        absolute = evo.APE(evo.PoseRelation[relation])
        relative = evo.RPE(evo.PoseRelation[relation], delta=7, all_pairs=True)
        for oracle, ours in (
            (absolute, ate(estimate, truth, scale=scale)),
            (relative, rpe(estimate, truth, step=7, scale=scale)),
        ):
            oracle.process_data(paths)
            assert_allclose(getattr(ours, field), oracle.error, atol=1e-7)


def test_kitti_drift_of_a_known_error():
    truth = np.array([pose((0, 0, 0.1 * i + 1e-9 * i)) for i in range(3501)])
    long = truth.copy()
    long[:, 2, 3] *= 1.02
    drift = kitti_drift(long, truth)
    assert (drift.percent, drift.stretches) == (pytest.approx(2), 251 + 151 + 51)
    assert kitti_drift(long, truth, scale=True).percent == pytest.approx(0, abs=1e-9)
    rolling = truth @ [pose(rotation_vector=(0, 0, np.radians(0.003 * z))) for z in truth[:, 2, 3]]
    assert kitti_drift(rolling, truth).deg_per_100_m == pytest.approx(0.3)
    assert kitti_drift(long[:900], truth[:900]) is None


def test_a_standing_run_has_an_error_but_no_scale():
    truth = np.array([pose()] * 4)
    estimate = np.array([pose((x, 0, 0)) for x in (1, 3, 1, 3)])
    assert ate(estimate, truth).rms_m == pytest.approx(1)
    with pytest.raises(DegenerateError, match="never moves"):
        ate(estimate, truth, scale=True)


def test_poses_must_pair_up():
    estimate, truth = drive()
    with pytest.raises(InputError, match="shape"):
        ate(estimate[1:], truth)
    with pytest.raises(InputError, match="step"):
        rpe(estimate, truth, step=len(truth))
