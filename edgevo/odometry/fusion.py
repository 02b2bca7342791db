"""When the IMU joins the window and leaves it, and what that makes of the world."""

from collections import deque

import numpy as np

from edgevo.calibration.rig import Imu
from edgevo.jit import precompile
from edgevo.jit.arrays import Floats1, Floats2
from edgevo.odometry.depth_guess import DepthGuess
from edgevo.odometry.gyro_alignment import Alignment
from edgevo.odometry.inertial import DISAGREES, Inertial
from edgevo.odometry.inertial_start import ACCEL_BIAS_DEVIATION, Knowledge, Start
from edgevo.odometry.levelling import PROVEN_RAD, Levelling
from edgevo.odometry.mapper import Mapper
from edgevo.odometry.motion import distance_between, largest_changes, pixels_apart
from edgevo.odometry.tracker import Tracker
from edgevo.odometry.world import World
from edgevo.optimize.preintegration import GYRO
from edgevo.optimize.window import FIRST_ITERATIONS

PATH_NOISE_PX = 0.12  # as parallax
RESTING_PX, ROCKING_PX = 1.0, 3.0  # the parallax and the turn of a vehicle that stands with its motors on
RESTING_S = 0.5  # before a single camera counts as parked
PARKED_PX = 1.5
USUAL_DISTANCE_M = 3.0
KEPT_SCALE_DEVIATION = 0.02  # of a single camera that was metric before
PROVEN_SCALE_DEVIATION, PROVING_PX = 0.15, 10.0
STEPPED_BIAS_DEVIATION = 1.0  # m/s²
TILTING_BIAS_DEVIATION = 0.05  # where scale is not at stake; with more, tilt follows the noise until the first turns
LEAST_TURN_RAD = 0.02  # between keyframes; less could be a bias
TURNING = 0.2  # rad/s, more than any gyro's bias


