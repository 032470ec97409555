"""The last few scans as one levelled cloud, which is what a search looks for."""

from __future__ import annotations

from collections import deque

import numpy as np

from msnav.core.measurements import OdometryUpdate
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.ins.alignment import level
from msnav.mapping.localization.registration import OrientedPoints

MOST_SCANS, MIN_SCANS = 24, 3
KEPT_POINTS = 1500  # of each scan
SPACING = SECOND // 5
STEP_M, STEP_RAD = 0.4, 0.25  # once there are enough scans, a new one must see from so far off the last
MAX_DISTANCE_M = 20.0  # from a scan to the newest; the odometry bends little over that


class RecentScans:
    def __init__(self) -> None:
        self._kept: deque[tuple[OdometryUpdate, OrientedPoints]] = deque(maxlen=MOST_SCANS)
        self._newest: tuple[OdometryUpdate, OrientedPoints] | None = None
        self._whole = 0  # scans since the odometry last broke

    @property
    def ready(self) -> bool:
        return self._whole >= MIN_SCANS

    def add(self, update: OdometryUpdate, cloud: OrientedPoints) -> None:
        if not update.valid:
            self._kept.clear()
            self._newest, self._whole = None, 0
            return
        if self._newest and (not self._kept or self._adds_a_view(self._newest[0], self._kept[-1][0])):
            self._kept.append(self._newest)
        self._newest, self._whole = (update, cloud), self._whole + 1

    def _adds_a_view(self, update: OdometryUpdate, last: OdometryUpdate) -> bool:
        if update.stamp - last.stamp < SPACING:
            return False
        step = last.pose.inverse() @ update.pose
        turned = np.linalg.norm(rotations.to_rotvec(step.rotation)) > STEP_RAD
        return bool(len(self._kept) < MIN_SCANS or turned or np.linalg.norm(step.translation) > STEP_M)

    def levelled(self, up: Array) -> tuple[OrientedPoints, Pose]:
        """The cloud about the newest scan, whose body has this ``up``, and that body's pose in it."""
        assert self._newest is not None
        level_from_body = Pose(level(up), np.zeros(3))
        level_from_odometry = level_from_body @ self._newest[0].pose.inverse()
        placed = [(level_from_odometry @ update.pose, cloud) for update, cloud in (self._newest, *self._kept)]
        parts = [
            cloud.at_most(KEPT_POINTS).moved(pose)
            for pose, cloud in placed
            if np.linalg.norm(pose.translation) < MAX_DISTANCE_M
        ]
        return OrientedPoints(*map(np.concatenate, zip(*parts, strict=True))), level_from_body
