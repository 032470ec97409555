"""ins_node: the filter's latest state carried to each IMU sample, as odometry and on /tf."""

from __future__ import annotations

from typing import Any

from nav_msgs.msg import Odometry
from std_msgs.msg import Float64MultiArray

from msnav.core.measurements import ImuSample
from msnav.formats.messages.encode import fill_header
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.ins import tracker
from msnav.nodes.runtime import messages, warm_restart
from msnav.nodes.runtime.broadcaster import Broadcaster
from msnav.nodes.runtime.inputs import Input
from msnav.nodes.runtime.outputs import DEPTH, Output
from msnav.nodes.runtime.shell import Shell


class InsNode(Shell):
    SECTIONS = ("imu", "fusion")
    warm_up = staticmethod(tracker.warm_up)

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._odometry = Output(self, "ins/odometry", Odometry)
        self._odometry.message.child_frame_id = self.settings.frames.base
        self._answer = Output(self, warm_restart.TOPIC, Float64MultiArray, 10)
        self._broadcaster = Broadcaster(self)
        self.listen("imu", self._push, leads=True)
        advice = "fusion_node is not running, or is still compiling"
        self.inputs.append(
            Input(self, messages.STATE_TOPIC, [messages.STATE_TYPE], self._take_state, DEPTH, advice=advice)
        )

    def start(self) -> None:
        self._tracker = tracker.InsTracker(self.settings.imu)
        self._corrected = self._now = 0
        self._frame: LocalFrame | None = None
        self._broadcaster.clear()

    def _take_state(self, message: Any) -> None:
        if state := messages.unpack_state(message.data):
            self.time_jumps.follow(state[0].stamp, self._correct, state)

    def _correct(self, state: warm_restart.State) -> None:
        self._tracker.correct(*state)
        self._corrected, self._frame = state[0].stamp, state[1]

    def _push(self, sample: ImuSample) -> None:
        tracked = self._tracker.push(sample)
        if self._answer.wanted and (tracked or not self._corrected):
            self._answer.message.data = messages.pack_state(tracked.estimate, self._frame) if tracked else []
            self._answer.send()
        if tracked is None:
            return
        self._now, body_from_base = sample.stamp, self.body_from_base
        if self._odometry.wanted:
            fill_header(self._odometry.message.header, sample.stamp, self.settings.frames.map)
            messages.fill_estimate(self._odometry.message, tracked.estimate, body_from_base)
            self._odometry.send()
        self._broadcaster.send(sample.stamp, tracked.estimate.pose, tracked.odom_from_body, body_from_base)

    def tick(self) -> None:
        self._broadcaster.watch()
        super().tick()

    def faults(self) -> dict[str, str]:
        faults = self._broadcaster.faults()
        coasted = (self._now - self._corrected) / SECOND
        if coasted > self.settings.fusion.max_lag_s + 1.0:
            faults["ins"] = f"coasting on the IMU for {coasted:.0f} s, with no correction from fusion_node"
        return faults
