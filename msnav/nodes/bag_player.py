"""bag_player: a recording on the sensors' topics, with /clock."""

from __future__ import annotations

import logging
import threading
import time
from collections import Counter
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock

from msnav.errors import InputError
from msnav.geometry.timescales import SECOND
from msnav.nodes import graph
from msnav.nodes.replay import flow_control
from msnav.nodes.replay.playback import open_playback
from msnav.nodes.runtime.base import BaseNode
from msnav.nodes.runtime.inputs import message_class
from msnav.nodes.runtime.outputs import Output, queue_depth

log = logging.getLogger("msnav.player")

_LATCHED = {"tf_static": 100, "initial_state": 1}  # and how many messages a late subscriber gets
_CLOCK_STEP = SECOND // 40  # as `ros2 bag play --clock` has it
_WINDOW_SHARE = 0.25  # of fusion.max_lag_s by which the player may lead each node; two nodes may be in a row
_REMIND_S = 20.0  # of waiting for nodes, after which the player says for which
_LINGER_S = 5  # at the end, for subscribers that do not report their progress
_SLACK_S = 0.5  # a player that is later than this gives up catching up, and counts the time as lost


class BagPlayer(BaseNode):
    def __init__(self, name: str) -> None:
        super().__init__(name)
        bag = self.text("bag", "", "A bag, a KITTI raw drive or a folder of scans.")
        config = self.text("config", "", "A YAML file of settings, for the topics to play.")
        imu = self.text("imu", "", "A CSV file of IMU samples, in place of the recording's.")
        gnss = self.text("gnss", "", "A file of GNSS fixes, in place of the recording's.")
        wheels = self.text("wheels", "", "A CSV file of wheel speeds, in place of the recording's.")
        sensors = self.text("sensors", "", "Those of imu,lidar,stereo,gnss,odometer to play. Empty: all.")
        self._rate = graph.checked_rate(
            self.parameter("rate", 1.0, "Speed; 0 is as fast as `wait_for` can go.")
        )
        self._loop = self.parameter("loop", False, "Start again at the end.")
        nodes = self.text("wait_for", "", "Nodes to wait for and not to outrun. Empty: any IMU subscriber.")
        if not bag:
            raise InputError("bag_player has nothing to play. Set its parameter bag.")
        settings_file, *files = (Path(name) if name else None for name in (config, imu, gnss, wheels))
        self._playback = open_playback(Path(bag), settings_file, sensors or None, *files)
        self._leader = "imu" if "imu" in self._playback.topics else "points"
        self._forwarder.notes.clear()  # `msnav live` has opened it too, and said all that
        self._ledger = flow_control.Ledger(filter(None, nodes.split(",")))
        self._window = round(_WINDOW_SHARE * self._playback.settings.fusion.max_lag_s * SECOND)
        self._streams: dict[str, Any] = {
            role: self.create_publisher(message_class(self._playback.topics[role][1]), topic, _qos(role))
            for role, topic in graph.replay_topics(self._playback).items()
        }
        self._topics = {role: publisher.topic_name for role, publisher in self._streams.items()}
        self._clock_output = Output(self, "/clock", Clock, 10)
        self._played: Counter[str] = Counter()
        self._elapsed = 0  # of the data's time, over all loops of the bag
        self._lost_s, self._share, self._whole = 0.0, 0.0, False
        self.create_subscription(DiagnosticStatus, flow_control.TOPIC, self._receive_report, 100)

    def _receive_report(self, report: Any) -> None:
        self._ledger.report(report.name, {pair.key: int(pair.value) for pair in report.values})

    def run(self, stop: threading.Event) -> None:
        self._wait_for_listeners(stop)
        if self.count_publishers(self._topics[self._leader]) > 1:
            raise InputError(
                f"Another node publishes {self._topics[self._leader]}, and its data would mix with the "
                "bag's. Stop it, or choose another ROS_DOMAIN_ID."
            )
        while not stop.is_set():
            self._play(stop)
            if not self._loop:
                break
        self._whole = not stop.is_set()
        if self._whole and not self._ledger.nodes:
            self._streams[self._leader].wait_for_all_acked(Duration(seconds=_LINGER_S))
        if self._lost_s:
            log.warning(
                "The graph did not keep up at rate %g: the replay took %.1f s longer.",
                self._rate,
                self._lost_s,
            )

    def _unheard(self) -> list[str]:
        return self._ledger.absent() or [
            f"a subscriber on {self._topics[role]}"
            for role, publisher in self._streams.items()
            if publisher.get_subscription_count()
            < max(self._ledger.listeners(self._topics[role]), role == self._leader)
        ]

    def _wait_for_listeners(self, stop: threading.Event) -> None:
        remind_at = time.monotonic() + _REMIND_S
        while not stop.is_set() and (unheard := self._unheard()):
            self.work(stop, 0.02)
            if time.monotonic() > remind_at:
                self.get_logger().info(f"Waiting for {', '.join(unheard)}. Nodes compile on their first run.")
                remind_at += 3 * _REMIND_S

    def _play(self, stop: threading.Event) -> None:
        first, last = self._playback.recording.span
        start = now = clock_due = 0
        due = time.monotonic()
        for logged, role, data in self._playback.messages():
            if role not in _LATCHED:  # those may have been logged long before the sensors started
                start, step = start or logged, max(logged - now, 0) if start else 0
                now, self._elapsed = max(now, logged), self._elapsed + step
                due = self._wait_until(due + (step / SECOND / self._rate if self._rate else 0.0), stop)
                if now >= clock_due:
                    clock_due, self._share = now + _CLOCK_STEP, min((now - start) / max(last - first, 1), 1.0)
                    self._send_clock(now)
            if stop.is_set():
                return
            self._streams[role].publish(data)
            self._played[role] += 1
            self._ledger.sent(self._topics[role], self._elapsed)
        while self._ledger.behind(0) and not stop.is_set():
            self.work(stop)

    def _wait_until(self, due: float, stop: threading.Event) -> float:
        """Wait for the wall clock and for the slowest node. Returns the time from which to go on counting."""
        self.tick_if_due(stop)
        while self._ledger.behind(self._window) and not stop.is_set():
            self.work(stop)
        while (early := due - time.monotonic()) > 0 and not stop.is_set():
            self.work(stop, early)
        late = time.monotonic() - due
        if self._rate and late > _SLACK_S:
            self._lost_s += late
            return due + late
        return due

    def _send_clock(self, now: int) -> None:
        if self._clock_output.wanted:
            clock = self._clock_output.message.clock
            clock.sec, clock.nanosec = divmod(now, SECOND)
            self._clock_output.send()

    def counts(self) -> Counter[str]:
        played = Counter(
            {f"played.{role}": count for role, count in self._played.items() if role not in _LATCHED}
        )
        return self._playback.recording.counts + played

    def summary(self) -> dict[str, Any]:
        timing = {"replay_held_back": 1e3 * self._lost_s}
        return super().summary() | {"share": self._share, "whole": self._whole, "timing_ms": timing}


def _qos(role: str) -> QoSProfile:
    if role in _LATCHED:
        return QoSProfile(depth=_LATCHED[role], durability=DurabilityPolicy.TRANSIENT_LOCAL)
    return QoSProfile(depth=queue_depth(role))
