"""georeference_node: a profiler's scans and the fused poses in, points in ``map`` out, for display."""

from __future__ import annotations

from collections import Counter, deque
from typing import Any

import numpy as np
from sensor_msgs.msg import PointCloud2, PointField

from msnav.core.measurements import Scan
from msnav.formats.messages.decode import pose_of, stamp_of
from msnav.formats.messages.encode import fill_cloud, fill_header
from msnav.formats.messages.profiles import LASER_SCAN, ProfileDecoder
from msnav.formats.topics import CLOUD, ODOMETRY, topic_name
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.nodes.runtime.outputs import Output
from msnav.nodes.runtime.shell import Shell
from msnav.survey.georeference import Georeferencer

SHOWN_PER_S = 100_000  # points; RViz keeps them all, and could not keep a profiler's million
_LONGEST_STEP_S = 0.5  # between two poses
_MOST_POSES, _MOST_SCANS = 200, 1000  # some seconds of each: either may come later than the other
_POINT = np.dtype([(name, "<f4") for name in ("x", "y", "z", "intensity")])


class GeoreferenceNode(Shell):
    SECTIONS = ("lidar",)
    DECODER = ProfileDecoder

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._output = Output(self, "survey/points", PointCloud2, 20)
        self._counts: Counter[str] = Counter()
        self._sampler = np.random.default_rng(0)
        self.listen("imu", lambda sample: None, leads=True)  # for its frame id, and to notice a loop
        self.listen_to_node(topic_name(self.settings, "points"), (CLOUD, LASER_SCAN), self._hold)
        self.listen_to_node("fused/odometry", (ODOMETRY,), self._add_pose, "fusion_node is not running")

    @staticmethod
    def warm_up() -> None:
        poses = Trajectory.from_poses([0, 1], [Pose.identity()] * 2)
        Georeferencer(poses, Pose.identity()).place(np.zeros(1), np.ones((1, 3)))

    def start(self) -> None:
        self._poses: deque[tuple[int, Pose]] = deque(maxlen=_MOST_POSES)
        self._scans: deque[tuple[int, Scan]] = deque()  # each with the stamp of its last point
        self._counts = Counter()

    def _hold(self, message: Any) -> None:
        scan = self.decoder.scan(message)
        if scan is None or not len(scan.points):
            return
        if len(self._scans) >= _MOST_SCANS:
            self._counts["points.outside_trajectory"] += len(self._scans.popleft()[1].points)
        self._scans.append((scan.stamp + (0 if scan.times is None else int(scan.times.max() * SECOND)), scan))

    def _add_pose(self, message: Any) -> None:
        stamp, map_from_base = stamp_of(message), pose_of(message.pose.pose)
        if map_from_base and (not self._poses or stamp > self._poses[-1][0]):
            self._poses.append((stamp, map_from_base))
            self._place_covered()

    def finish(self) -> None:
        self._place_covered()

    def _place_covered(self) -> None:
        mount, scans = self.decoder.resolved().lidar.body_from_lidar, []
        while mount and self._poses and self._scans and self._scans[0][0] <= self._poses[-1][0]:
            scans.append(self._scans.popleft()[1])
        if not mount or not scans:
            return
        poses = Trajectory.from_poses(*zip(*self._poses, strict=True))
        georeferencer = Georeferencer(poses, self.body_from_base.inverse() @ mount.pose, _LONGEST_STEP_S)
        seconds = np.concatenate([georeferencer.seconds(scan) for scan in scans])
        positions, placed = georeferencer.place(seconds, np.concatenate([scan.points for scan in scans]))
        self._counts += georeferencer.counts
        if placed.any() and self._output.wanted:
            share = SHOWN_PER_S * max(np.ptp(seconds[placed]), 0.01) / placed.sum()
            self._show(scans, positions, placed & (self._sampler.random(len(placed)) < share))

    def _show(self, scans: list[Scan], positions: Array, shown: Array) -> None:
        shades = [np.zeros(len(s.points)) if s.intensities is None else s.intensities for s in scans]
        points = np.empty(shown.sum(), _POINT)
        points["x"], points["y"], points["z"] = positions[shown].T
        points["intensity"] = np.concatenate(shades)[shown]
        fill_header(self._output.message.header, scans[0].stamp, self.settings.frames.map)
        fill_cloud(self._output.message, points, PointField)
        self._output.send()

    def estimator_counts(self) -> Counter[str]:
        return self._counts

    def faults(self) -> dict[str, str]:
        missing = self.decoder.missing("lidar") if self._scans else None
        return {"extrinsics": missing} if missing else {}
