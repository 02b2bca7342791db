"""The landmarks' share of the window's normal equations, with their depths eliminated by the Schur complement."""

import math

import numpy as np

from edgevo.geometry.small import add_scaled, cross, dot, rotate, rotation_of, scaled, sub, translation_of, vec
from edgevo.jit import helper, inline, kernel, local_array
from edgevo.jit.arrays import Floats1, Floats2, Vec3
from edgevo.jit.simd import doubles4, load4, store
from edgevo.optimize.state import SLOTS, TOE, Keyframes, Landmarks, Observations, RigState

CAUCHY = 6.0  # squared deviations at which an observation's weight is halved
GUESS_SPREAD = 0.7  # the deviation of a guessed inverse distance, as a share of it
HELD_SPREAD = 0.02
MEASURED = 3.0  # the squared ratio of the guess to the deviation at which the guess has no more say
EVERY_HOST = -1
LIVE_SHARE = 0.5  # of a landmark that lives on, what goes into the prior with its host
COUPLING_SIZE = 8 * SLOTS  # for each slot six columns, its share of the toe's, and padding
_PAIR_ROWS = 7 * SLOTS * SLOTS


@inline
def _add_row(block: Floats2, slope: Vec3, lever: Vec3, rho: float, by_toe: float, residual: float) -> tuple:
    """Add one row, by the host's twist and the toe, to the 7x8 block of a pair of keyframes."""
    turn = cross(lever, slope)
    row = rho * slope[0], rho * slope[1], rho * slope[2], turn[0], turn[1], turn[2], by_toe
    low, high = doubles4(row[0], row[1], row[2], row[3]), doubles4(row[4], row[5], by_toe, residual)
    for i in range(4):
        store(block, 8 * i, load4(block, 8 * i) + low * row[i])
    for i in range(7):
        store(block, 8 * i + 4, load4(block, 8 * i + 4) + high * row[i])
    return low, high


@helper
def _spread_pairs(pairs: Floats2, reduction: Floats2, hessian: Floats2, gradient: Floats1) -> None:
    """Move the blocks into the equations. A target's derivatives are its host's with the other sign."""
    for a in range(SLOTS):
        for b in range(SLOTS):
            pair, schur = 7 * (a * SLOTS + b), 7 * (min(a, b) * SLOTS + max(a, b))
            for i in range(7):
                row_a, row_b = (6 * a + i, 6 * b + i) if i < 6 else (TOE, TOE)
                gradient[row_a] += pairs[pair + i, 7]
                gradient[row_b] -= pairs[pair + i, 7] if i < 6 else 0.0
                for j in range(7):
                    column_a, column_b = (6 * a + j, 6 * b + j) if j < 6 else (TOE, TOE)
                    value = pairs[pair + min(i, j), max(i, j)]
                    hessian[row_a, column_a] += value
                    hessian[row_a, column_b] -= value * (j < 6)
                    hessian[row_b, column_a] -= value * (i < 6)
                    hessian[row_b, column_b] += value * (i < 6 and j < 6)
                    hessian[row_a, column_b] -= reduction[schur + i, j] if a <= b else reduction[schur + j, i]


