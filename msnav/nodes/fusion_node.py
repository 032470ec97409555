"""fusion_node: the cascaded filter, a little behind the present."""

from __future__ import annotations

import logging
import time
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
from std_msgs.msg import Float64MultiArray

from msnav.core.estimates import Epoch
from msnav.core.measurements import ImuSample, InitialState, OdometryUpdate, Source
from msnav.errors import InputError
from msnav.formats.imu_checks import WITHOUT_IMU
from msnav.formats.messages.decode import stamp_of
from msnav.formats.topics import ODOMETRY, ROLES, parse_sensors, sensor_list, topic_name
from msnav.fusion import navigator
from msnav.fusion.dead_reckoning import DeadReckoner
from msnav.fusion.map_reckoning import MapReckoner
from msnav.geometry.timescales import SECOND
from msnav.nodes.replay import journal
from msnav.nodes.runtime import match_messages, messages
from msnav.nodes.runtime.fusion_outputs import FusionOutputs
from msnav.nodes.runtime.inputs import Input
from msnav.nodes.runtime.shell import Shell
from msnav.nodes.runtime.warm_restart import State, WarmRestart

log = logging.getLogger("msnav.node")

_AIDS = ("gnss_fix", "gnss_velocity", "gnss_heading", "gnss2_fix", "wheel_odometry")
_EXPECTED = ("gnss_fix", "wheel_odometry")  # the others may be silent
_OPENING = 10_000  # measurements kept from the start, to run again when /tf_static comes late
_STALE_START = 5 * SECOND  # a given start from this long before the first IMU sample no longer holds
_STEP_TOLERANCE_M = 0.05


