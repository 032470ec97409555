"""ins_node: the filter's latest state carried to each IMU sample, as odometry and on /tf.

With no IMU it passes each state on as it is, and ``odom`` is ``map``.
"""

from __future__ import annotations

from typing import Any

from nav_msgs.msg import Odometry
from std_msgs.msg import Float64MultiArray

from msnav.core.estimates import Estimate
from msnav.core.measurements import ImuSample
from msnav.formats.messages.encode import fill_header
from msnav.formats.topics import ODOMETRY
from msnav.geometry.pose import Pose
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
    RUNS_WITHOUT_IMU = True
    warm_up = staticmethod(tracker.warm_up)

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._odometry = Output(self, "ins/odometry", Odometry)
        self._odometry.message.child_frame_id = self.settings.frames.base
        self._answer = Output(self, warm_restart.TOPIC, Float64MultiArray, 10)
        self._broadcaster = Broadcaster(self)
        self.listen("imu", self._push, leads=True)
        if not self.has_imu:  # it names the body's frame, from which TF leads to the base
            self.listen_to_node("lidar/odometry", [ODOMETRY], self._note_body, "lidar_node is not running")
        advice = "fusion_node is not running, or is still compiling"
        self.inputs.append(
            Input(self, messages.STATE_TOPIC, [messages.STATE_TYPE], self._take_state, DEPTH, advice=advice)
        )

    def start(self) -> None:
        self._tracker = tracker.InsTracker(self.settings.imu)
        self._corrected = self._now = 0
        self._frame: LocalFrame | None = None
        self._passed: warm_restart.State | None = None
        self._broadcaster.clear()

    def _note_body(self, message: Any) -> None:
        self.decoder.note_frame("imu", message.child_frame_id)

    def _take_state(self, message: Any) -> None:
        state = messages.unpack_state(message.data)
        if state and self.has_imu:
            self.time_jumps.follow(state[0].stamp, self._correct, state)
        elif state:
            self.time_jumps.lead(state[0].stamp, self._pass_on, state)

    def _pass_on(self, state: warm_restart.State) -> None:
        self._passed = state
        self._send(state[0], state[0].pose)

    def _correct(self, state: warm_restart.State) -> None:
        self._tracker.correct(*state)
        self._corrected, self._frame = state[0].stamp, state[1]

    def _push(self, sample: ImuSample) -> None:
        tracked = self._tracker.push(sample)
        if self._answer.wanted and (tracked or not self._corrected):
            self._answer.message.data = messages.pack_state(tracked.estimate, self._frame) if tracked else []
            self._answer.send()
        if tracked:
            self._now = sample.stamp
            self._send(tracked.estimate, tracked.odom_from_body)

    def _send(self, estimate: Estimate, odom_from_body: Pose) -> None:
        body_from_base = self.body_from_base
        if self._odometry.wanted:
            fill_header(self._odometry.message.header, estimate.stamp, self.settings.frames.map)
            messages.fill_estimate(self._odometry.message, estimate, body_from_base)
            self._odometry.send()
        self._broadcaster.send(estimate.stamp, estimate.pose, odom_from_body, body_from_base)

    def tick(self) -> None:
        if not self.has_imu and self._answer.wanted:
            self._answer.message.data = messages.pack_state(*self._passed) if self._passed else []
            self._answer.send()
        self._broadcaster.watch()
        super().tick()

    def faults(self) -> dict[str, str]:
        faults = self._broadcaster.faults()
        coasted = (self._now - self._corrected) / SECOND
        if coasted > self.settings.fusion.max_lag_s + 1.0:
            faults["ins"] = f"coasting on the IMU for {coasted:.0f} s, with no correction from fusion_node"
        return faults
