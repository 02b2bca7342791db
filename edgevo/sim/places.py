"""The room and the ground, each with a tour: a course that stays clear of everything in it."""

import numpy as np

from edgevo.sim.motions import sway
from edgevo.sim.path import Array, Course
from edgevo.sim.scene import Faces, Scene, Texture, box

ROOM_M = np.array([12.0, 10.0, 4.0])
FIELD_M = 18.0  # the ground's tour stays this close to the origin
STEP_CELL_M = 6.0


def floor(centre: Array, side_m: float, texture: Texture, rng: np.random.Generator) -> Faces:
    """A square of ground at z = 0."""
    faces = box((centre[0], centre[1], 0.5), (side_m, side_m, 1), 0, texture, rng, hollow=True)
    return faces[faces["normal"][:, 2] > 0]


def room(texture: Texture, rng: np.random.Generator) -> Scene:
    """Cupboards along the walls, crates on the floor and ducts overhead. Without contrast, only their edges show."""
    parts = [box((0, 0, ROOM_M[2] / 2), ROOM_M, 0, texture, rng, hollow=True)]
    plain = texture.contrast == 0
    for axis, side in ((0, 1), (0, -1), (1, 1), (1, -1)):
        for along in (-2.6, 2.6) if plain else (-2.8, -0.95, 0.95, 2.8):
            depth = 0.03 if plain else rng.uniform(0.3, 1.3)
            size, centre = np.array([depth, depth, rng.uniform(1.0, 3.3)]), np.zeros(3)
            size[1 - axis] = rng.uniform(0.6, 1.4)
            centre[[axis, 1 - axis, 2]] = side * (ROOM_M[axis] - depth) / 2, along + rng.uniform(-0.2, 0.2), size[2] / 2
            parts.append(box(centre, size, 0, texture, rng))
            if plain:
                parts[-1]["grey"] = rng.uniform(40, 70)
    if not plain:
        for x in (-3.0, 0.0, 3.0):
            for y in (-1.8, 1.8):
                size = rng.uniform((0.5, 0.5, 0.25), (1.2, 1.2, 0.7))
                centre = np.array([x + rng.uniform(-0.5, 0.5), y + rng.uniform(-0.5, 0.5), size[2] / 2])
                parts.append(box(centre, size, rng.uniform(0, np.pi), texture, rng))
            parts.append(box((x, 0, ROOM_M[2] - 0.2), (0.4, ROOM_M[1], 0.4), 0, texture, rng))
    return Scene.of(parts)


def room_tour(rng: np.random.Generator) -> Course:
    """About 1 m/s, facing every wall in turn."""
    wander = sway(rng, (3.2, 2.4, 0.6, 0.8, 0.14, 0.12), (17, 14, 8, 14, 5, 4.5))
    heading, turn_rate = rng.uniform(0, 2 * np.pi), rng.choice([-0.15, 0.15])
    return lambda t: wander(t) + (0, 0, 1.7, heading, 0.08, 0) + np.outer(t, (0, 0, 0, turn_rate, 0, 0))


def ground(texture: Texture, steps: bool, rng: np.random.Generator) -> Scene:
    """A plane, with platforms 0.3 to 1.2 m high on half of it if `steps`."""
    parts = [floor(np.zeros(2), 1e4, texture, rng)]
    if steps:
        cells = np.arange(-FIELD_M, FIELD_M + 1, STEP_CELL_M)
        for i, x in enumerate(cells):
            for y in cells[i % 2 :: 2]:
                size = np.array([STEP_CELL_M - 0.2, STEP_CELL_M - 0.2, rng.uniform(0.3, 1.2)])
                parts.append(box((x, y, size[2] / 2), size, 0, texture, rng))
    return Scene.of(parts)


def ground_tour(rng: np.random.Generator, altitude_m: float) -> Course:
    """About 2 m/s, with the changes of speed that a survey or a gusty day brings."""
    wide = sway(rng, (FIELD_M - 2, FIELD_M - 2, 0.15 * altitude_m, 1.5, 0, 0), (50, 44, 14, 35, 1, 1))
    gusts = sway(rng, (0.6, 0.6, 0.1, 0.05, 0.1, 0.1), (6, 7, 5, 5, 5, 4.5))
    return lambda t: wide(t) + gusts(t) + (0, 0, altitude_m, 0, 0, 0)
