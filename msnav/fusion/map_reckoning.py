"""Localization with no IMU: dead reckoning from the LiDAR odometry, corrected by each match in the map.

The Kalman update takes the fit's own error alone. The map's error is the same for every match at a place,
so it is added to what is put out, and never enters the recursion.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from msnav.core.estimates import Epoch
from msnav.core.measurements import MapMatch, MatchStatus, OdometryUpdate
from msnav.fusion.aids.map_match import FIT_LASTS_S, LOST, LOST_SIGMAS, lasting_sigmas
from msnav.fusion.dead_reckoning import DeadReckoner
from msnav.fusion.settings import FusionSettings
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND

_POSE = np.r_[0:3, 6:9]  # of Estimate.covariance
_BLOCK = np.ix_(_POSE, _POSE)
_UNKNOWN = np.repeat((1e3, math.pi), 3) ** 2


class MapReckoner(DeadReckoner):
    """An update waits for the match of its scan, but no longer than the lag that is allowed."""

    def __init__(self, settings: FusionSettings) -> None:
        super().__init__()
        self._max_lag = round(settings.max_lag_s * SECOND)
        self._lasting = np.zeros((15, 15))
        self._lasting[_POSE, _POSE] = lasting_sigmas(settings.map_sigma_m) ** 2
        self._updates: deque[OdometryUpdate] = deque()
        self._matches: dict[int, MapMatch] = {}
        self._matched_at: int | None = None
        self._is_lost = False

    def push(self, measurement: object) -> list[Epoch]:
        if isinstance(measurement, MapMatch):
            self._matches[measurement.stamp] = measurement
        elif isinstance(measurement, OdometryUpdate) and measurement.source == "lidar":
            self._updates.append(measurement)
        waited = self._updates[-1].stamp - self._max_lag if self._updates else 0
        return self._release(max(waited, max(self._matches, default=0)))

    def flush(self, overrun: int = 0) -> list[Epoch]:
        return self._release(2**63)

    def _release(self, until: int) -> list[Epoch]:
        released = []
        while self._updates and self._updates[0].stamp <= until:
            update = self._updates.popleft()
            epochs, match = super().push(update), self._matches.get(update.stamp)
            self._matches = {stamp: later for stamp, later in self._matches.items() if stamp > update.stamp}
            is_first = self._matched_at is None
            if epochs and match and self._correct(match) and self._last:
                epochs[-1] = Epoch(self._last, self._last, self._last.pose, [(update, self._last.pose)])
            if self._matched_at is not None:
                released += epochs[-1:] if is_first else epochs
        for epoch in released:
            epoch.fused = epoch.stage1 = replace(
                epoch.fused, covariance=epoch.fused.covariance + self._lasting
            )
        return released

    def _correct(self, match: MapMatch) -> bool:
        """Whether the last estimate has changed."""
        assert self._last is not None
        pose, P = self._last.pose, self._covariance
        if match.status == MatchStatus.LOST and not self._is_lost:
            self._is_lost = True
            self._findings.note(match.stamp, "degraded", "map", LOST)
            P[_POSE, _POSE] += np.repeat(LOST_SIGMAS, 3) ** 2
        elif match.valid:
            if match.status == MatchStatus.FOUND or self._is_lost or self._matched_at is None:
                P[_POSE] = P[:, _POSE] = 0.0
                pose, P[_POSE, _POSE], self._is_lost = match.pose, _UNKNOWN, False
            dt = (match.stamp - (self._matched_at or 0)) / SECOND
            turn = rotations.to_rotvec(match.pose.rotation @ pose.rotation.T)
            R = max(FIT_LASTS_S / dt, 1.0) * match.covariance
            K = P[:, _POSE] @ np.linalg.inv(P[_BLOCK] + R)
            shift = (K @ np.r_[match.pose.translation - pose.translation, turn])[_POSE]
            pose = Pose(rotations.from_rotvec(shift[3:]) @ pose.rotation, pose.translation + shift[:3])
            A = np.eye(15) - K @ np.eye(15)[_POSE]
            P = A @ P @ A.T + K @ R @ K.T
            self.frame, self._matched_at = match.frame, match.stamp
            self.counts["map.fused"] += 1
        else:
            return False
        self._covariance = 0.5 * (P + P.T)
        self._last = self._estimate(match.stamp, pose, self._covariance)
        return True
