"""A link and a stand-in in lockstep, on a clock that only the test advances, so that load changes nothing."""

import time

import numpy as np
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from edgevo import Camera, Frame, Lens, Rig
from edgevo.autopilot import AutopilotLink
from edgevo.config.autopilot import AutopilotConfig
from tests.autopilot.flight import PerfectOdometry, mounting_settings
from tests.autopilot.stand_in import StandIn

PATIENCE_S = 60
LATENCY_NS = 30_000_000
_LENS = Lens("pinhole", 64, 64, 50.0, 50.0, 32.0, 32.0)
MONO = Rig((Camera(_LENS),))
RGBD = Rig((Camera(_LENS),), depth_scale=1000.0)


class Clock:
    def __init__(self):
        self.now_ns = 5_000_000_000_000

    def __call__(self):
        return self.now_ns


def wait_for(condition, meanwhile=lambda: time.sleep(0.002)):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        meanwhile()


class Bench:
    def __init__(self, clock, wire, motion, *, mounting="forward", level=False, **stand_in):
        self.clock, self.wire, self.mounting = clock, wire, mounting
        self.autopilot = StandIn(wire, ned_from_body=motion, **stand_in)
        self.odometry = PerfectOdometry(motion, mounting, level)
        self.link = None
        self.frames = []
        self._token = 0

    def connect(self, rig=RGBD, live=True, **settings):
        config = AutopilotConfig(**mounting_settings(self.mounting) | settings)
        self.link = AutopilotLink(self.wire.url, config, rig, live)
        return self

    def seconds(self, time_ns):
        return (time_ns - self.autopilot.start_ns) / 1e9

    def settle(self):
        """Returns the answer to a TIMESYNC, which shows that the link has dealt with all that came before."""
        received, self._token = self.autopilot.received, self._token + 1
        seen = len(received)

        def answers():
            return [m for m in received[seen:] if m.get_type() == "TIMESYNC" and m.tc1 and m.ts1 == self._token]

        def ask():
            self.autopilot.send(mavlink.MAVLink_timesync_message(0, self._token))
            while not answers() and self.autopilot.listen(0.1):
                pass

        wait_for(answers, ask)
        return answers()[0]

    def idle(self, period_ns=50_000_000):
        self.clock.now_ns += period_ns
        self.settle()
        self.autopilot.speak()
        self.settle()
        self.settle()

    def track(self, time_ns):
        self.frames.append(self.link.attach(Frame(time_ns, ())))
        return self.odometry.estimate(time_ns, self.seconds(time_ns))

    def publish(self, alter=lambda estimate: estimate):
        self.link.publish(alter(self.track(self.clock.now_ns - LATENCY_NS)))

    def fly(self, seconds, alter=lambda estimate: estimate, period_ns=50_000_000):
        """Returns the fixes of that time."""
        before = len(self.autopilot.fixes)
        for time_ns in range(self.clock.now_ns, self.clock.now_ns + round(seconds * 1e9), period_ns):
            self.idle(time_ns + period_ns // 2 - self.clock.now_ns)
            self.clock.now_ns = time_ns + period_ns
            self.publish(alter)
            self._let_the_pose_leave(by_ns=self.clock.now_ns + period_ns // 2)
            self.settle()
        return self.autopilot.fixes[before:]

    def _let_the_pose_leave(self, by_ns):
        """It may wait behind another message, and the line stays busy for as long as the clock stands."""
        line = self.link._line

        def pass_time():
            self.clock.now_ns = max(self.clock.now_ns, min(line._free_at_ns, by_ns))
            time.sleep(0.001)

        wait_for(lambda: not line._newest or line._free_at_ns > by_ns, pass_time)

    def errors(self, fix):
        """Of a fix against the truth: metres, radians."""
        truth = self.autopilot.ned_from_body(self.seconds(fix.time_us * 1000))
        cosine = (np.trace(truth[:3, :3].T @ fix.rotation.as_matrix()) - 1) / 2
        return np.linalg.norm(fix.position - truth[:3, 3]), np.arccos(min(cosine, 1))
