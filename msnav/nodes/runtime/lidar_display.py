"""What RViz shows of the LiDAR front end. Nothing is computed for a topic without a subscriber."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2, PointField
from visualization_msgs.msg import Marker

from msnav.core.estimates import SegmentedScan
from msnav.core.measurements import OdometryUpdate
from msnav.formats.messages.encode import fill_cloud, fill_header, fill_pose, fill_vector
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.nodes.runtime.outputs import Output

# RViz reads the four bytes of `rgb` as a colour, although the field is declared a float.
_POINT = np.dtype([*((name, "<f4") for name in ("x", "y", "z", "rgb")), ("cluster", "<i4"), ("label", "<u4")])
_COLOURS = np.array([(70, 70, 70), (140, 115, 80), (86, 180, 233), (240, 228, 66), (0, 158, 115)])  # by label
_SHADES = np.array([1.0, 0.55, 0.85, 0.7])  # tell neighbouring clusters apart
_MARKER_S = (
    10.0  # the box shows how far the velocity's bound carries in this time; else it is too small to see
)
_LARGEST_MARKER_M = 30.0


def coloured_points(scan: SegmentedScan, base_from_body: Pose) -> Array:
    points = np.empty(len(scan.points), _POINT)
    points["x"], points["y"], points["z"] = base_from_body.apply(scan.points).T
    palette = (_SHADES[:, None, None] * _COLOURS).astype(np.uint32) @ np.array(
        (1 << 16, 1 << 8, 1), np.uint32
    )
    points["rgb"] = palette[np.maximum(scan.clusters, 0) % len(_SHADES), scan.labels].view(np.float32)
    points["cluster"], points["label"] = scan.clusters, scan.labels
    return points


class LidarDisplay:
    """Both topics are in the base's frame, which is on /tf even where the sensors' frames are not."""

    def __init__(self, node: Node, base_frame: str) -> None:
        self._frame = base_frame
        self._cloud = Output(node, "lidar/segmented", PointCloud2, 1)
        self._marker = Output(node, "lidar/protection_marker", Marker, 1)

    def show(
        self, update: OdometryUpdate, segmented: Callable[[], SegmentedScan | None], body_from_base: Pose
    ) -> None:
        if self._cloud.wanted and (scan := segmented()):
            fill_header(self._cloud.message.header, scan.stamp, self._frame)
            fill_cloud(self._cloud.message, coloured_points(scan, body_from_base.inverse()), PointField)
            self._cloud.send()
        if self._marker.wanted:
            marker = self._marker.message
            fill_header(marker.header, update.stamp, self._frame)
            marker.ns, marker.type, marker.frame_locked = "protection_level", Marker.CUBE, True
            fill_pose(marker.pose, body_from_base.inverse())
            fill_vector(marker.scale, np.minimum(2 * _MARKER_S * update.protection_level, _LARGEST_MARKER_M))
            colour = marker.color
            colour.r, colour.g, colour.b, colour.a = (
                (0.0, 0.6, 0.45, 0.4) if update.valid else (0.85, 0.2, 0.0, 0.2)
            )
            self._marker.send()
