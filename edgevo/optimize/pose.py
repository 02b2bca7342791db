"""One frame's pose from its tracks, robustly, with each point's own uncertainty of depth."""

import math

import numpy as np

from edgevo.geometry.median import median
from edgevo.geometry.normal_equations import GRADIENT, add_row, move_camera, solve_pose_step
from edgevo.geometry.small import add_scaled, dot, norm, rotation_of, scaled, sub, translation_of, unrotate, vec
from edgevo.jit import helper, kernel, local_array
from edgevo.jit.arrays import Floats2, Mat3, Record, Vec3
from edgevo.vision.tracks import MAX_TRACKS, UNSEEN, Tracks

ITERATIONS = 12
MEDIAN_OF_TWO_SQUARES = 1.386
SOFT_LIMIT = 16.0  # squared deviations at which a point's weight has fallen to a quarter
OUTLIER_LIMIT = 25.0
MIN_NOISE, MAX_NOISE = 0.25, 10.0  # the errors' size, over what the patches promise
EDGE_NOISE = 0.7  # at least, among edgelets: they fit almost any pose, and would make outliers of the few corners
# A new point may sit on something that moves. So it counts less, and cannot raise the noise far above the others'.
UNPROVEN_WEIGHT, UNPROVEN_SPREAD, MIN_PROVEN = 0.3, 3.0, 25
SHIFT_PRIOR_RAD = 0.05  # the parallax by which the guess may be off; it matters only while no depth is known


@helper
def depth_free_rows(track: Record, rotation: Mat3, position: Vec3) -> tuple[Vec3, Vec3, float, float, Vec3, float]:
    """Two rows and their residuals with the point's depth eliminated, then the ray and the nearness."""
    direction, back = unrotate(rotation, vec(track.direction)), unrotate(rotation, sub(vec(track.anchor), position))
    row_a, row_b = vec(track.row_a), vec(track.row_b)
    a, b = dot(row_a, back), dot(row_b, back)
    length = math.sqrt(a * a + b * b)
    if length > 1e-9:  # along the epipolar line, and across it
        a, b = a / length, b / length
        row_a, row_b = add_scaled(scaled(row_a, a), row_b, b), add_scaled(scaled(row_b, a), row_a, -b)
    offset = add_scaled(direction, back, track.rho)
    over = 1.0 / norm(add_scaled(direction, back, track.rho_found))
    along, length = dot(row_a, offset) * over, length * over
    share = 1.0 / (1.0 + length * length * track.rho_variance)
    rho = track.rho - along * length * track.rho_variance * share
    if rho < 0.0 <= track.rho:  # nothing lies beyond infinity, so the depth explains no more than this
        rho, share = 0.0, max(share, 0.25 * (dot(row_a, direction) * over / along) ** 2)
    track.rho_found, share = rho, math.sqrt(share)
    ray = add_scaled(direction, back, rho)
    over_now = 1.0 / norm(ray)
    across = dot(row_b, offset) * over
    return scaled(row_a, share), row_b, along * share, across, scaled(ray, over_now), rho * over_now


@kernel
def solve_pose(
    tracks: Tracks, pose: Floats2, usual_noise: float, usual_nearness: float, information: Floats2
) -> tuple[int, float]:
    """Improve `pose` in place and mark the inliers. Returns their count and the noise in this frame.

    `information` gets the 6x6 Hessian of a shift and a turn in the camera's axes.
    """
    seen, errors = local_array(np.int64, MAX_TRACKS), local_array(np.float64, MAX_TRACKS)
    guess, count, lone, proven_errors = translation_of(pose), 0, 0, local_array(np.float64, MAX_TRACKS)
    for i in range(len(tracks)):
        if tracks[i].sighting != UNSEEN:
            tracks[i].rho_found = tracks[i].rho_now
            seen[count], count, lone = i, count + 1, lone + tracks[i].lone
    variance, settled, least_noise = 0.0, False, EDGE_NOISE if 2 * lone > count else MIN_NOISE
    for iteration in range(ITERATIONS + 1):
        system = local_array(np.float64, 6, 8)
        rotation, position, proven = rotation_of(pose), translation_of(pose), 0
        for k in range(count):
            track = tracks[seen[k]]
            row_a, row_b, along, across, ray, nearness = depth_free_rows(track, rotation, position)
            error = along * along + across * across
            errors[k] = track.error = error if dot(ray, vec(track.bearing)) > 0.0 and error < 1e12 else 1e12
            proven_errors[proven], proven = track.error, proven + (track.age > 0)
            if iteration > 0 and not settled:
                weight = (UNPROVEN_WEIGHT if track.age == 0 else 1.0) / (1.0 + error / (SOFT_LIMIT * variance)) ** 2
                if track.error < 1e12:
                    add_row(system, row_a, ray, nearness, along, weight / variance)
                    add_row(system, row_b, ray, nearness, across, weight / variance)
        weighted_with, typical = variance, median(errors, count)
        if MIN_PROVEN <= proven < 0.8 * count:
            typical = min(typical, UNPROVEN_SPREAD * median(proven_errors, proven))
        variance = max(typical / MEDIAN_OF_TWO_SQUARES, least_noise**2, 0.5 * usual_noise**2)
        if settled or iteration == ITERATIONS:
            break
        if iteration > 0:
            drawn, prior = unrotate(rotation, sub(position, guess)), (usual_nearness / SHIFT_PRIOR_RAD) ** 2 + 1e-6
            for axis in range(3):
                system[axis, axis] += prior
                system[axis, GRADIENT] += prior * drawn[axis]
                system[3 + axis, 3 + axis] += 1.0
            for i in range(6):
                for j in range(6):
                    information[i, j] = system[i, j]
            shift, turn, gain = solve_pose_step(system)
            if not gain >= 0.0:
                return 0, MAX_NOISE
            move_camera(pose, shift, turn)
            settled = gain < 2.0 and variance > 0.7 * weighted_with
    noise, inliers = min(math.sqrt(variance), MAX_NOISE), 0
    for k in range(count):
        track = tracks[seen[k]]
        track.inlier = track.error < OUTLIER_LIMIT * max(noise, usual_noise, 0.8) ** 2
        inliers += track.inlier
    return inliers, noise
