"""Hands keyframes to the places, and restarts the tracks from a place that was recognised."""

import numpy as np

from edgevo.calibration.rig import Rig
from edgevo.odometry.mapper import Mapper
from edgevo.odometry.places.places import Places, Relocation
from edgevo.odometry.tracker import Tracker

RECALLED_DEVIATION = 0.05  # of a recognised point's inverse distance, as a share


def places_for(rig: Rig, loops: bool) -> Places:
    return Places(rig.cameras[0].lens, 4 if rig.imu else 6 if rig.has_scale else 7, loops)


def remember(places: Places, tracker: Tracker, time_ns: int) -> None:
    tracks = tracker.tracks
    chosen = np.flatnonzero(tracks["live"] & (tracks["misses"] == 0))
    points = tracks["pixel"][chosen], tracks["ray"][chosen], tracks["nearness"][chosen]
    places.add_keyframe(time_ns, tracker.before, tracker.pose, *points, np.sqrt(tracks["rho_variance"][chosen]))


def recall_tracks(relocation: Relocation, tracker: Tracker, mapper: Mapper) -> None:
    """Start tracks at the recognised points, as if their depths had just been measured."""
    tracks = tracker.tracks
    tracker.live = mapper.detector.start_at(tracker.before, tracker.lens, tracks, relocation.pixels)
    started = np.flatnonzero(tracks["live"])
    nearest = np.abs(tracks["pixel"][started, None] - relocation.pixels).sum(axis=2).argmin(axis=1)
    nearness = relocation.inverse_distances[nearest]
    tracker.nearness = max(float(np.median(relocation.inverse_distances)), 1e-4)
    tracks["measured_nearness"][started], tracks["nearness_by_toe"][started] = nearness, 0.0
    tracks["measured_weight"][started] = 1 / (RECALLED_DEVIATION * np.maximum(nearness, 0.3 * tracker.nearness))
