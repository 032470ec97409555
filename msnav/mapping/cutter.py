"""Cut a run into submaps as it goes. No scan is kept."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import astuple, replace
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from msnav.core.estimates import DeskewedScan, Estimate
from msnav.fusion.settings import GnssSettings
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.lidar.settings import LidarSettings
from msnav.mapping.centroids import Centroids
from msnav.mapping.odometry import FusedOdometry, PlacedScan
from msnav.mapping.registration import find_surfels
from msnav.mapping.settings import MappingSettings
from msnav.mapping.submap import NODE, Submap, default_voxel, length_of, radius_of
from msnav.mapping.visibility import Views, depth_image

LONGEST_S = 5.0  # of a submap
_MOST_POINTS = 40_000  # of a scan; more would fall in the same voxels
_VIEWS = 8  # in a submap
_DRIFT, _DRIFT_RAD_M = 1e-3, 2e-5  # of a step's length: the errors that scans share
_LEAST_SHIFT_M, _LEAST_TURN = 2e-3, 1e-4
_TILT_LASTS_S = 60.0  # the filter's tilt errs with the accelerometers' bias, which is slow to change
_KNOWN_HEADING = 0.2  # rad
_NO_POINTS = np.empty((0, 3), np.float32)


class CutterSettings(Protocol):
    @property
    def lidar(self) -> LidarSettings: ...
    @property
    def gnss(self) -> GnssSettings: ...
    @property
    def mapping(self) -> MappingSettings: ...


class _Draft:
    """A submap in the making, in the odometry's frame."""

    def __init__(self, range_m: float, voxel_m: float | None) -> None:
        self.range_m, self.voxel_m = range_m, voxel_m or default_voxel(range_m)
        self.cloud = Centroids(self.voxel_m)
        self.scans: list[PlacedScan] = []  # without their points
        self.ranges: list[float] = []
        self.ways: list[float] = []
        self.views: list[tuple[Pose, Array]] = []
        self.viewed = -math.inf  # the share at the last view
        self.slip = np.zeros((3, 3))

    def share(self, stamp: int, way_m: float) -> float:
        """How full it would be at that time and distance."""
        seconds = (stamp - self.scans[0].fused.stamp) / SECOND
        return max(seconds / LONGEST_S, (way_m - self.ways[0]) / length_of(self.range_m))


