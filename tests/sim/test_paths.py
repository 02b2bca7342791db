import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from edgevo import InputError
from edgevo.sim import simulate
from edgevo.sim.motions import MOTIONS
from edgevo.sim.presets import SCENES


def speeds(run):
    return np.linalg.norm(run.truth.velocity, axis=1)


@pytest.mark.parametrize(("scene", "motion"), [*(("room", m) for m in MOTIONS), *((s, "pause") for s in SCENES)])
def test_derivatives_agree_with_central_differences(scene, motion):
    path, times, step = simulate(scene, "mono", motion=motion).path, np.linspace(0, 10, 77), 1e-5
    before, now, after = (path.motion(times + shift) for shift in (-step, 0, step))
    rotations = [Rotation.from_matrix(m.world_from_camera[:, :3, :3]) for m in (before, after)]
    for exact, change in (
        (now.velocity, (after.world_from_camera - before.world_from_camera)[:, :3, 3]),
        (now.acceleration, after.velocity - before.velocity),
        (now.angular_velocity, (rotations[0].inv() * rotations[1]).as_rotvec()),
        (now.angular_acceleration, after.angular_velocity - before.angular_velocity),
    ):
        assert_allclose(exact, change / (2 * step), atol=1e-5)
    assert np.linalg.norm(now.acceleration, axis=1).max() < 12


def test_each_motion_is_what_its_name_says():
    runs = {motion: simulate(mode="mono", motion=motion, seconds=20, wait_s=4) for motion in MOTIONS}
    turning = {name: np.linalg.norm(run.truth.angular_velocity, axis=1) for name, run in runs.items()}
    for name in ("depart", "gentle", "creep", "rotate-depart"):
        assert not speeds(runs[name])[:79].any() and speeds(runs[name])[90:].all()
    assert speeds(runs["cruise"])[0] > 0.2
    assert np.linalg.norm(runs["gentle"].truth.acceleration[:140], axis=1).max() < 0.1
    assert_allclose(speeds(runs["creep"])[125:], 0.02)
    assert not speeds(runs["parked"]).any() and not turning["parked"].any()
    assert not speeds(runs["rotate"]).any() and turning["rotate"].mean() > 0.2
    assert 0.01 < np.ptp(runs["hover"].truth.world_from_camera[:, :3, 3], axis=0).max() < 0.07
    assert 200 < np.degrees(turning["whip"].max()) < 400
    assert np.flatnonzero(speeds(runs["pause"]) == 0)[[0, -1]].tolist() == [161, 239]


def test_a_callers_course_is_followed():
    def circle(t):
        return np.stack([np.cos(t), np.sin(t), 1.5 + 0 * t, t, 0 * t, 0 * t], axis=1)

    truth = simulate(motion=circle, seconds=2).truth
    expected = circle(np.arange(40) / 20)
    assert_allclose(truth.world_from_camera[:, :3, 3], expected[:, :3], atol=1e-4)
    assert_allclose(truth.world_from_camera[:, :2, 2], expected[:, :2], atol=1e-9)  # it looks outward
    assert_allclose(truth.angular_velocity, [[0, -1, 0]] * 40, atol=1e-9)  # and its y is down


def test_the_street_has_its_length_and_turns_and_the_circuit_closes():
    street = simulate("street", "mono", length_m=1000).truth
    assert street.length_m == pytest.approx(1000, abs=10)
    assert np.abs(street.angular_velocity[:, 1]).sum() / 10 > 4
    places = simulate("circuit", "mono", rate_hz=200).truth.world_from_camera[:, :2, 3]
    back = 2000 + np.linalg.norm(places[2000:] - places[0], axis=1).argmin()
    assert np.linalg.norm(places[back] - places[0]) < 0.03
    assert np.linalg.norm(np.diff(places[: back + 1], axis=0), axis=1).sum() == pytest.approx(500, abs=0.1)


@pytest.mark.parametrize("scene", ["room", "street", "circuit", "steps"])
@pytest.mark.parametrize("seed", range(3))
def test_a_tour_runs_into_nothing(scene, seed):
    run = simulate(scene, "mono", seconds=60, seed=seed, rate_hz=5)
    places = run.truth.world_from_camera[:, :3, 3]
    steps = np.diff(places, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    assert (run.scene.cast(places[:-1], steps / lengths[:, None]) > lengths + 0.5).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scene": "moon"}, "choose from room"),
        ({"mode": "sonar"}, "choose from mono"),
        ({"motion": "dance"}, "choose from cruise"),
        ({"texture": "fur"}, "choose from rich"),
        ({"seconds": float("nan")}, "would last"),
        ({"seconds": 1e9}, "at most"),
        ({"seed": -1}, "seed"),
        ({"rate_hz": 0}, "frame rate"),
        ({"vehicle": True}, "belong to the street"),
        ({"scene": "street", "length_m": 1e7}, "length"),
        ({"motion": "pause", "wait_s": 9}, "wait"),
        ({"motion": lambda t: t}, "course"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        simulate(**options)
