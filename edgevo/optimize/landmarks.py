"""Bookkeeping between the tracks and the window."""

import math

import numpy as np

from edgevo.geometry.median import median
from edgevo.geometry.small import (
    add_scaled,
    dot,
    norm,
    put,
    rotate,
    rotation_of,
    scaled,
    sub,
    translation_of,
    unit,
    unrotate,
    vec,
)
from edgevo.jit import helper, kernel, local_array
from edgevo.jit.arrays import Floats1, Ints1, Record
from edgevo.optimize.bundle import GUESS_SPREAD, LIVE_SHARE
from edgevo.optimize.state import SLOTS, Keyframes, Landmarks, Observations
from edgevo.vision.measurement import MIDDLE_ROW, swept
from edgevo.vision.tracks import MAX_TRACKS, Tracks, seen_from

NEIGHBOURHOOD_RAD = 0.25
STALE_SHARE = 0.1  # of the live landmarks; a keyframe that sees fewer has served its time


@helper
def _guess_nearness(tracks: Tracks, new: Record, usual: float) -> float:
    """That of the points around, since surfaces go on."""
    weights, sum_ = 0.3, 0.3 * usual
    for track in tracks:
        if track.live and track.age > 0 and dot(vec(track.ray), vec(new.ray)) > 1.0 - 0.5 * NEIGHBOURHOOD_RAD**2:
            weights, sum_ = weights + 1.0, sum_ + track.nearness
    return max(sum_ / weights, 0.3 * usual)


@kernel
def observe(
    tracks: Tracks,
    landmarks: Landmarks,
    observations: Observations,
    slot: int,
    sweep: Floats1,
    toe: float,
    noise: float,
    usual_nearness: float,
) -> None:
    """Enter this frame's sightings under `slot`, and give each new track a landmark that it hosts."""
    for landmark in landmarks:
        landmark.live = False
    free = 0
    for track in tracks:
        if not track.live:
            continue
        if track.landmark < 0:
            while free < len(landmarks) and landmarks[free].host >= 0:
                free += 1
            if free == len(landmarks):
                track.live = False
                continue
            landmark, track.landmark = landmarks[free], free
            measured = track.measured_weight > 0.0
            landmark.guess = usual_nearness if measured else _guess_nearness(tracks, track, usual_nearness)
            landmark.rho = track.nearness = max(track.measured_nearness, 0.0) if measured else landmark.guess
            landmark.host, landmark.seen = slot, 0
            landmark.information = track.measured_weight**2 + 1.0 / (GUESS_SPREAD * landmark.guess) ** 2
            put(landmark.bearing, 0, swept(sweep, vec(track.ray), landmark.rho, track.pixel[1] - sweep[MIDDLE_ROW]))
        else:
            landmark = landmarks[track.landmark]
            landmark.rho = track.rho_now
        landmark.live = True
        if track.misses == 0:
            seen = observations[track.landmark, slot]
            landmark.seen |= 1 << slot
            put(seen.row_a, 0, scaled(vec(track.row_a), 1.0 / noise))
            put(seen.row_b, 0, scaled(vec(track.row_b), 1.0 / noise))
            seen.weight, seen.nearness_by_toe = track.measured_weight, track.nearness_by_toe
            seen.nearness = track.measured_nearness - track.nearness_by_toe * toe
        track.measured_weight = 0.0
    for landmark in landmarks:
        if not landmark.live and landmark.seen & landmark.seen - 1 == 0:  # seen once, it ties nothing together
            landmark.host = -1


@kernel
def update_tracks(keyframes: Keyframes, landmarks: Landmarks, slot: int, noise: float, tracks: Tracks) -> float:
    """Tell the tracks where their points now are. Returns their median nearness from the keyframe in `slot`."""
    nearnesses, count = local_array(np.float64, MAX_TRACKS), 0
    for track in tracks:
        if not track.live:
            continue
        landmark = landmarks[track.landmark]
        track.live = landmark.host >= 0
        if track.live:
            host, pose = keyframes[landmark.host].pose, keyframes[slot].pose
            put(track.anchor, 0, translation_of(host))
            put(track.direction, 0, rotate(rotation_of(host), vec(landmark.bearing)))
            track.rho = track.rho_now = landmark.rho
            # The pose solve counts in the patches' own deviations. Errors of one point's sightings go together.
            track.rho_variance = 2.0 / (landmark.information * noise**2)
            track.nearness = seen_from(track, track.rho, rotation_of(pose), translation_of(pose))[1]
            nearnesses[count], count = track.nearness, count + 1
    return median(nearnesses, count)


@kernel
def choose_leaver(keyframes: Keyframes, landmarks: Landmarks, order: Ints1, spared: int, nearness: float) -> int:
    """The slot to free: a stale keyframe, else one that hosts little and stands near another.

    So wide baselines outlast a hover. `order` lists the slots from the oldest; the last `spared` stay.
    """
    hosted, sees, live = local_array(np.int64, SLOTS), local_array(np.int64, SLOTS), 0
    for landmark in landmarks:
        if landmark.host >= 0 and landmark.live:
            hosted[landmark.host] += 1
            live += 1
            for slot in range(SLOTS):
                sees[slot] += landmark.seen >> slot & 1
    if sees[order[0]] <= STALE_SHARE * live:
        return order[0]
    leaver, lowest = order[0], math.inf
    for k in range(len(order) - spared):
        slot, gap = order[k], math.inf
        for other in order:
            if other != slot:
                gap = min(gap, norm(sub(translation_of(keyframes[slot].pose), translation_of(keyframes[other].pose))))
        worth = (hosted[slot] + 3.0) * (gap * nearness + 0.01) * (3.0 if k == 0 else 1.0)
        if worth < lowest:
            leaver, lowest = slot, worth
    return leaver


@kernel
def release(keyframes: Keyframes, landmarks: Landmarks, observations: Observations, order: Ints1, leaver: int) -> None:
    """Forget a keyframe's observations. Live landmarks that it hosted move to the oldest other that saw them."""
    for index in range(len(landmarks)):
        landmark = landmarks[index]
        landmark.seen &= ~(1 << leaver)
        if landmark.host != leaver:
            continue
        landmark.host = -1
        for slot in order:
            if not (landmark.live and landmark.seen >> slot & 1):
                continue
            seen, kept = observations[index, slot], math.sqrt(1.0 - LIVE_SHARE)
            if landmark.host < 0:
                old, new = keyframes[leaver].pose, keyframes[slot].pose
                back = sub(translation_of(old), translation_of(new))
                offset = add_scaled(rotate(rotation_of(old), vec(landmark.bearing)), back, landmark.rho)
                landmark.host, landmark.rho = slot, landmark.rho / norm(offset)
                put(landmark.bearing, 0, unit(unrotate(rotation_of(new), offset)))
            put(seen.row_a, 0, scaled(vec(seen.row_a), kept))
            put(seen.row_b, 0, scaled(vec(seen.row_b), kept))
            seen.weight *= kept
