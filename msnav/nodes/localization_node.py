"""localization_node: each scan's surfaces in, its match in a map out."""

from __future__ import annotations

import logging
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from std_msgs.msg import Float64MultiArray

from msnav.core.measurements import InitialState, MatchStatus
from msnav.errors import InputError, quoted
from msnav.formats.maps.clouds import open_map
from msnav.formats.messages.decode import pose_of
from msnav.formats.messages.transforms import frame_name
from msnav.formats.topics import ODOMETRY, parse_sensors, topic_name
from msnav.mapping.localization import localizer
from msnav.mapping.localization.hints import heading_of
from msnav.mapping.localization.prior_map import PriorMap
from msnav.nodes.runtime import match_messages
from msnav.nodes.runtime.inputs import Input
from msnav.nodes.runtime.match_display import MatchDisplay
from msnav.nodes.runtime.messages import STATE_TYPE
from msnav.nodes.runtime.shell import Shell

log = logging.getLogger("msnav.node")

_POINTED_POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
_FAULT_AFTER = 10  # scans in a row that do not match
_TROUBLES = {
    MatchStatus.SEARCHING: "the place is not found in the map yet",
    MatchStatus.AMBIGUOUS: "several places look like this one; move on, or give a pose on initialpose",
    MatchStatus.LOST: "the place was lost, and is being sought again",
    MatchStatus.NO_FIT: "off the map, or the place has changed; going on by odometry",
}


class LocalizationNode(Shell):
    NICENESS = 5
    RUNS_WITHOUT_IMU = True
    SECTIONS = ("localization", "start", "gnss")
    warm_up = staticmethod(localizer.warm_up)

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._path = self.text("map", "", "The map: a folder of `msnav map`, or a PCD, PLY, LAS or LAZ file.")
        sensors = parse_sensors(self.text("sensors", "imu,lidar", "With gnss, fixes narrow the search."))
        self._files = ExitStack()
        self._prior: PriorMap | None = None
        self._localizer: localizer.Localizer | None = None
        self._given: InitialState | None = None
        self._failure: str | None = None
        self._unmatched = 0
        self._matches = self.relay(match_messages.MATCH_TOPIC, Float64MultiArray)
        self._display = MatchDisplay(self, self.settings.frames.map)
        advice = "lidar_node is not running, is still compiling, or lacks localize:=true"
        stamp = match_messages.packed_stamp
        self.listen_to_node(
            match_messages.SURFACES_TOPIC, [STATE_TYPE], self._push, advice, leads=True, stamp=stamp
        )
        self.inputs.append(Input(self, "initialpose", [_POINTED_POSE], self._point_out, 1, optional=True))
        if "gnss" in sensors:
            self.listen("gnss_fix", self._hint, optional=True)
        if self.settings.input.topics.initial_state != "":
            topic = topic_name(self.settings, "initial_state")
            self.inputs.append(Input(self, topic, [ODOMETRY], self._receive_start, 1, latched=True))

    def start(self) -> None:
        if not self._path:
            raise InputError(f"{self.get_name()} has no map. Set its parameter `map`.")
        self._prior = self._prior or self._files.enter_context(open_map(Path(self._path)))
        self._localizer, self._unmatched = localizer.Localizer(self._prior, self.settings), 0
        self._hint(self._given)

    def _receive_start(self, message: Any) -> None:
        self._given = self.decoder.initial_state(message)
        self._hint(self._given)

    def _hint(self, given: Any) -> None:
        if given and self._localizer:
            self._localizer.hints.add(given)

    def _point_out(self, message: Any) -> None:
        pose, frame = pose_of(message.pose.pose), frame_name(message.header.frame_id)
        if not pose or frame not in ("", frame_name(self.settings.frames.map)):
            wanted = self.settings.frames.map
            log.warning("initialpose: give a finite pose in %s. This one is in %s.", wanted, quoted(frame))
        elif self._localizer:
            body = pose @ self.body_from_base.inverse()
            self._localizer.point_out(body.translation[0], body.translation[1], heading_of(body.rotation))

    def _push(self, message: Any) -> None:
        if not (scan := match_messages.unpack_surfaces(message)) or not self._localizer:
            self.events["map.not_finite"] += 1
            return
        match = self._localizer.push(scan)
        self._unmatched = 0 if match.valid else self._unmatched + 1
        self._matches.message.data = match_messages.pack_match(match)
        self._matches.send()
        self._display.show_match(match, scan)

    def tick(self) -> None:
        super().tick()
        if self._prior:
            self._display.show_map(self._prior)

    def finish(self) -> None:
        if self.journal and self._localizer:
            self._failure = self._localizer.why_never_found()
        self._files.close()

    def estimator_counts(self) -> Counter[str]:
        return self._localizer.counts if self._localizer else Counter()

    def faults(self) -> dict[str, str]:
        if self._localizer and self._unmatched >= _FAULT_AFTER:
            return {"map": _TROUBLES[self._localizer.status]}
        return {}

    def summary(self) -> dict[str, Any]:
        timing = self._localizer.timing_ms() if self._localizer else {}
        return super().summary() | {"timing_ms": timing, "never_found": self._failure}
