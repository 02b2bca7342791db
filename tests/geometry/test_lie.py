import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from edgevo.errors import InputError
from edgevo.geometry.lie import SE3, SO3, Sim3
from tests.geometry.scenes import unit
from tests.oracles import central_difference

ANGLES = [0, 1e-12, 1e-7, 1e-4, 0.3, 2, np.pi - 1e-4, np.pi - 1e-9]


def generator(tangent):
    """The matrix whose exponential is the group's element."""
    x, y, z = tangent if len(tangent) == 3 else tangent[3:6]
    turn = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    if len(tangent) == 3:
        return turn
    return np.block([[turn + sum(tangent[6:]) * np.eye(3), np.c_[tangent[:3]]], [np.zeros(4)]])


def tangents(group, angle):
    rng = np.random.default_rng(1)
    for axis, growth in zip([*np.eye(3), *unit(rng.normal(size=(3, 3)))], [0, 1e-9, -1e-5, 0.5, -2, 0], strict=True):
        yield angle * axis if group is SO3 else np.r_[rng.normal(0, 5, 3), angle * axis, growth][: group.dimension]


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize("group", [SO3, SE3, Sim3], ids=["SO3", "SE3", "Sim3"])
def test_group_agrees_with_the_matrix_exponential(group, angle):
    for tangent in tangents(group, angle):
        matrix = expm(generator(tangent))
        inverse = np.linalg.inv(matrix)
        assert_allclose(group.exp(tangent), matrix, atol=1e-12)
        assert_allclose(group.log(matrix), tangent, atol=1e-11)
        assert_allclose(group.inverse(matrix), inverse, atol=1e-11)
        slopes = central_difference(lambda v: expm(generator(v)), tangent, 1e-5)
        left, right, adjoint = group.left_jacobian(tangent), group.right_jacobian(tangent), group.adjoint(matrix)
        for k, step in enumerate(np.eye(group.dimension)):
            assert_allclose(generator(left @ step) @ matrix, slopes[..., k], atol=1e-7)
            assert_allclose(matrix @ generator(right @ step), slopes[..., k], atol=1e-7)
            assert_allclose(generator(adjoint @ step), matrix @ generator(step) @ inverse, atol=1e-11)


def test_log_of_exactly_half_a_turn():
    for axis in [*np.eye(3), unit(np.array([1.0, -2, 2]))]:
        assert_allclose(np.abs(SO3.log(2 * np.outer(axis, axis) - np.eye(3)) @ axis), np.pi)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: SE3.exp([0, 0, 0]), "shape"),
        (lambda: SO3.exp([0, np.nan, 0]), "finite"),
        (lambda: SO3.log(np.diag([1, 1, -1])), "rotation"),
        (lambda: SE3.log(np.diag([2, 2, 2, 1])), "rotation"),
        (lambda: SE3.inverse(np.diag([1, 1, 1, 2])), "last row"),
        (lambda: Sim3.log(np.diag([1, 2, 3, 1])), "rotation"),
        (lambda: Sim3.adjoint(np.zeros((4, 4))), "similarity"),
    ],
)
def test_what_is_not_in_the_group_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