class Fusion:
    def __init__(self, imu: Imu, tracker: Tracker, mapper: Mapper, world: World) -> None:
        self._tracker, self._mapper, self._world = tracker, mapper, world
        self.inertial = Inertial(imu, mapper.window)
        self.levelling = Levelling(self.inertial)
        self.guess = DepthGuess(tracker, mapper)
        self._rest_pose, self._rest_s = np.eye(4), np.inf
        self._joining: tuple[Alignment, Start] | None = None
        self._calibrations: deque[tuple[Floats2, float]] = deque(maxlen=4)  # a fault may have bent the newest
        precompile(distance_between, largest_changes)

    def restart(self, fault: str = "") -> None:
        """Set the IMU aside until the camera has a new path to check it against."""
        inertial, world = self.inertial, self._world
        if inertial.attached:
            self._mapper.window.free_scale = self._mapper.depth_sensor is None
            inertial.doubted |= fault == DISAGREES
            if fault:
                inertial.camera_from_imu[:], self._mapper.window.rig["time_offset_s"] = self._calibrations[0]
        inertial.detach()
        self._mapper.window.depths_held = False
        self.levelling.clear(fault)
        self._rest_s, self._joining = np.inf, None
        if world.scale_guessed:
            world.has_depths = world.metric = world.scale_guessed = False
            world.break_off()

    def is_turning(self) -> bool:
        samples = self.inertial.buffer.samples[-10:]
        return bool(len(samples) and np.linalg.norm(samples[:, GYRO : GYRO + 3].mean(axis=0)) > TURNING)

    def blend(self, predicted: Floats2, twist: Floats1) -> bool:
        """Blend the tracker's found pose with the IMU's. False if they disagree."""
        tracker, doubts = self._tracker, [(0.0, 0.0)]
        if self._world.scale_guessed:  # the camera may be wrong about how far it has moved, even by all of it
            seen, felt = (distance_between(pose, self._mapper.newest_pose) for pose in (tracker.found_pose, predicted))
            both = seen**2 + felt**2
            doubts = [(seen**2, 0.0), (both, both * tracker.nearness**2)]  # wrong depths pass a shift off as a turn
            self.guess.shifts = seen, felt, self.inertial.variances[0] ** 0.5
        poses = predicted, tracker.found_pose
        for variances in doubts:
            if agrees := self.inertial.blend(*poses, tracker.information, variances, twist):
                break
        if self.inertial.discredited:
            self.restart(DISAGREES)
        return agrees

    def wants_to_join(self, now_s: float) -> bool:
        """Every frame while the IMU is aside. If true, `join` must follow this frame's keyframe."""
        tracker, world, levelling = self._tracker, self._world, self.levelling
        turn, shift = largest_changes(tracker.pose, self._rest_pose)
        if turn * tracker.focal_px > ROCKING_PX or shift * tracker.nearness * tracker.focal_px > RESTING_PX:
            self._rest_s = np.inf
        if self._rest_s > now_s:
            self._rest_pose, self._rest_s = tracker.pose.copy(), now_s
            if not world.has_depths:
                levelling.clear(levelling.reason * levelling.miswired)
        levelling.record(now_s, tracker.pose)
        rested_s = now_s - self._rest_s
        if not world.has_depths and rested_s < RESTING_S:
            return False
        scale, deviation = (1.0, 1e-3) if world.metric else (USUAL_DISTANCE_M * tracker.nearness, 0.0)
        if not world.has_depths:
            deviation = 1e-3
        elif world.metric and self._mapper.depth_sensor is None:
            deviation = KEPT_SCALE_DEVIATION
        noise = PATH_NOISE_PX / (tracker.focal_px * tracker.nearness)
        # Over a short time the image of a slow vehicle rests too.
        resting = rested_s >= min(max(levelling.span_s, 0.5 * RESTING_S), RESTING_S) or not world.has_depths
        bias = STEPPED_BIAS_DEVIATION if world.level else TILTING_BIAS_DEVIATION if deviation else ACCEL_BIAS_DEVIATION
        known = Knowledge(noise, scale, deviation, resting, world.level, bias)
        self._joining = levelling.attempt(known, frail=not deviation and self._mapper.frail)
        if levelling.miswired and world.level:  # so that level was never true
            world.level, world.metric = False, world.metric and self._mapper.depth_sensor is not None
            world.break_off()
        return self._joining is not None

    def join(self, now_s: float, twist: Floats1) -> bool:
        """At a keyframe: level and scale the window and `twist`, and attach the IMU, if it wanted to join."""
        if self._joining is None:
            return False
        (alignment, start), self._joining = self._joining, None
        world, mapper = self._world, self._mapper
        if not world.level:
            world.break_off()
        single = mapper.depth_sensor is None
        scale = start.scale if single else 1.0
        mapper.transform(scale, start.level_from_world)
        twist[:3] *= scale
        world.scale_guessed = not world.has_depths
        self.guess.restart()
        self.inertial.attach(alignment, start, now_s, gives_scale=single and world.has_depths)
        self._calibrations.clear()
        self._calibrations.append((self.inertial.camera_from_imu.copy(), alignment.time_offset_s))
        world.has_depths = world.metric = world.level = True
        mapper.window.free_scale = False
        return True

    def is_parked(self) -> bool:
        """Whether a single camera has yet to see any parallax."""
        window, tracker = self._mapper.window, self._tracker
        if not self._world.scale_guessed or self.guess.has_moved:
            return False
        positions = window.poses[:, :3, 3].tolist()
        extent = max(max(axis) - min(axis) for axis in zip(*(positions[slot] for slot in window.order), strict=True))
        return extent * tracker.nearness * tracker.focal_px < PARKED_PX

    def review(self) -> bool:
        """After the window's adjustment. False if the IMU had to leave it."""
        tracker, window = self._tracker, self._mapper.window
        fits = self.inertial.review(tracker.information)
        if not fits and window.depths_held:  # the points may be far enough to hide a real motion
            window.depths_held = False
            fits = window.adjust(FIRST_ITERATIONS) and self.inertial.review(tracker.information)
        if not fits:
            self.restart(DISAGREES)
            return False
        self._calibrations.append((self.inertial.camera_from_imu.copy(), self.inertial.time_offset_s))
        if len(window.order) > 1 and self.levelling.agreed_rad < PROVEN_RAD:
            turn = pixels_apart(window.poses[window.order[-2]], self._mapper.newest_pose, 0.0, 1.0)
            self.levelling.agreed_rad += turn * (turn > LEAST_TURN_RAD)
        reach = distance_between(self._mapper.newest_pose, window.poses[window.order[0]])
        if self._world.scale_guessed and reach * tracker.nearness * tracker.focal_px > PROVING_PX:
            covariance = window.pose_covariance(window.order[-1])[:3, :3]
            arm = self._mapper.newest_pose[:3, 3] - window.origin
            self._world.scale_guessed = not arm @ covariance @ arm < (PROVEN_SCALE_DEVIATION * reach**2) ** 2
        return True