class Cutter:
    """An observer of a run, which gives each finished submap to ``keep``."""

    def __init__(
        self, settings: CutterSettings, sensors: frozenset[str], keep: Callable[[Submap], None]
    ) -> None:
        self._settings, self._sensors, self._keep = settings, sensors, keep
        mount = settings.lidar.body_from_lidar
        self.body_from_lidar = mount.pose if mount else Pose.identity()
        self._odometry = FusedOdometry()
        self._draft: _Draft | None = None
        self._range_m: float | None = None
        self._way_m = 0.0
        self._tail: list[PlacedScan] = []  # the scans after the last submap's middle
        self._fixed = False
        self.latest: PlacedScan | None = None

    def add_scan(self, scan: DeskewedScan) -> None:
        self._odometry.add_scan(scan)
        for placed in self._odometry.placed():
            self._add(placed)

    def add_estimate(self, estimate: Estimate, frame: LocalFrame | None) -> None:
        self._odometry.add_estimate(estimate, frame)

    def flush(self, waiting: bool = True) -> None:
        """End the submap in the making, after any scans that are ``waiting`` for the filter."""
        for placed in self._odometry.placed(flush=waiting):
            self._add(placed)
        self._cut()

    def _add(self, placed: PlacedScan) -> None:
        scan, stamp = placed.scan, placed.fused.stamp
        if self.latest:
            self._way_m += math.dist(placed.pose.translation, self.latest.pose.translation)
        self.latest = placed
        sample = np.linalg.norm(scan.points[:: len(scan.points) // 200 | 1], axis=1)
        range_m = float(np.median(sample)) if len(sample) else None
        self._range_m = self._range_m or range_m
        if self._range_m is None:
            return
        if (draft := self._draft) and scan.update.valid:
            blurred = np.linalg.norm(draft.slip) > radius_of(draft.range_m) / 2 and len(draft.views) > 1
            if blurred or draft.share(stamp, self._way_m) >= 1.0:
                self._cut()
        draft = self._draft = self._draft or _Draft(self._range_m, self._settings.mapping.voxel_m)
        draft.scans.append(replace(placed, scan=DeskewedScan(scan.update, _NO_POINTS, _NO_POINTS[:, 0])))
        draft.ways.append(self._way_m)
        draft.slip += placed.slip * bool(len(draft.cloud))
        if scan.update.valid and range_m:
            draft.ranges.append(range_m)
            some = slice(None, None, len(scan.points) // _MOST_POINTS | 1)  # an odd step meets every beam
            draft.cloud.add(scan.points[some], scan.intensities[some], placed.pose)
            if (share := draft.share(stamp, self._way_m)) >= draft.viewed + 0.99 / _VIEWS:
                depths = depth_image(scan.points, self.body_from_lidar.inverse().matrix)
                draft.views.append((placed.pose @ self.body_from_lidar, depths))
                draft.viewed = share

    def _cut(self) -> None:
        draft = self._draft
        if draft is None or not len(draft.cloud):
            return
        self._draft, self._range_m = None, float(np.median(draft.ranges))
        scans, middle = draft.scans, len(draft.scans) // 2
        node = np.zeros((), NODE)
        node["stamp"], node["way_m"] = scans[middle].fused.stamp, draft.ways[middle]
        node["duration_s"] = seconds = max((scans[-1].fused.stamp - scans[0].fused.stamp) / SECOND, 0.1)
        node["range_m"], node["voxel_m"] = self._range_m, draft.voxel_m
        axes, sigma = _level_axes(scans) if "imu" in self._sensors else (np.eye(3), math.inf)
        node["tilt_sigma"] = sigma * math.sqrt(max(_TILT_LASTS_S / seconds, 1.0))
        frame = Pose(axes, scans[middle].pose.translation)
        node["odometry"], inverse = frame.matrix, frame.inverse()
        node["step_covariance"] = _step_covariance(self._tail + scans[: middle + 1], frame)
        first, last = np.flatnonzero([scan.scan.update.valid for scan in scans])[[0, -1]]
        node["inner_covariance"] = _step_covariance(scans[first + 1 : last + 1], frame)
        self._tail = scans[middle + 1 :]
        self._note_fix(node, scans, inverse)

        points, intensities = draft.cloud.cloud()
        points = inverse.apply(points)
        node["box"] = points.min(axis=0), points.max(axis=0)
        track = Trajectory.from_poses([s.fused.stamp for s in scans], [inverse @ s.pose for s in scans])
        surfels = find_surfels(points, radius_of(self._range_m), track.positions)
        poses, depths = zip(*draft.views, strict=True)
        views = Views(np.array([(inverse @ pose).matrix for pose in poses]), np.array(depths))
        self._keep(
            Submap(node, track, points.astype(np.float32), intensities.astype(np.float32), surfels, views)
        )

    def _note_fix(self, node: Array, scans: list[PlacedScan], submap_from_odometry: Pose) -> None:
        """The first place that the filter knows, and then only those that GNSS has just improved."""
        node["origin"] = np.nan
        variances = np.array([scan.fused.covariance[:3, :3].trace() for scan in scans])
        usable = np.array(
            [s.frame is not None and s.fused.covariance[8, 8] < _KNOWN_HEADING**2 for s in scans]
        )
        improved = usable & (np.diff(variances, prepend=0.0) < 0.0) & ("gnss" in self._sensors)
        usable = improved if self._fixed or improved.any() else usable
        if not usable.any():
            return
        best, gnss = scans[np.where(usable, variances, np.inf).argmin()], self._settings.gnss
        assert best.frame is not None
        body = submap_from_odometry @ best.pose
        # The submaps within the fixes' correlation time share one error, so each gets a part of the weight.
        sharing = 1.0 + gnss.correlated_share * max(gnss.correlation_s / float(node["duration_s"]) - 1.0, 0.0)
        node["origin"], node["fix"] = astuple(best.frame), (best.fused.pose @ body.inverse()).matrix
        node["fix_at"], node["heading_sigma"] = body.translation, math.sqrt(best.fused.covariance[8, 8])
        node["fix_covariance"] = best.fused.covariance[:3, :3] * (sharing if improved.any() else 1.0)
        self._fixed = True


def _level_axes(scans: list[PlacedScan]) -> tuple[Array, float]:
    """The axes nearest to the odometry's whose z is up as the filter has it, and the sigma of that."""
    ups = np.array([scan.pose.rotation @ scan.fused.pose.rotation[2] for scan in scans])
    variances = np.array([scan.fused.covariance[6:8, 6:8].trace() / 2 for scan in scans]) + _LEAST_TURN**2
    up = np.average(ups, axis=0, weights=1.0 / variances)
    turn = Rotation.align_vectors([up], [(0.0, 0.0, 1.0)])[0]
    return turn.as_matrix(), float(np.mean(1.0 / variances) ** -0.5)


def _step_covariance(scans: list[PlacedScan], end: Pose) -> Array:
    """The errors of the steps up to ``end``: each turn also swings the rest of the way."""
    covariance, carry = np.zeros((6, 6)), np.eye(6)
    for scan in scans:
        carry[3:, :3] = rotations.skew(scan.pose.translation - end.translation)
        covariance += carry @ block_diag(scan.turn_covariance, scan.shift_covariance) @ carry.T
    slip = sum((scan.slip for scan in scans), np.zeros((3, 3)))
    length = math.dist(scans[0].pose.translation, scans[-1].pose.translation) if scans else 0.0
    covariance[3:, 3:] += slip @ slip.T
    covariance += np.diag(
        np.repeat((_LEAST_TURN + _DRIFT_RAD_M * length, _LEAST_SHIFT_M + _DRIFT * length), 3) ** 2
    )
    axes = block_diag(end.rotation, end.rotation)
    return axes.T @ covariance @ axes
