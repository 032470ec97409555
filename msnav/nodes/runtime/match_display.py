"""What RViz shows of localization: the map, and the latest match in it."""

from __future__ import annotations

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Bool

from msnav.core.measurements import MapMatch, ScanSurfaces
from msnav.formats.messages.encode import fill_cloud, fill_header, fill_pose
from msnav.geometry.arrays import Array
from msnav.mapping.localization.prior_map import PriorMap
from msnav.nodes.runtime.outputs import Output

MOST_SHOWN = 400_000  # points of the map
_POINT = np.dtype([(name, "<f4") for name in "xyz"])


class MatchDisplay:
    def __init__(self, node: Node, map_frame: str) -> None:
        self._frame = map_frame
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._map = Output(node, "localization/map", PointCloud2, latched)
        self._scan = Output(node, "localization/scan", PointCloud2, 1)
        self._pose = Output(node, "localization/pose", PoseWithCovarianceStamped)
        self._valid = Output(node, "localization/valid", Bool)

    def show_map(self, prior: PriorMap) -> None:
        """Once, when it is first asked for."""
        if not self._map.sent and self._map.wanted:
            self._send_cloud(self._map, 0, prior.overview(MOST_SHOWN))

    def show_match(self, match: MapMatch, scan: ScanSurfaces) -> None:
        if self._valid.wanted:
            self._valid.message.data = bool(match.valid)
            self._valid.send()
        if match.valid and self._pose.wanted:
            fill_header(self._pose.message.header, match.stamp, self._frame)
            fill_pose(self._pose.message.pose.pose, match.pose)
            self._pose.message.pose.covariance = match.covariance.ravel()
            self._pose.send()
        if match.valid and self._scan.wanted:
            self._send_cloud(self._scan, match.stamp, match.pose.apply(scan.points))

    def _send_cloud(self, output: Output, stamp: int, points: Array) -> None:
        fill_header(output.message.header, stamp, self._frame)
        fill_cloud(output.message, np.ascontiguousarray(points, "<f4").view(_POINT).ravel(), PointField)
        output.send()
