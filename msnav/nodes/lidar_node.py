"""lidar_node: point clouds and IMU samples in, one odometry update a scan out."""

from __future__ import annotations

from collections import Counter, deque
from typing import Any

from std_msgs.msg import Float64MultiArray, UInt8MultiArray

from msnav.core.estimates import DeskewedScan, SegmentedScan
from msnav.core.measurements import ImuSample, OdometryUpdate, Scan, ScanSurfaces
from msnav.core.schema import Extrinsic
from msnav.formats.topics import topic_name
from msnav.lidar import odometry
from msnav.nodes.replay import journal
from msnav.nodes.runtime import match_messages, messages
from msnav.nodes.runtime.lidar_display import LidarDisplay
from msnav.nodes.runtime.shell import Shell
from msnav.nodes.runtime.updates import UpdateOutputs

_MOST_HELD = {ImuSample: 2000, Scan: 20}  # while the extrinsics are still to come


class LidarNode(Shell):
    NICENESS = 5
    RUNS_WITHOUT_IMU = True
    SECTIONS = ("lidar", "imu")
    warm_up = staticmethod(odometry.warm_up)

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._odometry: odometry.LidarOdometry | None = None
        self._outputs = UpdateOutputs(self, "lidar")
        self._scans = self.relay(messages.SCAN_TOPIC, UInt8MultiArray, optional=True)
        self._display = LidarDisplay(self, self.settings.frames.base)
        localize = self.parameter("localize", False, "Hand each scan's surfaces to localization_node.")
        self._surfaces = self.relay(match_messages.SURFACES_TOPIC, Float64MultiArray) if localize else None
        self.listen("imu", self._push, leads=True)
        self.listen("points", self._push, leads=not self.has_imu)
        # From a backlog, scans would otherwise overtake their samples, and be taken to have none.
        self.spinner.eager.add(topic_name(self.settings, "imu"))

    def start(self) -> None:
        self._odometry = None
        self._held: dict[type, deque[Any]] = {kind: deque(maxlen=most) for kind, most in _MOST_HELD.items()}

    def _push(self, measurement: ImuSample | Scan) -> None:
        if not self.has_imu and self.settings.lidar.body_from_lidar == Extrinsic():
            self.decoder.note_frame("imu", self.decoder.frames.get("lidar", ""))  # the body is the LiDAR
        if self._odometry:
            self._publish(self._odometry.push(measurement))
            return
        self._held[type(measurement)].append(measurement)
        if not self.decoder.missing("lidar"):
            self._odometry = odometry.LidarOdometry(
                self.decoder.resolved().lidar, self.settings.imu if self.has_imu else None
            )
            self._odometry.on_scan = self._send_scan
            self._odometry.on_surfaces = self._send_surfaces if self._surfaces else None
            for held in self._held.values():
                while held:
                    self._push(held.popleft())

    def _publish(self, updates: list[OdometryUpdate]) -> None:
        for update in updates:
            self._outputs.send(update)
        if updates:
            self._display.show(updates[-1], self._segmented, self.body_from_base)

    def _send_scan(self, scan: DeskewedScan) -> None:
        if self._scans.wanted and (mount := self.decoder.resolved().lidar.body_from_lidar):
            self._scans.message.data = messages.pack_scan(scan, mount.pose)
            self._scans.send()

    def _send_surfaces(self, scan: ScanSurfaces) -> None:
        if self._surfaces:
            self._surfaces.message.data = match_messages.pack_surfaces(scan)
            self._surfaces.send()

    def _segmented(self) -> SegmentedScan | None:
        return self._odometry.segmented() if self._odometry else None

    def finish(self) -> None:
        if self._odometry:
            self._publish(self._odometry.flush())
        if self.journal and (scan := self._segmented()):
            journal.write_scan(self.journal, scan)

    def estimator_counts(self) -> Counter[str]:
        return self._odometry.counts if self._odometry else Counter()

    def faults(self) -> dict[str, str]:
        if self._held[Scan] and (missing := self.decoder.missing("lidar")):
            return {"extrinsics": missing}
        if self._outputs.failing:
            return {"lidar": "scans do not match; the view is blocked or bare, or the extrinsics are wrong"}
        return {}

    def summary(self) -> dict[str, Any]:
        scans = self.estimator_counts()["lidar.scans"]
        timing = {"lidar_per_scan": 1e3 * self._odometry.seconds / scans} if self._odometry and scans else {}
        return super().summary() | {"timing_ms": timing}
