"""One scan at a time: predict, segment, register, judge, and keep the map."""

from __future__ import annotations

from collections import Counter

import numpy as np

from msnav.core.measurements import OdometryUpdate, Scan
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.lidar.acquisition import InitialGuess, search
from msnav.lidar.dead_reckoning import ImuHistory
from msnav.lidar.integrity import MIN_MATCHED, FitQuality, assess
from msnav.lidar.motion import MotionModel
from msnav.lidar.patches import Patches, select_patches
from msnav.lidar.registration import Match, register
from msnav.lidar.segmentation import Segmentation, segment
from msnav.lidar.settings import LidarSettings
from msnav.lidar.surfels import SurfelMap

MAX_FAILURES = 3  # scans in a row that do not fit, after which the map starts afresh
MAX_STEP = 2.0  # s without a scan added to the map, after which it does too
MAX_DOUBTS = 8  # scans in a row in which landmarks are seen but never matched: the velocity must be wrong
MIN_LANDMARKS = 2
MAX_SIGMA_WITHOUT_SEARCH = 0.15  # m of the predicted position
# What a face of a fixed and of a movable thing counts for; a direction is seen if they add up to one.
# With no velocity to go by, traffic looks like a world that stands still.
WITNESS_WEIGHTS = (1.0, 0.25)
WITNESS_WEIGHTS_ADRIFT = (1.0, 0.08)
MAX_CORRIDOR_RATIO = 0.3  # of the information along a corridor to that across it
MAX_SKEW = 0.02  # m left in a scan by the prediction's error, beyond which it is registered again
TYPICAL_RANGE = 10.0  # m


