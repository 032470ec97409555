"""The track on which submaps are built: the LiDAR's own steps, and the filter's where the LiDAR is blind.

The fused track itself would not do. It moves with every GNSS fix, and would smear a submap.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from msnav.core.estimates import DeskewedScan, Estimate
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame

_MOST_WAITING, _MOST_ESTIMATES = 100, 5000
_BLIND_M_S = 1.0  # a direction whose speed the LiDAR knows less well than this is unseen
_LOST = SECOND  # with no valid update for longer, the LiDAR's pose no longer follows on
_COASTING_RAD_S = 0.005  # the attitude's error, in a step that no scan measured


@dataclass(frozen=True, eq=False)
class PlacedScan:
    """Errors are those of the step up to this scan, in the axes of the odometry's frame."""

    scan: DeskewedScan
    pose: Pose  # of the body
    fused: Estimate  # at the scan's stamp
    frame: LocalFrame | None  # of ``fused``
    turn_covariance: Array  # (3, 3)
    shift_covariance: Array  # (3, 3), independent from step to step
    slip: Array  # (3, 3) root of the covariance that is not: it adds up as it is


class FusedOdometry:
    """Holds each scan until the filter has come as far."""

    def __init__(self) -> None:
        self._scans: deque[DeskewedScan] = deque()
        self._estimates: deque[Estimate] = deque(maxlen=_MOST_ESTIMATES)
        self._frame: LocalFrame | None = None
        self._last: PlacedScan | None = None
        self._last_valid = 0

    def add_scan(self, scan: DeskewedScan) -> None:
        self._scans.append(scan)
        if len(self._scans) > _MOST_WAITING and not self._estimates:
            self._scans.popleft()

    def add_estimate(self, estimate: Estimate, frame: LocalFrame | None) -> None:
        if self._estimates and estimate.stamp <= self._estimates[-1].stamp:
            return
        if frame != self._frame:
            self._frame = frame
            self._estimates.clear()
        self._estimates.append(estimate)

    def placed(self, flush: bool = False) -> Iterator[PlacedScan]:
        while self._scans and self._estimates:
            stamp = self._scans[0].update.stamp
            if stamp > self._estimates[-1].stamp and not flush and len(self._scans) <= _MOST_WAITING:
                return
            scan = self._scans.popleft()
            if self._last is None or stamp > self._last.fused.stamp:
                self._last = self._step(scan, self._fused_at(stamp))
                yield self._last

    def _fused_at(self, stamp: int) -> Estimate:
        estimates = self._estimates
        while len(estimates) > 1 and estimates[1].stamp <= stamp:
            estimates.popleft()
        before = estimates[0]
        if len(estimates) == 1 or stamp <= before.stamp:
            return replace(before, stamp=stamp)
        share = (stamp - before.stamp) / (estimates[1].stamp - before.stamp)
        step = before.pose.inverse() @ estimates[1].pose
        part = Pose(
            rotations.from_rotvec(share * rotations.to_rotvec(step.rotation)), share * step.translation
        )
        return replace(before, stamp=stamp, pose=before.pose @ part)

    def _step(self, scan: DeskewedScan, fused: Estimate) -> PlacedScan:
        last, update, none = self._last, scan.update, np.zeros((3, 3))
        if last is None or update.valid:
            self._last_valid = update.stamp
        if last is None:
            return PlacedScan(scan, fused.pose, fused, self._frame, none, none, none)
        dt, axes = (update.stamp - last.fused.stamp) / SECOND, last.pose.rotation
        step = last.scan.update.pose.inverse() @ update.pose
        filtered = last.fused.pose.inverse() @ fused.pose if last.frame == self._frame else step
        speed_sigma = float(np.sqrt(fused.covariance.diagonal()[3:6].max()))
        if update.valid and update.covariance is not None:
            variances, directions = np.linalg.eigh(update.covariance[:3, :3])
            blind = variances > max(_BLIND_M_S, speed_sigma) ** 2
            unseen = directions[:, blind] @ directions[:, blind].T
            shift = (directions * np.where(blind, 0.0, variances)) @ directions.T
            turn = update.covariance[3:, 3:]
            step = Pose(step.rotation, step.translation + unseen @ (filtered.translation - step.translation))
        else:
            unseen, shift, turn = np.eye(3), none, _COASTING_RAD_S**2 * np.eye(3) + fused.covariance[12:, 12:]
            step = filtered if update.stamp - self._last_valid > _LOST else step
        pose = last.pose @ step
        pose = Pose.from_quaternion(pose.quaternion, pose.translation)  # or rounding would build up
        turn, shift, unseen = (axes @ matrix @ axes.T for matrix in (turn, shift, unseen))
        return PlacedScan(
            scan, pose, fused, self._frame, turn * dt**2, shift * dt**2, unseen * speed_sigma * dt
        )