@kernel
def add_landmarks(
    keyframes: Keyframes,
    landmarks: Landmarks,
    observations: Observations,
    rig: RigState,
    only_host: int,
    damping: float,
    depths_held: bool,
    couplings: Floats2,
    hessian: Floats2,
    gradient: Floats1,
) -> float:
    """Add to the equations, keep what `move_landmarks` needs, and return the robust sum of squares."""
    pairs, reduction = local_array(np.float64, _PAIR_ROWS, 8), local_array(np.float64, _PAIR_ROWS, 8)
    slots, origin, cost = local_array(np.int64, SLOTS), vec(rig[0].origin), 0.0
    for index in range(len(landmarks)):
        landmark, coupling = landmarks[index], couplings[index]
        host, rho = landmark.host, landmark.rho
        if host < 0 or only_host not in (EVERY_HOST, host):
            continue
        share = LIVE_SHARE if only_host == host and landmark.live else 1.0
        direction = rotate(rotation_of(keyframes[host].pose), vec(landmark.bearing))
        anchor = translation_of(keyframes[host].pose)
        lever = add_scaled(direction, sub(anchor, origin), rho)
        information, pull, growth, count = 0.0, 0.0, 1.0, 0
        host_low = host_high = doubles4(0.0, 0.0, 0.0, 0.0)
        for slot in range(SLOTS):
            if not landmark.seen >> slot & 1:
                continue
            slots[count], count = slot, count + 1
            seen, pose = observations[index, slot], keyframes[slot].pose
            block = pairs[7 * (host * SLOTS + slot) :]
            back = sub(anchor, translation_of(pose))
            offset = add_scaled(direction, back, rho)
            over = 1.0 / math.sqrt(dot(offset, offset))
            ray = scaled(offset, over)
            low = high = doubles4(0.0, 0.0, 0.0, 0.0)
            if slot != host:
                row_a, row_b = rotate(rotation_of(pose), vec(seen.row_a)), rotate(rotation_of(pose), vec(seen.row_b))
                a, b = dot(row_a, ray), dot(row_b, ray)
                excess = 1.0 + (a * a + b * b) / CAUCHY
                root, growth = math.sqrt(share / excess), growth * excess
                for row, residual in ((row_a, a), (row_b, b)):
                    slope = scaled(add_scaled(row, ray, -residual), root * over)
                    by_rho = dot(slope, back)
                    first, second = _add_row(block, slope, lever, rho, 0.0, root * residual)
                    low, high, information = low + first * by_rho, high + second * by_rho, information + by_rho**2
                    pull += by_rho * root * residual
            if seen.weight > 0.0:
                residual = seen.weight * (rho * over - seen.nearness - seen.nearness_by_toe * rig[0].toe)
                excess = 1.0 + residual * residual / CAUCHY
                root, growth = math.sqrt(share / excess), growth * excess
                weight = root * seen.weight
                slope = scaled(ray, -weight * rho * over * over * (slot != host))
                by_rho = dot(slope, back) + weight * over
                first, second = _add_row(block, slope, lever, rho, -weight * seen.nearness_by_toe, root * residual)
                low, high, information = low + first * by_rho, high + second * by_rho, information + by_rho**2
                pull += by_rho * root * residual
            host_low, host_high = host_low + low, host_high + high
            store(coupling, 8 * slot, low * -1.0)
            store(coupling, 8 * slot + 4, high * doubles4(-1.0, -1.0, 0.0, 0.0))
        store(coupling, 8 * host, load4(coupling, 8 * host) + host_low)
        store(coupling, 8 * host + 4, load4(coupling, 8 * host + 4) + host_high * doubles4(1.0, 1.0, 1.0, 0.0))

        say = share * max(1.0 - information * landmark.guess**2 / MEASURED, 1e-4) / (GUESS_SPREAD * landmark.guess) ** 2
        if depths_held:
            say = share / (HELD_SPREAD * landmark.guess) ** 2
        cost += CAUCHY * math.log(growth)
        landmark.information = (information + say) * (1.0 + damping)
        landmark.gradient = pull + say * (rho - landmark.guess)
        over = 1.0 / landmark.information
        for k in range(count):
            a = slots[k]
            for i in range(7 if a == host else 6):
                gradient[6 * a + i if i < 6 else TOE] -= coupling[8 * a + i] * over * landmark.gradient
            for m in range(k, count):
                low, high = load4(coupling, 8 * slots[m]) * over, load4(coupling, 8 * slots[m] + 4) * over
                start = 56 * (a * SLOTS + slots[m])
                for i in range(7):
                    factor, at = coupling[8 * a + i], start + 8 * i
                    store(reduction, at, load4(reduction, at) + low * factor)
                    store(reduction, at + 4, load4(reduction, at + 4) + high * factor)
    _spread_pairs(pairs, reduction, hessian, gradient)
    return cost


@helper
def move_landmarks(landmarks: Landmarks, couplings: Floats2, step: Floats1) -> float:
    """Give each landmark the depth that goes with the poses' step. Returns the fall in cost from depths alone."""
    gain, shrinking, extent = 0.0, 0.0, 1e-300
    for index in range(len(landmarks)):
        landmark, coupling = landmarks[index], couplings[index]
        if landmark.host >= 0:
            pull = landmark.gradient + coupling[8 * landmark.host + 6] * step[TOE]
            for slot in range(SLOTS):
                if landmark.seen >> slot & 1:
                    for i in range(6):
                        pull += coupling[8 * slot + i] * step[6 * slot + i]
            gain += landmark.gradient**2 / landmark.information
            shrinking, extent = shrinking + pull * landmark.rho, extent + landmark.information * landmark.rho**2
            landmark.gradient = pull
    # When the whole window grows, inverse distances fall less than in proportion.
    growth = max(1.0 + shrinking / extent, 0.3)
    for landmark in landmarks:
        if landmark.host >= 0:
            rho = landmark.rho - landmark.gradient / (landmark.information * growth)
            landmark.rho = max(rho, -0.05 * landmark.guess)  # a little beyond infinity, or noise would draw it nearer
    return gain
