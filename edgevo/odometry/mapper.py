"""The work of a keyframe: new tracks, their depths, the window's adjustment, fresh templates."""

import statistics

from edgevo.calibration.rig import Rig
from edgevo.config.odometry import OdometryConfig
from edgevo.geometry.small import add_scaled, put, rotate, rotation_of, sub, vec, vec_at
from edgevo.jit import kernel, precompile
from edgevo.jit.arrays import Bytes2, Bytes3, Floats1, Floats2, Ints2
from edgevo.odometry.depth_sensors import DepthImages, StereoPair
from edgevo.odometry.tracker import Tracker
from edgevo.optimize.equations import loosen, transform_window
from edgevo.optimize.landmarks import observe, update_tracks
from edgevo.optimize.state import FULL_SIZE, VISUAL_SIZE
from edgevo.optimize.window import Window
from edgevo.records import Frame
from edgevo.vision.detection import Detector
from edgevo.vision.measurement import MIDDLE_ROW, READOUT, TURN, swept
from edgevo.vision.tracks import EXACT, Tracks, take_template

# A keyframe is due when less than this share of the last one's tracks is left, or at this parallax in radians.
# One camera needs them sooner, since only keyframes give its points their depths.
DUE_WITH_DEPTHS, DUE_WITHOUT = (0.79, 0.22), (0.86, 0.15)
BLURRED = 0.04  # a frame whose correlation is this far under the usual makes poor templates
STALE_CORRELATION = 0.85
LENS_ERROR_PX = 0.5  # what is left after a good calibration passes for a toe this large, so less is left alone
IMU_SPREAD = 1.7  # a point's errors go together; counted as independent, they would outvote an IMU
MAX_ZOOM = 1.17  # between a template and the present view


@kernel
def renew_templates(
    pixels: Bytes2, layout: Ints2, lens: Floats1, sweep: Floats1, pose: Floats2, tracks: Tracks, sources: Bytes3
) -> tuple[int, int]:
    """Give new tracks a template, and those whose template no longer fits. Counts the live ones and their edgelets."""
    live = lone = 0
    for i in range(len(tracks)):
        track = tracks[i]
        live += track.live
        lone += track.live and track.lone
        if track.live and track.misses == 0:
            if track.age == 0:
                put(track.first_turn, 0, vec_at(sweep, TURN))
            area = abs(track.warp[0] * track.warp[3] - track.warp[1] * track.warp[2])
            fits = track.sighting == EXACT and track.correlation > STALE_CORRELATION
            if track.age == 0 or not (fits and MAX_ZOOM**-2 < area < MAX_ZOOM**2):
                take_template(pixels, layout, lens, pose, track, sources[i])
    return live, lone


@kernel
def transform_templates(tracks: Tracks, scale: float, rotation: Floats2, centre: Floats1) -> None:
    turn = rotation_of(rotation)
    for track in tracks:
        put(track.origin, 0, add_scaled(vec(centre), rotate(turn, sub(vec(track.origin), vec(centre))), scale))
        put(track.across, 0, rotate(turn, vec(track.across)))
        put(track.down, 0, rotate(turn, vec(track.down)))