class FusionNode(Shell):
    SECTIONS = ("imu", "start", "gnss", "fusion")
    RUNS_WITHOUT_IMU = True
    warm_up = staticmethod(navigator.warm_up)

    def __init__(self, name: str) -> None:
        super().__init__(name)
        sensors = self.text("sensors", "imu,lidar", "Those of imu,lidar,stereo,gnss,odometer to fuse.")
        self._sensors = parse_sensors(sensors)
        if not self.has_imu:
            self._leave_out_the_aids()
        if self.parameter("localize", False, "Fuse localization_node's matches, and run in its map's frame."):
            self._sensors |= {"map"}
            advice, stamp = (
                "localization_node is not running, or is loading its map",
                match_messages.packed_stamp,
            )
            self.listen_to_node(
                match_messages.MATCH_TOPIC, [messages.STATE_TYPE], self._receive_match, advice, stamp=stamp
            )
        self._outputs = FusionOutputs(self, self.settings.frames)
        self._state = self.relay(messages.STATE_TOPIC, Float64MultiArray)
        self._writer = journal.EpochWriter(self.journal) if self.journal else None
        self._given: InitialState | None = None
        self._seconds, self._epochs = 0.0, 0
        self._restart = WarmRestart(self, self._begin, self.has_imu)
        if self.settings.input.topics.initial_state != "":
            topic = topic_name(self.settings, "initial_state")
            self.inputs.append(Input(self, topic, [ODOMETRY], self._receive_start, 1, latched=True))
        self.listen("imu", self._push, leads=True)
        for role in _AIDS:
            if ROLES[role].sensor in self._sensors:
                self.listen(role, self._push, optional=role not in _EXPECTED)
        for source in ("lidar", "stereo"):
            if source in self._sensors:
                advice = (
                    f"its node is not running, or is still compiling; else take {source} out of `sensors`"
                )
                receive = partial(self._receive_update, source)
                self.listen_to_node(f"{source}/odometry", [ODOMETRY], receive, advice, leads=not self.has_imu)

    def _leave_out_the_aids(self) -> None:
        if not self.journal:  # `msnav live` has said it
            log.warning("There is no IMU. %s", WITHOUT_IMU)
            if others := self._sensors - {"imu", "lidar"}:
                log.warning("With no IMU, these are not fused: %s.", sensor_list(others))
        self._sensors = frozenset({"lidar"})

    def start(self) -> None:
        self._opening: list[Any] | None = []
        self._first_sample: int | None = None
        self._resumed: State | None = None
        self._published = 0
        self._previous: dict[Source, OdometryUpdate] = {}
        self._outputs.clear()
        self._make_navigator()

    def _make_navigator(self) -> None:
        self._placed = self.decoder.resolved()
        reckoner = MapReckoner(self._placed.fusion) if "map" in self._sensors else DeadReckoner()
        self._navigator = navigator.Navigator(self._placed, self._sensors) if self.has_imu else reckoner
        if self._resumed:
            self._navigator.resume(*self._resumed)
        self._offer_start()

    def _begin(self, state: State | None, held: list[Any]) -> None:
        if state:
            log.info("Carrying on from the state of ins_node.")
            self._resumed = state
            self._make_navigator()
        for measurement in held:
            self._push(measurement)

    def reset(self) -> None:
        self._restart.release()
        if self._writer and self._published:
            log.warning("The filter was reset, so the result ends there.")
            self.finish()
            self._writer = None
        super().reset()

    def _receive_start(self, message: Any) -> None:
        self._given = self.decoder.initial_state(message)
        self._offer_start()

    def _offer_start(self) -> None:
        if self._given and self._first_sample is not None and not self._resumed:
            if self._given.stamp >= self._first_sample - _STALE_START:
                self._navigator.push(self._given)
            else:
                log.warning("The state on initial_state is from long before this start, and is not used.")

    def _receive_update(self, source: Source, message: Any) -> None:
        update = messages.read_update(message, source, stamp_of(message))
        if update is None:
            self.events[f"{source}.not_finite"] += 1
            return
        if not self.has_imu:  # nothing else names the body's frame, from which TF leads to the base
            self.decoder.note_frame("imu", message.child_frame_id)
        previous = self._previous.get(source)
        if previous and previous.stamp - SECOND < update.stamp <= previous.stamp:
            previous = None  # late or repeated: the filter sorts that out
        else:
            self._previous[source] = update
        if update.valid and previous and not _follows(previous, update):
            self.events[f"{source}.broken_chain"] += 1
            update = OdometryUpdate.invalid(source, update.stamp, update.pose)
        self._push(update)

    def _receive_match(self, message: Any) -> None:
        if match := match_messages.unpack_match(message):
            self._push(match)

    def _push(self, measurement: Any) -> None:
        if self._restart.waiting:
            self._restart.hold(measurement)
            return
        if self._first_sample is None and isinstance(measurement, ImuSample):
            self._first_sample = measurement.stamp
            self._offer_start()
        if self.decoder.resolved() is not self._placed:
            self._take_new_extrinsics()
        if self._opening is not None:
            self._opening.append(measurement)
            self._opening = self._opening if len(self._opening) < _OPENING else None
        began = time.perf_counter()
        try:
            epochs = self._navigator.push(measurement)
        except InputError:
            if not self.journal:  # the filter would refuse everything from here on
                self.reset()
            raise
        self._seconds += time.perf_counter() - began
        self._publish(epochs)

    def _take_new_extrinsics(self) -> None:
        """The filter is built around its lever arms, so with new ones it runs again from the start."""
        old, self._placed = self._placed, self.decoder.resolved()
        if not self.has_imu or (old.gnss, old.vehicle) == (self._placed.gnss, self._placed.vehicle):
            return
        if self._opening is None:
            log.warning(
                "/tf_static has moved an antenna or the base. To use that, call %s/reset.", self.get_name()
            )
            return
        self._make_navigator()
        for measurement in self._opening:
            self._publish(self._navigator.push(measurement))

    def _publish(self, epochs: list[Epoch]) -> None:
        epochs = [epoch for epoch in epochs if epoch.fused.stamp > self._published]
        if not epochs:
            return
        frame, self._published = self._navigator.frame, epochs[-1].fused.stamp
        self._state.message.data = messages.pack_state(epochs[-1].fused, frame)
        self._state.send()
        self._epochs += len(epochs)
        for epoch in epochs:
            self._outputs.send(epoch, frame, self.body_from_base)
            if self._writer:
                self._writer.write(epoch, frame)

    def tick(self) -> None:
        super().tick()
        self._restart.tidy()
        self._outputs.send_paths()

    def finish(self) -> None:
        self._restart.release()
        self._publish(self._navigator.flush(-self.settings.input.time_offset_s.nanoseconds("imu")))
        if self._writer:
            self._writer.close()

    def estimator_counts(self) -> Counter[str]:
        return self._navigator.counts

    def faults(self) -> dict[str, str]:
        faults = self._navigator.faults() if self._first_sample or not self.has_imu else {}
        if "gnss2" in self.decoder.frames and (missing := self.decoder.missing("gnss2")):
            return faults | {"extrinsics": missing}
        return faults

    def summary(self) -> dict[str, Any]:
        return super().summary() | {
            "timing_ms": {"fusion_per_epoch": 1e3 * self._seconds / max(self._epochs, 1)},
            "verdict": self._navigator.verdict(),
            "calibration": self._navigator.calibration(),
            "whole": self._writer is not None,
        }


def _follows(previous: OdometryUpdate, update: OdometryUpdate) -> bool:
    """Whether the pose moved as the velocity says. If not, a lost message may have told of a restart."""
    moved = np.linalg.norm(update.pose.translation - previous.pose.translation)
    expected = np.linalg.norm(update.velocity) * (update.stamp - previous.stamp) / SECOND
    return bool(abs(moved - expected) < _STEP_TOLERANCE_M)
