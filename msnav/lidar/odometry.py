"""LiDAR odometry as a stream processor: IMU samples and scans go in, one update a scan comes out."""

from __future__ import annotations

import logging
import time
from collections import Counter, deque
from dataclasses import dataclass, replace

import numpy as np

from msnav.cloud.profiler import is_profiler
from msnav.core.estimates import SegmentedScan
from msnav.core.measurements import ImuSample, OdometryUpdate, Scan
from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.lidar.dead_reckoning import MAX_INTERVAL, ImuHistory
from msnav.lidar.segmentation import label_scan
from msnav.lidar.settings import LidarSettings
from msnav.lidar.tracker import Tracker

MAX_WAITING = 32  # scans
MAX_SWEEP = 1.0  # s from a scan's stamp; point times beyond it are not believed
MAX_STALE = 5  # scans in a row from before the last one, after which it is that one's stamp that was wrong

_log = logging.getLogger("msnav.lidar")


@dataclass(frozen=True, slots=True)
class _Waiting:
    scan: Scan
    offset: int = 0  # ns from the scan's stamp to the middle of its sweep
    half: float = 0.0  # s from there to either end

    @staticmethod
    def spanning(scan: Scan, start: float, end: float) -> _Waiting:
        """The middle is rounded to a millisecond, so that a few missing returns do not shake the stamps."""
        offset = round(500.0 * (start + end)) * 1_000_000
        return _Waiting(scan, offset, max(end - offset / SECOND, offset / SECOND - start))

    @property
    def middle(self) -> int:
        """The update's stamp: a pose at mid-sweep hardly depends on errors in the deskew."""
        return self.scan.stamp + self.offset

    @property
    def last(self) -> int:
        return self.middle + int(self.half * SECOND)


class LidarOdometry:
    """An update's pose is that of the body at its stamp, the middle of the sweep, relative to the first."""

    def __init__(self, settings: LidarSettings) -> None:
        self.counts: Counter[str] = Counter()
        self.seconds = 0.0  # of wall time spent on scans
        self._settings = settings
        self._imu = ImuHistory()
        self._tracker = Tracker(settings, self._imu, self.counts)
        self._waiting: deque[_Waiting] = deque()
        self._previous: _Waiting | None = None
        self._stale = 0
        self._is_3d = False

    def push(self, measurement: ImuSample | Scan) -> list[OdometryUpdate]:
        """A scan waits until the IMU covers it, or until later scans show that the IMU has a gap."""
        if isinstance(measurement, ImuSample):
            self._imu.add(measurement)
        else:
            began = time.perf_counter()
            self._admit(measurement)
            self.seconds += time.perf_counter() - began
        updates = []
        while self._waiting and self._is_due(self._waiting[0]):
            updates.append(self._process(self._waiting.popleft()))
        return updates

    def flush(self) -> list[OdometryUpdate]:
        """Process the scans that still wait."""
        return [self._process(self._waiting.popleft()) for _ in range(len(self._waiting))]

    def segmented(self) -> SegmentedScan | None:
        """The latest scan, labelled."""
        if self._tracker.latest is None or self._tracker.stamp is None:
            return None
        return replace(label_scan(*self._tracker.latest, self._settings), stamp=self._tracker.stamp)

    def _admit(self, scan: Scan) -> None:
        scan = replace(
            scan, points=_plain(scan.points), times=None if scan.times is None else _plain(scan.times)
        )
        if not self._is_3d:
            self._is_3d = _check_for_profiler(scan.points)
        waiting = self._with_span(scan)
        if self._previous is not None and waiting.middle <= self._previous.middle:
            self._stale += (self._previous.middle - waiting.middle) > MAX_SWEEP * SECOND
            if self._stale <= MAX_STALE:
                self.counts["lidar.out_of_order"] += 1
                return
        self._previous, self._stale = waiting, 0
        self._waiting.append(waiting)

    def _with_span(self, scan: Scan) -> _Waiting:
        if len(scan.points) == 0 and self._previous is not None:
            return replace(self._previous, scan=scan)
        if scan.times is not None and len(scan.times):
            start, end = float(scan.times.min()), float(scan.times.max())
            if not end - start <= MAX_SWEEP:
                believed = scan.times[np.abs(scan.times) <= MAX_SWEEP]
                start, end = (
                    (float(believed.min()), float(believed.max())) if len(believed) else (np.inf, np.inf)
                )
            if abs(start) <= MAX_SWEEP:
                return _Waiting.spanning(scan, start, end)
        if len(scan.points):
            self._count_and_warn(
                "not_deskewed", "Scans have no usable point times, so deskew is off for them."
            )
        return _Waiting(replace(scan, times=None))

    def _is_due(self, waiting: _Waiting) -> bool:
        if self._imu.covers(waiting.last) or len(self._waiting) > MAX_WAITING:
            return True
        return abs(self._waiting[-1].middle - waiting.middle) > MAX_INTERVAL * SECOND

    def _process(self, waiting: _Waiting) -> OdometryUpdate:
        began = time.perf_counter()
        update = self._tracker.process(waiting.scan, waiting.middle, waiting.half)
        self.counts["lidar.scans"] += 1
        if update.valid and self._tracker.blind:
            self._count_and_warn(
                "without_imu",
                "No IMU samples cover some scans, so their motion is predicted at constant velocity. "
                "If that lasts, check that the IMU and the LiDAR share a clock.",
            )
        self.seconds += time.perf_counter() - began
        return update

    def _count_and_warn(self, key: str, message: str) -> None:
        self.counts[f"lidar.{key}"] += 1
        if self.counts[f"lidar.{key}"] == 1:
            _log.warning(message)


def _plain(values: Array) -> Array:
    """The one array type that the kernels are compiled for. A read-only array would compile them again."""
    return np.require(values, np.float32, ("C", "A", "W"))


def _check_for_profiler(points: Array) -> bool:
    """Raise if all rays lie in one wide fan. True if they clearly do not, False if it is too soon to say."""
    if verdict := is_profiler(points):
        raise InputError(
            "The point clouds come from a 2D profiler: all their points lie in one plane. Its scans do not "
            "overlap, so they cannot give odometry. Leave lidar out of --sensors to get a trajectory, then "
            "place the points with the survey commands, starting with `msnav georeference`."
        )
    return verdict is False


def warm_up() -> None:
    """Compile the kernels, or load them from disk, by tracking two scans of a small room."""
    azimuth, elevation = np.meshgrid(np.linspace(-3.1, 3.1, 180), np.linspace(-0.5, 0.3, 16))
    rays = np.stack((np.cos(azimuth), np.sin(azimuth), np.tan(elevation)), axis=-1).reshape(-1, 3)
    points = rays / np.abs(rays / (7.0, 5.0, 1.5)).max(axis=1, keepdims=True)
    odometry = LidarOdometry(LidarSettings())
    for tick in range(4):
        odometry.push(ImuSample(tick * SECOND // 10, np.zeros(3), np.array((0.0, 0.0, 9.8))))
    for tick in (1, 2):
        odometry.push(Scan(tick * SECOND // 10, points, azimuth.ravel() / 62.0))
