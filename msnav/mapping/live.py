"""A map that grows as the vehicle moves: each submap's loops are closed as soon as it is cut."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from msnav.geometry.pose import Pose
from msnav.mapping.cutter import Cutter, CutterSettings
from msnav.mapping.loops import LoopCloser
from msnav.mapping.pose_graph import PoseGraph
from msnav.mapping.submap import Submap, Submaps


class LiveMap:
    """``write`` puts a numbered submap where ``submaps`` finds it."""

    def __init__(self, submaps: Submaps, write: Callable[[int, Submap], None]) -> None:
        self.graph = PoseGraph()
        self.counts: Counter[str] = Counter()
        self.closer = LoopCloser(self.graph, submaps, self.counts)
        self.cutter: Cutter | None = None
        self._write, self._recording = write, 0

    def begin(self, settings: CutterSettings, sensors: frozenset[str]) -> Cutter:
        """Begin a recording. The earlier ones stay in the graph."""
        self.end()
        self._recording = int(self.graph.recordings.max(initial=-1)) + 1
        self.cutter = Cutter(settings, sensors, self._keep)
        return self.cutter

    def end(self) -> None:
        if self.cutter:
            self.cutter.flush()
        self.cutter = None

    @property
    def map_from_fused(self) -> Pose:
        """What takes the filter's pose at the latest scan to the graph's."""
        graph, latest = self.graph, self.cutter.latest if self.cutter else None
        if latest is None or not len(graph) or graph.recordings[-1] != self._recording:
            return Pose.identity()
        map_from_odometry = (
            Pose.from_matrix(graph.poses[-1]) @ Pose.from_matrix(graph.nodes[-1]["odometry"]).inverse()
        )
        return map_from_odometry @ latest.pose @ latest.fused.pose.inverse()

    def _keep(self, submap: Submap) -> None:
        self._write(number := len(self.graph), submap)
        self.graph.add(submap.node, self._recording)
        self.closer.close([number])
