"""`camera_from_world` from many bearings of known points, none of them wrong.

All three methods measure a point's distance from its ray, so they hold for any lens.
"""

import numpy as np
from numpy.typing import ArrayLike

from edgevo.geometry.alignment import least_squares_transforms, nearest_rotation
from edgevo.geometry.checks import Array, DegenerateError, sightings

DLT_POINTS, EPNP_POINTS, SQPNP_POINTS = 6, 5, 4
FLAT = 1e-6  # of the points' widest spread
_GENERATORS = np.cross(np.eye(3)[None], np.eye(3)[:, None])  # hat of each axis


def pose_dlt(bearings: ArrayLike, points: ArrayLike) -> Array:
    """The direct linear transform of six or more points that do not lie on a plane."""
    rays, targets = sightings(bearings, points, DLT_POINTS)
    centre, axes, spreads = _principal_axes(rays, targets)
    if len(axes) < 3:
        raise DegenerateError("the points lie on a plane, where the DLT has no answer; use EPnP or SQPnP")
    whiten = axes / spreads[:, None]
    cost, shift = _rotation_cost(rays, (targets - centre) @ whiten.T)
    linear = np.linalg.eigh(cost)[1][:, 0]
    matrix, translation = linear.reshape(3, 3) @ whiten, shift @ linear
    sign = np.sign(np.sum(rays * ((targets - centre) @ matrix.T + translation)))
    rotation = nearest_rotation(sign * matrix)
    return _pose(rotation, shift @ (rotation @ axes.T * spreads).ravel(), centre)


def pose_epnp(bearings: ArrayLike, points: ArrayLike) -> Array:
    """EPnP (Lepetit et al. 2009) of five or more points: each is a fixed blend of four control points, or of three."""
    rays, targets = sightings(bearings, points, EPNP_POINTS)
    centre, axes, spreads = _principal_axes(rays, targets)
    blends = (targets - centre) @ axes.T / spreads
    blends = np.column_stack([1 - blends.sum(axis=1), blends])
    controls = np.vstack([np.zeros(3), axes * spreads[:, None]])
    count = len(controls)
    normal = np.einsum("nj,nab,nk->jakb", blends, _across(rays), blends).reshape(3 * count, -1)
    basis = np.linalg.eigh(normal)[1].T[:count].reshape(count, count, 3)
    # The mix of the basis must keep the control points' distances: mix @ gram @ mix is each one's square.
    first, second = np.triu_indices(count, 1)
    sides = basis[:, first] - basis[:, second]
    grams, squares = np.einsum("ipx,jpx->pij", sides, sides), ((controls[first] - controls[second]) ** 2).sum(axis=1)
    seen = np.array([blends @ np.tensordot(_mix(grams, squares, used), basis, 1) for used in range(1, count)])
    seen *= np.sign((seen * rays).sum(axis=(1, 2)))[:, None, None]
    poses, _ = least_squares_transforms(np.broadcast_to(targets, seen.shape), seen, np.ones(seen.shape[:2]), False)
    placed = targets @ poses[:, :3, :3].transpose(0, 2, 1) + poses[:, None, :3, 3]
    return poses[np.argmax(((placed * rays).sum(axis=2) / np.linalg.norm(placed, axis=2)).sum(axis=1))]


def pose_sqpnp(bearings: ArrayLike, points: ArrayLike) -> Array:
    """SQPnP (Terzakis and Lourakis 2020) of four or more points: the least sum of squared distances from the rays.

    That sum is a quadratic form in the rotation's entries. Sequential quadratic programming descends it from the
    rotations nearest to each of its eigenvectors, and the lowest end with the points in front is the answer.
    """
    rays, targets = sightings(bearings, points, SQPNP_POINTS)
    centre, _, _ = _principal_axes(rays, targets)
    cost, shift = _rotation_cost(rays, targets - centre)
    starts = np.linalg.eigh(cost)[1].T.reshape(9, 3, 3)
    rotations = nearest_rotation(np.concatenate([starts, -starts]))
    for _ in range(30):
        tangents = (_GENERATORS @ rotations[:, None]).reshape(-1, 3, 9)
        slopes = rotations.reshape(-1, 9) @ cost
        multipliers = slopes.reshape(-1, 3, 3) @ rotations.transpose(0, 2, 1)
        bend = (multipliers + multipliers.transpose(0, 2, 1)) / 2 - np.einsum("mii,jk->mjk", multipliers, np.eye(3))
        curvatures, modes = np.linalg.eigh(tangents @ cost @ tangents.transpose(0, 2, 1) + bend)
        # Taking each curvature as positive turns a step towards a saddle into one away from it.
        along = modes.transpose(0, 2, 1) @ tangents @ slopes[..., None]
        steps = -modes @ (along / (np.abs(curvatures[..., None]) + np.abs(along) + 1e-14 * np.trace(cost)))
        rotations = nearest_rotation(rotations + (steps * tangents).sum(axis=1).reshape(-1, 3, 3))
        if np.abs(steps).max() < 1e-9:
            break
    entries = rotations.reshape(-1, 9)
    placed = (targets - centre) @ rotations.transpose(0, 2, 1) + (entries @ shift.T)[:, None]
    behind = ((placed * rays).sum(axis=2) <= 0).mean(axis=1)
    best = np.lexsort(((entries @ cost * entries).sum(axis=1), behind))[0]
    if behind[best] >= 0.5:
        raise DegenerateError("no pose has the points in front of the camera; check the matches")
    return _pose(rotations[best], shift @ entries[best], centre)


def _principal_axes(rays: Array, targets: Array) -> tuple[Array, Array, Array]:
    """The points' centre, and the two or three axes along which they spread, with those spreads."""
    centre = targets.mean(axis=0)
    _, spreads, axes = np.linalg.svd((targets - centre) / np.sqrt(len(targets)), full_matrices=False)
    wide = spreads > FLAT * spreads[0] + 1e-14 * np.abs(centre).max()
    if not wide[1] or np.abs(np.cross(rays, rays[0])).max() < 1e-7:
        raise DegenerateError("the points lie on a line, which leaves the rotation about it open")
    return centre, axes[wide], spreads[wide]


def _across(rays: Array) -> Array:
    return np.eye(3) - rays[:, :, None] * rays[:, None, :]


def _rotation_cost(rays: Array, targets: Array) -> tuple[Array, Array]:
    """With r a 3x3's nine entries, the best translation is `shift @ r`, and it leaves `r @ cost @ r`."""
    across = _across(rays)
    coupling = np.einsum("nab,nk->abk", across, targets).reshape(3, 9)
    shift = -np.linalg.solve(across.sum(axis=0), coupling)
    return np.einsum("nj,nab,nk->ajbk", targets, across, targets).reshape(9, 9) + coupling.T @ shift, shift


def _mix(grams: Array, squares: Array, used: int) -> Array:
    """Solved linearly in the products of the first `used` weights, then by Gauss-Newton in all."""
    products = np.linalg.lstsq(grams[:, :used, :used].reshape(len(grams), -1), squares, rcond=1e-12)[0]
    values, vectors = np.linalg.eigh(products.reshape(used, used))
    mix = np.zeros(grams.shape[1])
    mix[:used] = np.sqrt(abs(values[-1])) * vectors[:, -1]
    for _ in range(5):
        mix += np.linalg.lstsq(2 * grams @ mix, squares - grams @ mix @ mix, rcond=1e-12)[0]
    return mix


def _pose(rotation: Array, translation: Array, centre: Array) -> Array:
    return np.block([[rotation, (translation - rotation @ centre)[:, None]], [np.eye(4)[3]]])
