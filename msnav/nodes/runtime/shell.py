"""The shell around an estimator: settings from parameters, decoded inputs, resets and a clean end."""

from __future__ import annotations

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from rclpy.duration import Duration
from std_srvs.srv import Trigger

from msnav.errors import InputError
from msnav.formats.config import load_settings
from msnav.formats.messages.decode import Decoder, stamp_of
from msnav.formats.messages.transforms import imu_frame
from msnav.formats.ros_parameters import to_layer
from msnav.formats.topics import ROLES, TRANSFORMS, topic_name
from msnav.geometry.pose import Pose
from msnav.nodes.replay import flow_control
from msnav.nodes.runtime.base import BaseNode
from msnav.nodes.runtime.inputs import Input
from msnav.nodes.runtime.outputs import DEPTH, Output, queue_depth
from msnav.nodes.runtime.parameters import leaves
from msnav.nodes.runtime.time_jumps import Handler, TimeJumps
from msnav.settings import Settings, updated, without_imu

log = logging.getLogger("msnav.node")

_DRAIN_S = 2.0  # the longest that queued messages are worked off after Ctrl-C
_HAND_OVER_S = 0.5  # and that the last results may take to reach other nodes


class Shell(BaseNode):
    SECTIONS: tuple[str, ...] = ()  # of the settings, beside those that every node needs
    DECODER = Decoder
    RUNS_WITHOUT_IMU = False

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.settings = self._declare_settings({"input", "frames", "vehicle", *self.SECTIONS})
        self.has_imu = self.settings.input.has_imu
        if self.RUNS_WITHOUT_IMU and not self.has_imu:
            self.settings = without_imu(self.settings)
        self.events: Counter[str] = Counter()  # the node's own counts, and those from before a reset
        self.decoder = self.DECODER(self.settings)
        self.time_jumps = TimeJumps(self._jump_back)
        self._relays: list[Output] = []
        self._needed: list[Output] = []
        self._progress = Output(self, flow_control.TOPIC, DiagnosticStatus, 10)
        self._reported_stamp = 0
        self._linked = False
        self._base: tuple[Pose, object] = Pose.identity(), None  # and the setting that it was made from
        self.inputs.append(Input(self, "/tf_static", [TRANSFORMS], self._transforms, 100, latched=True))
        self.create_service(Trigger, "~/reset", self._serve_reset)

    def start(self) -> None:
        """Make the estimator, and drop whatever was kept of an earlier one."""
        raise NotImplementedError

    def finish(self) -> None:
        """Put out what the estimator still holds."""

    def estimator_counts(self) -> Counter[str]:
        return Counter()

    def _declare_settings(self, sections: set[str]) -> Settings:
        config = self.text("config", "", "A YAML file of settings. Other parameters override its keys.")
        settings = load_settings(Path(config) if config else None)
        known, given = set(), {}
        for name, default, description in leaves(settings):
            known.add(name)
            if (
                name.split(".")[0] in sections
                and (value := self.parameter(name, default, description)) != default
            ):
                given[name] = value
        for name in self._parameter_overrides.keys() - known:
            if name.split(".")[0] in Settings.model_fields:  # ROS itself would ignore a misspelt one
                raise InputError(f"{self.get_name()} has no parameter {name}. Check its spelling.")
        return updated(settings, to_layer(given))

    def listen(self, role: str, handler: Handler, *, leads: bool = False, optional: bool = False) -> None:
        """Hand a sensor's measurements to ``handler``. The stream that ``leads`` tells of loops."""
        if getattr(self.settings.input.topics, role) == "":
            return

        def decode(message: Any) -> None:
            if (measurement := self.decoder.decode(role, message)) is not None:
                handler(measurement)

        offset = self.settings.input.time_offset_s.nanoseconds(ROLES[role].sensor or "imu")
        route = self.time_jumps.lead if leads else self.time_jumps.follow
        receive = partial(self._receive, route, decode, offset)
        topic, depth = topic_name(self.settings, role), queue_depth(role)
        self.inputs.append(Input(self, topic, ROLES[role].types, receive, depth, optional=optional))

    def listen_to_node(
        self,
        topic: str,
        kinds: Sequence[str],
        handler: Handler,
        advice: str = "",
        *,
        leads: bool = False,
        stamp: Callable[[Any], int] = stamp_of,
    ) -> None:
        """Hand each message on another msnav node's topic to ``handler``."""
        route = self.time_jumps.lead if leads else self.time_jumps.follow
        receive = partial(self._receive, route, handler, 0, read_stamp=stamp)
        self.inputs.append(Input(self, topic, kinds, receive, DEPTH, advice=advice))

    def relay(self, topic: str, kind: type, optional: bool = False) -> Output:
        """An output that another node of the graph depends on. With ``optional``, that node may be absent."""
        self._relays.append(Output(self, topic, kind))
        self._needed += [] if optional else self._relays[-1:]
        return self._relays[-1]

    def _receive(
        self,
        route: Callable[[int, Handler, Any], None],
        handler: Handler,
        offset: int,
        message: Any,
        read_stamp: Callable[[Any], int] = stamp_of,
    ) -> None:
        stamp = read_stamp(message)
        route(stamp and stamp + offset, handler, message)
        if abs(stamp + offset - self._reported_stamp) >= flow_control.REPORT_EVERY:
            self._reported_stamp = stamp + offset
            self._report()

    def _transforms(self, message: Any) -> None:
        self.decoder.transforms(message)

    @property
    def body_frame(self) -> str:
        return self.decoder.frames.get("imu") or imu_frame(self.settings)

    @property
    def body_from_base(self) -> Pose:
        """From the config, else from /tf_static, else the base is the body."""
        resolved = self.decoder.resolved()
        mount = resolved.vehicle.body_from_vehicle
        if mount and self._base[1] is not mount:
            self._base = mount.pose, mount
        return self._base[0]

    def counts(self) -> Counter[str]:
        lost = {f"{topic.topic.lstrip('/')}.lost_in_transit": topic.lost for topic in self.inputs}
        return self.events + self.decoder.counts + self.estimator_counts() + Counter(lost)

    def _jump_back(self) -> None:
        log.warning("Time has jumped back: the bag has looped or was restarted. Starting again.")
        self.reset()

    def reset(self) -> None:
        self.events += self.estimator_counts()
        self.events["resets"] += 1
        old, self.decoder = self.decoder, self.DECODER(self.settings, self.decoder.drops)
        self.decoder.tree, self.decoder.frames = old.tree, old.frames
        self.start()

    def _serve_reset(self, _: Any, response: Any) -> Any:
        self.get_logger().info("Reset on request.")
        self.reset()
        response.success = True
        return response

    def tick(self) -> None:
        if not self._reported_stamp and self._player_is_waiting():
            for topic in self.inputs:
                topic.be_patient()
        super().tick()
        self._report()

    def _player_is_waiting(self) -> bool:
        """It sends nothing until the slowest node is ready, and says so itself."""
        listeners = self.get_subscriptions_info_by_topic(self._progress.publisher.topic_name)
        return any(listener.node_name == flow_control.PLAYER for listener in listeners)

    def _report(self) -> None:
        """Tell a player how far this node has come; the first time only when all its links are up."""
        if not self._progress.wanted:
            return
        self._linked = self._linked or (
            all(topic.publishers or topic.optional for topic in self.inputs)
            and all(relay.wanted for relay in self._needed)
        )
        if self._linked:
            counts = {topic.topic: topic.taken for topic in self.inputs}
            counts |= {flow_control.SENT + relay.publisher.topic_name: relay.sent for relay in self._relays}
            self._progress.message.name = self.get_name()
            self._progress.message.values = [KeyValue(key=key, value=str(n)) for key, n in counts.items()]
            self._progress.send()

    def run(self, stop: threading.Event) -> None:
        self.start()
        super().run(stop)
        end = time.monotonic() + _DRAIN_S
        while self.spinner.spin(0.0) and time.monotonic() < end:
            pass
        sent = [relay.sent for relay in self._relays]
        self.finish()
        for relay, before in zip(self._relays, sent, strict=True):
            if relay.sent > before:
                relay.publisher.wait_for_all_acked(Duration(nanoseconds=int(_HAND_OVER_S * 1e9)))
