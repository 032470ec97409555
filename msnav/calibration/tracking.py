"""Paths from scans, images and outside poses."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from msnav.calibration.path import SensorPath
from msnav.core.measurements import ImuSample, OdometryUpdate, Scan, SlamPose, StereoPair
from msnav.core.notes import silenced
from msnav.core.schema import Extrinsic
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.settings import Settings
from msnav.stereo.bridge import PoseBridge
from msnav.survey.adjust.factors.inertial import ImuSeries

if TYPE_CHECKING:
    from msnav.stereo.odometry import StereoOdometry

_IMU_LEAD_S = 0.3  # of samples past a scan's stamp, so that it need not wait


class LoneOdometries:
    """Each sensor's odometry by itself, with no IMU and no mounting."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._bridges: dict[str, PoseBridge] = {}
        self._updates: dict[str, list[OdometryUpdate]] = {}
        self._stereo: StereoOdometry | None = None
        self.scans: ScanTracker | None = None

    def push(self, measurement: Scan | StereoPair | SlamPose) -> None:
        if isinstance(measurement, Scan):
            self.scans = self.scans or ScanTracker(self._settings, Pose.identity())
            self.scans.push(measurement)
        elif isinstance(measurement, StereoPair):
            from msnav.stereo.odometry import StereoOdometry  # late: it loads OpenCV

            self._stereo = self._stereo or StereoOdometry()
            if pose := self._stereo.push(measurement):
                self.push(pose)
        else:
            source = measurement.source
            if source not in self._bridges:
                self._bridges[source] = PoseBridge(source, Pose.identity(), self._settings.bridge)
            if update := self._bridges[source].push(measurement):
                self._updates.setdefault(source, []).append(update)

    def path(self, source: str, zero: int) -> SensorPath:
        if source == "lidar" and self.scans:
            return self.scans.path(zero)
        return SensorPath.of_odometry(self._updates.get(source, []), zero, Pose.identity())


class ScanTracker:
    """The LiDAR's front end with a trial mounting. What it warns of would be the trial's fault."""

    def __init__(self, settings: Settings, mounting: Pose, with_imu: bool = False) -> None:
        from msnav.lidar.odometry import LidarOdometry  # late: it loads the kernels

        lidar = settings.lidar.model_copy(update={"body_from_lidar": Extrinsic.of(mounting)})
        self._odometry = LidarOdometry(lidar, settings.imu if with_imu else None)
        self._mounting = mounting
        self._updates: list[OdometryUpdate] = []

    def push(self, measurement: Scan | ImuSample) -> None:
        with silenced(logging.getLogger("msnav.lidar")):
            self._updates += self._odometry.push(measurement)

    def path(self, zero: int) -> SensorPath:
        with silenced(logging.getLogger("msnav.lidar")):
            self._updates += self._odometry.flush()
        return SensorPath.of_odometry(self._updates, zero, self._mounting)


def track_with_imu(
    scans: Iterable[Scan], imu: ImuSeries, zero: int, settings: Settings, mounting: Pose, offset: float
) -> SensorPath:
    """The LiDAR's path on its own clock, with the scans deskewed and predicted by the IMU."""
    tracker, shift, fed = ScanTracker(settings, mounting, with_imu=True), round(offset * SECOND), 0
    for scan in scans:
        due = int(imu.times.searchsorted((scan.stamp - zero) / SECOND + offset + _IMU_LEAD_S))
        for k in range(fed, due):
            tracker.push(ImuSample(zero + round(imu.times[k] * SECOND), imu.rates[k], imu.forces[k]))
        fed = max(fed, due)
        tracker.push(replace(scan, stamp=scan.stamp + shift))
    return tracker.path(zero + shift)