class Tracker:
    def __init__(self, settings: LidarSettings, imu: ImuHistory, counts: Counter[str]) -> None:
        extrinsic = settings.body_from_lidar
        self._settings = settings
        self._counts = counts
        self._motion = MotionModel(imu, Pose.identity() if extrinsic is None else extrinsic.pose)
        self._map = SurfelMap()
        self._last_added: tuple[int, Patches, Pose] | None = None
        self._last_covariance = np.zeros((6, 6))  # of the previous update's pose against the map
        self._failures = 0
        self._doubts = 0
        self.latest: tuple[Scan, Segmentation] | None = None

    @property
    def stamp(self) -> int | None:
        """The instant of the latest update."""
        return self._motion.stamp

    @property
    def blind(self) -> bool:
        """Whether the latest step was predicted without the IMU."""
        return self._motion.blind_share > 0.5

    def process(self, scan: Scan, stamp: int, half_sweep: float) -> OdometryUpdate:
        """Estimate the body's motion up to ``stamp``, which lies ``half_sweep`` seconds into the scan."""
        motion = self._motion
        before = motion.pose
        sweep = motion.predict(stamp, (stamp - scan.stamp) / SECOND, half_sweep)
        parts = segment(scan, sweep, motion.up, self._settings)
        patches = select_patches(parts)
        self.latest = scan, parts
        if len(patches) < MIN_MATCHED:
            return self._reject(stamp, "empty")
        if not self._map_is_recent(stamp):
            return self._restart(stamp, patches)
        patches, match, verdict = self._locate(patches, parts)
        if not verdict.valid:
            return self._fail(stamp, patches)
        self._check_velocity(verdict)
        self._add(stamp, patches, match.slots)
        return self._accept(stamp, before, verdict, half_sweep)

    def _map_is_recent(self, stamp: int) -> bool:
        if self._last_added is None or self._motion.dt == 0.0:
            return False
        return 0 < stamp - self._last_added[0] <= MAX_STEP * SECOND

    def _locate(self, patches: Patches, parts: Segmentation) -> tuple[Patches, Match, FitQuality]:
        """Register the scan, and if it fits, correct the motion model and the scan's deskew."""
        motion, start = self._motion, None
        predicted, prior = motion.pose, motion.pose_covariance
        if prior[:3, :3].trace() > MAX_SIGMA_WITHOUT_SEARCH**2:
            start = search(patches, self._map, predicted, prior, parts.up)
        match, verdict = self._match(patches, parts, start)
        if not verdict.valid:
            return patches, match, verdict
        velocity, rate = motion.sweep_change(match.pose, verdict)
        half_sweep = 0.5 * (parts.sweep.end - parts.sweep.start)
        if half_sweep * (np.linalg.norm(velocity) + TYPICAL_RANGE * np.linalg.norm(rate)) > MAX_SKEW:
            if motion.adrift:
                self._rebuild_map(velocity, rate)
            start = InitialGuess(match.pose, None if start is None else start.doubt)
            match, verdict = self._match(patches.reskewed(velocity, rate), parts, start)
        if verdict.valid:
            patches = patches.reskewed(*motion.correct(match.pose, verdict))
        return patches, match, verdict

    def _match(
        self, patches: Patches, parts: Segmentation, start: InitialGuess | None
    ) -> tuple[Match, FitQuality]:
        """Register, and again without the patches that face a direction with too few witnesses."""
        predicted, prior = self._motion.pose, self._motion.pose_covariance
        weights = WITNESS_WEIGHTS_ADRIFT if self._motion.adrift else WITNESS_WEIGHTS
        match, ignored = (
            register(patches, self._map, predicted, prior, None if start is None else start.pose),
            0,
        )
        while True:
            verdict = assess(match, patches, parts.shapes, self._motion.dt)
            doubtful = verdict.witnesses @ weights < 1.0
            if start is not None and start.doubt is not None and ignored == 0:
                doubtful |= _in_doubt(match, start.doubt)
            doubtful[2] = False  # the strongest direction is what made the scan fit
            if doubtful.sum() <= ignored:
                return match, verdict
            ignored = int(doubtful.sum())
            match = register(patches, self._map, predicted, prior, match.pose, match.directions[doubtful])

    def _rebuild_map(self, velocity: Array, rate: Array) -> None:
        """The scan before was deskewed with the same wrong motion as this one."""
        assert self._last_added is not None
        _, patches, pose = self._last_added
        self._map.clear()
        self._map.add(patches.reskewed(velocity, rate), pose)

    def _check_velocity(self, verdict: FitQuality) -> None:
        """Ground and walls fit at any speed, so a wrong velocity shows only in landmarks that never match."""
        self._doubts = self._doubts + 1 if verdict.unmatched_landmarks >= MIN_LANDMARKS else 0
        if self._doubts >= MAX_DOUBTS:
            self._motion.forget_velocity()

    def _add(self, stamp: int, patches: Patches, slots: Array | None = None) -> None:
        self._map.add(patches, self._motion.pose, slots)
        self._motion.anchor()
        self._last_added, self._failures = (stamp, patches, self._motion.pose), 0
        if self._motion.adrift:
            self._map.keep_latest()

    def _accept(self, stamp: int, before: Pose, verdict: FitQuality, half_sweep: float) -> OdometryUpdate:
        pose = self._motion.pose
        covariance = _in_halfway_axes(verdict.covariance(self._last_covariance), before, pose)
        covariance[:3, :3] += 2.0 * self._motion.skew_variance(half_sweep) * np.eye(3)  # at both ends
        self._last_covariance = verdict.fit_covariance
        self._counts["lidar.valid"] += 1
        return OdometryUpdate.from_step("lidar", stamp, before, pose, self._motion.dt, covariance)

    def _fail(self, stamp: int, patches: Patches) -> OdometryUpdate:
        """Keep a map of some standing through a few bad scans; else trust the scan, not the map."""
        self._failures += 1
        if self._failures < MAX_FAILURES and self._map.scans > 1:
            return self._reject(stamp, "no_fit")
        self._motion.forget_velocity()
        return self._restart(stamp, patches)

    def _restart(self, stamp: int, patches: Patches) -> OdometryUpdate:
        self._map.clear()
        self._add(stamp, patches)
        update = self._reject(stamp, "new_map")
        self._last_covariance = np.zeros((6, 6))
        return update

    def _reject(self, stamp: int, reason: str) -> OdometryUpdate:
        self._counts[f"lidar.{reason}"] += 1
        self._last_covariance = self._motion.pose_covariance
        return OdometryUpdate.invalid("lidar", stamp, self._motion.pose)


def _in_doubt(match: Match, doubt: Array) -> Array:
    """Which of a match's directions a doubt of the search reaches. Only a corridor confines it to one."""
    strengths = np.diagonal(match.directions @ match.information[:3, :3] @ match.directions.T)
    reached = np.arange(3) == np.abs(match.directions @ doubt).argmax()
    return reached | (strengths[0] > MAX_CORRIDOR_RATIO * strengths[1])


def _in_halfway_axes(covariance: Array, before: Pose, after: Pose) -> Array:
    """Turn a (6, 6) covariance from map axes into the body's axes half-way through a step."""
    turn = rotations.to_rotvec(before.rotation.T @ after.rotation)
    axes = np.zeros((6, 6))
    axes[:3, :3] = axes[3:, 3:] = before.rotation @ rotations.from_rotvec(0.5 * turn)
    turned = axes.T @ covariance @ axes
    return 0.5 * (turned + turned.T)
