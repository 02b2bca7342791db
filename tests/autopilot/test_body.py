from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from edgevo import Estimate, State
from edgevo.autopilot.body import (
    ANGULAR_VELOCITY,
    POSE_COVARIANCE,
    VELOCITY_COVARIANCE,
    BodyConverter,
    euler_from_rotation,
)
from tests.autopilot.flight import transform


def full(upper):
    matrix = np.zeros((6, 6))
    matrix[np.triu_indices(6)] = upper
    return matrix + np.triu(matrix, 1).T


@pytest.mark.parametrize("seed", range(5))
def test_the_covariances_follow_a_numeric_jacobian(seed):
    rng = np.random.default_rng(seed)
    local_from_world, world_from_camera, body_from_camera = (
        transform(Rotation.from_rotvec(2 * rng.normal(size=3)).as_matrix(), rng.normal(size=3)) for _ in range(3)
    )
    root = rng.normal(size=(6, 6))
    covariance, rate = root @ root.T, rng.normal(size=3)

    def local_from_body(step):
        turned = Rotation.from_rotvec(step[3:]).as_matrix() @ world_from_camera[:3, :3]
        return (
            local_from_world @ transform(turned, world_from_camera[:3, 3] + step[:3]) @ np.linalg.inv(body_from_camera)
        )

    def change(step):
        after, before = local_from_body(step), local_from_body(-step)
        return np.r_[(after - before)[:3, 3], Rotation.from_matrix(after[:3, :3] @ before[:3, :3].T).as_rotvec()]

    jacobian = np.transpose([change(1e-6 * axis) / 2e-6 for axis in np.eye(6)])
    estimate = Estimate(0, State.TRACKING, world_from_camera, None, covariance, np.zeros(3), covariance[:3, :3], rate)
    state = BodyConverter(body_from_camera).convert(estimate, local_from_world, 0)

    body_from_world = body_from_camera[:3, :3] @ world_from_camera[:3, :3].T
    assert_allclose(transform(state.rotation, state.position), local_from_body(np.zeros(6)), atol=1e-12)
    assert_allclose(state.values[ANGULAR_VELOCITY], body_from_camera[:3, :3] @ rate)
    assert_allclose(full(state.values[POSE_COVARIANCE]), jacobian @ covariance @ jacobian.T, atol=1e-6)
    assert_allclose(
        full(state.values[VELOCITY_COVARIANCE])[:3, :3], body_from_world @ covariance[:3, :3] @ body_from_world.T
    )


def test_any_dtype_and_layout_will_do_but_not_another_shape():
    converter, pose = BodyConverter(np.eye(4)), transform(np.eye(3), (1, 2, 3))
    estimate = Estimate(0, State.TRACKING, np.asfortranarray(pose), None, np.eye(6, dtype="f4"), [0, 0, 1], np.eye(3))
    assert_allclose(converter.convert(estimate, np.eye(4), 0).position, (1, 2, 3))
    assert converter.convert(replace(estimate, local_covariance=np.eye(3)), np.eye(4), 0) is None


@pytest.mark.parametrize("pitch", [0.4, np.pi / 2, -np.pi / 2])
def test_euler_angles_hold_with_the_nose_straight_up(pitch):
    rotation = Rotation.from_euler("ZYX", (2.5, pitch, -0.7)).as_matrix()
    assert_allclose(Rotation.from_euler("ZYX", euler_from_rotation(rotation)[::-1]).as_matrix(), rotation, atol=1e-9)