class Mapper:
    def __init__(self, rig: Rig, config: OdometryConfig, tracker: Tracker) -> None:
        self._tracker = tracker
        self.window = Window(len(tracker.tracks), FULL_SIZE if rig.imu else VISUAL_SIZE)
        self.detector = Detector(tracker.now, config)
        self.depth_sensor: StereoPair | DepthImages | None = None
        if rig.is_stereo:
            self.depth_sensor = StereoPair(rig)
        elif rig.depth_scale is not None:
            self.depth_sensor = DepthImages(rig.depth_scale)
        self.depth_fault = ""
        self.frail = False  # one camera's map, resting mostly on edgelets, may be bent as a whole and still fit
        self._kept_share, self._parallax_rad = DUE_WITH_DEPTHS if self.depth_sensor else DUE_WITHOUT
        self._spread = IMU_SPREAD if rig.imu else 1.0
        self._live_at_keyframe = 0
        self._usual_correlation = 1.0
        self._wanted = config.points
        precompile(observe, update_tracks, renew_templates)
        if rig.imu or (rig.has_scale and not self.depth_sensor):  # another sensor levels or scales the window
            precompile(transform_templates, transform_window, loosen)

    @property
    def newest_pose(self) -> Floats2:
        return self.window.poses[self.window.order[-1]]

    @property
    def toe(self) -> float:
        return self.window.toe

    def left_from_right(self) -> Floats2:
        assert isinstance(self.depth_sensor, StereoPair)
        return self.depth_sensor.left_from_right(self.toe)

    def has_lost_sight(self) -> bool:
        """Whether too little of the newest keyframe is left in view to start from."""
        return self._tracker.live < max(0.4 * self._live_at_keyframe, 20)

    def wants_keyframe(self) -> bool:
        tracker = self._tracker
        blurred = tracker.correlation < self._usual_correlation - BLURRED
        self._usual_correlation += 0.3 * (tracker.correlation - self._usual_correlation)
        kept = tracker.live / max(self._live_at_keyframe, 1)
        if blurred and kept > self._kept_share**2 and tracker.live > 0.3 * self._wanted:
            return False
        return kept < self._kept_share or tracker.parallax_rad > self._parallax_rad

    def add_keyframe(self, frame: Frame | None) -> int:
        """Enter the tracker's last frame. Without `frame`, no depth is measured."""
        tracker, window = self._tracker, self.window
        self.detector.top_up(tracker.before, tracker.lens, tracker.tracks, tracker.live)
        if self.depth_sensor and frame is not None:
            self.depth_fault = self.depth_sensor.measure(frame, tracker, self.toe)
            if not window.order and not self.depth_fault:
                measured = tracker.tracks["measured_nearness"][tracker.tracks["measured_weight"] > 0]
                tracker.nearness = max(statistics.median(measured.tolist()), 1e-3)
        slot = window.add_keyframe(tracker.pose)
        state = tracker.tracks, window.landmarks, window.observations
        observe(*state, slot, tracker.sweep, self.toe, self._spread * tracker.noise, tracker.nearness)
        return slot

    def finish_keyframe(self) -> None:
        """After the window has moved."""
        tracker, window = self._tracker, self.window
        if isinstance(self.depth_sensor, StereoPair) and len(window.order) > 2:
            free = window.free_toe()
            window.held_toe = free * max(1.0 - (LENS_ERROR_PX / (abs(free) * tracker.focal_px + 1e-9)) ** 4, 0.0)
        self.update_tracks()
        pyramid = tracker.before
        tracker.live, lone = renew_templates(
            pyramid.pixels, pyramid.layout, tracker.lens, tracker.sweep, tracker.pose, tracker.tracks, tracker.sources
        )
        tracker.parallax_rad, self._live_at_keyframe = 0.0, tracker.live
        self.frail = self.depth_sensor is None and 2 * lone > tracker.live

    def straighten_first_keyframe(self) -> bool:
        """Take out the rolling shutter, now that the next frame has shown the motion. False if there is none."""
        tracker = self._tracker
        for track in tracker.tracks[tracker.tracks["live"]] if tracker.sweep[READOUT] else ():
            ray, rows = tuple(track["ray"]), track["pixel"][1] - tracker.sweep[MIDDLE_ROW]
            self.window.landmarks["bearing"][track["landmark"]] = swept(tracker.sweep, ray, track["nearness"], rows)
        if tracker.sweep[READOUT]:
            self.update_tracks()
        return bool(tracker.sweep[READOUT])

    def update_tracks(self) -> None:
        tracker, window = self._tracker, self.window
        tracker.pose[:] = self.newest_pose
        nearness = update_tracks(
            window.keyframes, window.landmarks, window.order[-1], self._spread * tracker.noise, tracker.tracks
        )
        tracker.nearness = max(nearness, 0.1 * tracker.nearness, 1e-4)

    def bring_nearer(self, ratio: float) -> None:
        """Divide every point's distance by `ratio`, and leave the poses."""
        landmarks, tracks = self.window.landmarks, self._tracker.tracks
        for values in landmarks["rho"], landmarks["guess"], tracks["rho"], tracks["rho_now"], tracks["nearness"]:
            values *= ratio
        self._tracker.nearness *= ratio

    def transform(self, scale: float, rotation: Floats2) -> None:
        """Scale and turn the world about the newest keyframe, which must be the tracker's last frame."""
        tracks, centre = self._tracker.tracks, self.newest_pose[:3, 3].copy()
        self.window.transform(scale, rotation, centre)
        transform_templates(tracks, scale, rotation, centre)
        self._tracker.nearness /= scale
        self.update_tracks()
