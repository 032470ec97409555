"""What RViz shows of a map in the making. Nothing is computed for a topic without a subscriber."""

from __future__ import annotations

import numpy as np
from geometry_msgs.msg import Point
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2, PointField
from visualization_msgs.msg import Marker

from msnav.formats.messages.encode import fill_cloud, fill_header
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.mapping.pose_graph import PoseGraph
from msnav.mapping.submap import Submap
from msnav.nodes.runtime.outputs import Output

MOST_SHOWN = 400_000  # points; beyond that every other one is dropped
_POINT = np.dtype([(name, "<f4") for name in ("x", "y", "z", "intensity")])


class MapDisplay:
    def __init__(self, node: Node, frame: str) -> None:
        self._frame = frame
        self._cloud = Output(node, "mapping/points", PointCloud2, 1)
        self._loops = Output(node, "mapping/loops", Marker, 1)
        self._samples: list[Array] = []  # (n, 4) of each submap
        self._step = 4
        self._shown: dict[Output, tuple[int, ...]] = {}

    def add(self, submap: Submap) -> None:
        self._samples.append(np.c_[submap.points[:: self._step], submap.intensities[:: self._step]])
        if sum(map(len, self._samples)) > MOST_SHOWN:
            self._samples, self._step = [sample[::2].copy() for sample in self._samples], 2 * self._step

    def show(self, graph: PoseGraph) -> None:
        """The vehicle's own group, whenever the graph or the subscribers have changed."""
        for output, fill in ((self._cloud, self._fill_cloud), (self._loops, self._fill_loops)):
            state = len(graph), len(graph.loops), output.publisher.get_subscription_count()
            if len(graph) and output.wanted and state != self._shown.get(output):
                fill_header(output.message.header, graph.nodes["stamp"][-1], self._frame)
                fill(graph, graph.groups == graph.groups[-1])
                output.send()
            self._shown[output] = state

    def _fill_cloud(self, graph: PoseGraph, members: Array) -> None:
        parts = [(Pose.from_matrix(graph.poses[n]), self._samples[n]) for n in np.flatnonzero(members)]
        rows = np.vstack([np.c_[pose.apply(sample[:, :3]), sample[:, 3]] for pose, sample in parts])
        fill_cloud(self._cloud.message, rows.astype("<f4").view(_POINT).ravel(), PointField)

    def _fill_loops(self, graph: PoseGraph, members: Array) -> None:
        marker, loops = self._loops.message, graph.loops[members[graph.loops["source"]]]
        marker.ns, marker.type, marker.scale.x = "loops", Marker.LINE_LIST, float(graph.nodes["voxel_m"][-1])
        marker.color.r, marker.color.g, marker.color.a = 0.85, 0.2, 1.0
        ends = graph.poses[np.c_[loops["target"], loops["source"]].ravel(), :3, 3]
        marker.points = [Point(x=x, y=y, z=z) for x, y, z in ends.tolist()]
