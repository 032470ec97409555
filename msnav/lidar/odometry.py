"""LiDAR odometry as a stream processor: IMU samples and scans go in, one update a scan comes out."""

from __future__ import annotations

import logging
import math
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from msnav.cloud.profiler import is_profiler
from msnav.core.estimates import DeskewedScan, SegmentedScan
from msnav.core.measurements import ImuSample, OdometryUpdate, Scan, ScanSurfaces
from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.ins.mechanization import GAP
from msnav.ins.settings import ImuSettings
from msnav.lidar.prediction import ImuHistory
from msnav.lidar.segmentation import label_scan
from msnav.lidar.settings import LidarSettings
from msnav.lidar.tracker import Tracker

MAX_WAITING = 32  # scans
MAX_SWEEP = 1.0  # s from a scan's stamp; point times beyond it are not believed
MAX_STALE = 5  # scans in a row from before the last one, after which it is that one's stamp that was wrong

# A count, the value at which it is warned of, and the warning.
_WARNINGS = {
    "lidar.bad_point_times": (1, "Scans have no usable point times, so deskew is off for them."),
    "lidar.without_imu": (
        2,  # a recording may well end within its last sweep
        "No IMU samples cover some scans, so their motion is predicted at constant velocity. "
        "If that lasts, check that the IMU and the LiDAR share a clock.",
    ),
    "lidar.lost": (
        1,
        "The LiDAR lost track: its scans stopped fitting the predicted motion, so it sought its speed again. "
        "lidar.tum may have slipped there. If that is frequent, check lidar.body_from_lidar and the clocks.",
    ),
    "lidar.scene_moves": (
        30,  # it takes a ride of some length to matter
        "The IMU felt a motion that the LiDAR's surroundings shared, as in a lift. For that time the LiDAR "
        "gave no speed in that direction, and lidar.tum leaves the ride out.",
    ),
}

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

    def __init__(self, settings: LidarSettings, imu: ImuSettings | None) -> None:
        """``imu`` is None where there is no IMU. Scans then do not wait for one."""
        self.counts: Counter[str] = Counter()
        self.seconds = 0.0  # of wall time spent on scans
        self.on_scan: Callable[[DeskewedScan], None] | None = None  # is given each scan, for mapping
        self.on_surfaces: Callable[[ScanSurfaces], None] | None = None  # the same, for localization
        self._settings = settings
        self._imu, self._has_imu = ImuHistory(), imu is not None
        self._tracker = Tracker(settings, imu, self._imu, self.counts)
        self._waiting: deque[_Waiting] = deque()
        self._previous: _Waiting | None = None
        self._stale = 0
        self._unsaid = list(_WARNINGS)
        self._is_3d = False

    def push(self, measurement: ImuSample | Scan) -> list[OdometryUpdate]:
        """A scan waits until the IMU covers it, or until later scans show that the IMU has a gap."""
        if isinstance(measurement, ImuSample):
            if self._has_imu and math.isfinite(
                sum(measurement.angular_rate.tolist() + measurement.specific_force.tolist())
            ):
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
        if self._tracker.latest is None or self._tracker.motion.stamp is None:
            return None
        return replace(label_scan(*self._tracker.latest, self._settings), stamp=self._tracker.motion.stamp)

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
        if len(scan.points):  # with no times at all, the reader has said why, unless that was on purpose
            self.counts.update(["lidar.not_deskewed"] + ["lidar.bad_point_times"] * (scan.times is not None))
        return _Waiting(replace(scan, times=None))

    def _is_due(self, waiting: _Waiting) -> bool:
        last = waiting.last + self._tracker.motion.clock_offset
        if not self._has_imu or self._imu.covers(last) or len(self._waiting) > MAX_WAITING:
            return True
        return abs(self._waiting[-1].middle - waiting.middle) > GAP

    def _process(self, waiting: _Waiting) -> OdometryUpdate:
        began = time.perf_counter()
        update = self._tracker.process(waiting.scan, waiting.middle, waiting.half)
        self.counts["lidar.scans"] += 1
        if update.valid and self._tracker.motion.blind and self._has_imu:
            self.counts["lidar.without_imu"] += 1
        for key in [key for key in self._unsaid if self.counts[key] >= _WARNINGS[key][0]]:
            _log.warning(_WARNINGS[key][1])
            self._unsaid.remove(key)
        self.seconds += time.perf_counter() - began
        if self.on_scan and self._tracker.latest:
            scan, parts = self._tracker.latest
            shades = np.zeros(len(scan.points), np.float32) if scan.intensities is None else scan.intensities
            self.on_scan(DeskewedScan(update, parts.points, shades.take(parts.image.source)))
        if self.on_surfaces:
            self.on_surfaces(self._tracker.surfaces(update))
        return update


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
    """Compile the kernels, or load them from disk, by tracking a few scans of a small room."""
    azimuth, elevation = np.meshgrid(np.linspace(-3.1, 3.1, 180), np.linspace(-0.5, 0.3, 16))
    rays = np.stack((np.cos(azimuth), np.sin(azimuth), np.tan(elevation)), axis=-1).reshape(-1, 3)
    points = rays / np.abs(rays / (7.0, 5.0, 1.5)).max(axis=1, keepdims=True)
    times, odometry = azimuth.ravel() / 62.0, LidarOdometry(LidarSettings(), ImuSettings())
    for tick in range(4):
        odometry.push(ImuSample(tick * SECOND // 10, np.zeros(3), np.array((0.0, 0.0, 9.8))))
    for tick in (1, 2):
        odometry.push(Scan(tick * SECOND // 10, points, times))
    loose = np.arange(len(points)) ** 2 % 7 < 2  # and one with no rows, and with no IMU
    LidarOdometry(LidarSettings(), None).push(Scan(0, points[loose], times[loose]))
