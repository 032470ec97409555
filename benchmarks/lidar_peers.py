"""msnav's LiDAR front end and its peers behind one interface, for the LiDAR benchmarks.

Each is timed from a scan in memory, in the form that it asks for, to its pose. The peers keep their defaults,
but for a voxel size and deskew where those are given.
"""

from __future__ import annotations

import atexit
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from msnav.core.measurements import ImuSample, Scan
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.ins.settings import ImuSettings
from msnav.lidar.odometry import LidarOdometry, warm_up
from msnav.lidar.settings import LidarSettings

_CONSUMER = ImuSettings()


class Method:
    """Collects the body's poses, and the seconds that each scan took."""

    name = ""

    def __init__(self, settings: LidarSettings, threads: int) -> None:
        self.body_from_lidar = settings.body_from_lidar.pose
        self.stamps: list[int] = []
        self.poses: list[Pose] = []
        self.seconds: list[float] = []

    def push(self, measurement: ImuSample | Scan) -> None:
        raise NotImplementedError

    @contextmanager
    def timed(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds.append(time.perf_counter() - began)

    def keep(self, scan: Scan, offset: float, pose: Pose) -> None:
        self.stamps.append(scan.stamp + int(offset * SECOND))
        self.poses.append(pose)

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory.from_poses(self.stamps, self.poses)


class Msnav(Method):
    name = "msnav"

    def __init__(self, settings: LidarSettings, threads: int, imu: ImuSettings | None = _CONSUMER) -> None:
        super().__init__(settings, threads)
        warm_up()
        self.odometry = LidarOdometry(settings, imu)
        self._spent = 0.0

    def push(self, measurement: ImuSample | Scan) -> None:
        began = time.perf_counter()
        updates = self.odometry.push(measurement)
        self._spent += time.perf_counter() - began  # the IMU's samples count too
        for update in updates:
            self.stamps.append(update.stamp)
            self.poses.append(update.pose)
            self.seconds.append(self._spent / len(updates))
        self._spent *= not updates


class KissIcp(Method):
    name = "kiss-icp"

    def __init__(self, settings: LidarSettings, threads: int) -> None:
        from kiss_icp.config import load_config
        from kiss_icp.kiss_icp import KissICP

        super().__init__(settings, threads)
        config = load_config(None)
        config.registration.max_num_threads = threads
        self._kiss = KissICP(config)

    def push(self, measurement: ImuSample | Scan) -> None:
        if isinstance(measurement, Scan):
            points, times = measurement.points.astype(float), measurement.times.astype(float)
            shares = (times - times.min()) / np.ptp(times)
            with self.timed():
                self._kiss.register_frame(points, shares)
            pose = Pose.from_matrix(self._kiss.last_pose) @ self.body_from_lidar.inverse()
            self.keep(measurement, times.max(), pose)  # it deskews to the end of the sweep


class Vgicp(Method):
    """Scan to map, with sampling of half a voxel, started at constant velocity. It has no deskew."""

    name = "small_gicp VGICP"

    def __init__(self, settings: LidarSettings, threads: int, voxel: float = 1.0) -> None:
        import small_gicp

        super().__init__(settings, threads)
        self._gicp, self._threads, self._sampling = small_gicp, threads, 0.5 * voxel
        self._map = small_gicp.GaussianVoxelMap(voxel)
        self._map.set_lru(horizon=100, clear_cycle=10)
        self._pose, self._step = np.eye(4), np.eye(4)

    def push(self, measurement: ImuSample | Scan) -> None:
        if isinstance(measurement, Scan):
            points = measurement.points.astype(float)
            with self.timed():
                cloud, _ = self._gicp.preprocess_points(points, self._sampling, num_threads=self._threads)
                if self.poses:
                    guess = self._pose @ self._step
                    pose = self._gicp.align(
                        self._map, cloud, guess, num_threads=self._threads
                    ).T_target_source
                    self._pose, self._step = pose, np.linalg.inv(self._pose) @ pose
                self._map.insert(cloud, self._pose)
            middle = 0.5 * float(_times(measurement).min() + _times(measurement).max())
            self.keep(measurement, middle, Pose.from_matrix(self._pose) @ self.body_from_lidar.inverse())


class RkoLio(Method):
    name = "rko-lio"

    def __init__(
        self, settings: LidarSettings, threads: int, voxel: float = 1.0, deskew: bool = True
    ) -> None:
        from rko_lio.config import LIOConfig
        from rko_lio.lio import LIO

        super().__init__(settings, threads)
        atexit.register(os.dup2, 2, 1)  # it prints a profile as the process ends
        self._lio = LIO(LIOConfig(max_num_threads=threads, voxel_size=voxel, deskew=deskew))
        self._waiting: list[tuple[Scan, int]] = []

    def push(self, measurement: ImuSample | Scan) -> None:
        if isinstance(measurement, Scan):
            self._waiting.append((measurement, measurement.stamp + int(_times(measurement).max() * SECOND)))
            return
        while self._waiting and self._waiting[0][1] < measurement.stamp:
            self._register(self._waiting.pop(0)[0])
        self._lio.add_imu_measurement(measurement.specific_force, measurement.angular_rate, measurement.stamp)

    def _register(self, scan: Scan) -> None:
        points = scan.points.astype(float)
        stamps = scan.stamp + (_times(scan).astype(float) * SECOND).astype(np.int64)
        with self.timed():
            self._lio.register_scan(points, stamps, self.body_from_lidar.matrix)
        self.keep(scan, float(_times(scan).max()), Pose.from_matrix(self._lio.pose()))


def _times(scan: Scan) -> Array:
    return np.zeros(len(scan.points)) if scan.times is None else scan.times


@contextmanager
def chatter_to_stderr() -> Iterator[None]:
    """Keep what the peers' compiled code prints out of the tables."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def feed(methods: Iterable[Method], measurements: Iterable[object]) -> None:
    """Give every method the IMU samples and the scans."""
    with chatter_to_stderr():
        for measurement in measurements:
            for method in methods if isinstance(measurement, ImuSample | Scan) else ():
                method.push(measurement)
