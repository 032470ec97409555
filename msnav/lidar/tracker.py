"""One scan at a time: predict, segment, register, judge, and keep the map."""

from __future__ import annotations

from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from msnav.core.measurements import OdometryUpdate, Scan, ScanSurfaces
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.ins.settings import ImuSettings
from msnav.lidar.acquisition import InitialGuess, search
from msnav.lidar.feature_model import widened_to_features
from msnav.lidar.integrity import MIN_MATCHED, UNSEEN_SIGMAS, FitQuality, assess
from msnav.lidar.motion import MotionModel
from msnav.lidar.patches import Patches, select_patches
from msnav.lidar.prediction import ImuHistory
from msnav.lidar.registration import Match, difference, register
from msnav.lidar.segmentation import Segmentation, segment
from msnav.lidar.settings import LidarSettings
from msnav.lidar.surfels import SurfelMap

MAX_FAILURES = 3  # scans in a row that do not fit, after which the map starts afresh
MAX_STEP = 2.0  # s without a scan added to the map, after which it does too
MAX_DOUBT = 0.75  # s in which landmarks are seen but hardly matched: the velocity must be wrong
MIN_LANDMARKS = 2
MAX_SIGMA_WITHOUT_SEARCH = 0.15  # m of the predicted position
CLEAR_SEARCHES = 3
# How many faces of movable things show a direction, as one fixed face does. Where the speed is known, they
# have been seen to stand still. Where it is not, traffic that keeps pace looks like a world at rest.
STILL_WITNESSES, UNPROVEN_WITNESSES = 2, 13
# How many fixed faces prove an unknown speed: indoors, and outdoors, where a car may join a wall's cluster.
FIXED_WITNESSES = (1.0, 1.5)
MAX_CORRIDOR_RATIO = 0.3  # of the information along a corridor to that across it
# An unseen direction is known only roughly: each metre of error along it leaves so many m and rad elsewhere.
UNSEEN_LEAKS = np.repeat((3e-3, 3e-4), 3)
SKEW_LEVER = 0.6  # of the typical range: by that much a turn within the sweep passes for a shift
DRIFT = 2.5e-4  # of a step's length, as surfaces look different from a new place
MAX_SKEW = 0.02  # m left in a scan by the prediction's error, beyond which it is registered again


@dataclass(frozen=True, slots=True, eq=False)
class _Fit:
    patches: Patches
    match: Match
    quality: FitQuality
    assumed: Array  # (3,) m: the likeliest correction where the scan suggests one but does not prove it


class Tracker:
    def __init__(
        self, settings: LidarSettings, imu: ImuSettings | None, samples: ImuHistory, counts: Counter[str]
    ) -> None:
        extrinsic = settings.body_from_lidar
        self._settings = settings
        self._counts = counts
        self.motion = MotionModel(samples, imu, Pose.identity() if extrinsic is None else extrinsic.pose)
        self._map = SurfelMap()
        self._last_added: tuple[int, Patches, Pose] | None = None
        self._last_covariance: Array | None = None  # of the previous pose against the map; None if predicted
        self._last_quality: FitQuality | None = None  # of the previous scan, if it was registered
        self._failures = 0
        self._rivals: deque[Array | None] = deque(maxlen=CLEAR_SEARCHES)  # the doubts of the last searches
        self._doubt = 0.0  # s
        self.latest: tuple[Scan, Segmentation] | None = None

    def process(self, scan: Scan, stamp: int, half_sweep: float) -> OdometryUpdate:
        """Estimate the body's motion up to ``stamp``, which lies ``half_sweep`` seconds into the scan."""
        motion = self.motion
        before = motion.pose
        sweep = motion.predict(stamp, (stamp - scan.stamp) / SECOND, half_sweep)
        parts = segment(scan, sweep, motion.up, self._settings, motion.adrift)
        patches = select_patches(parts)
        self.latest = scan, parts
        if len(patches) < MIN_MATCHED:
            return self._reject(stamp, "empty")
        if not self._map_is_recent(stamp):
            return self._restart(stamp, patches)
        fit = self._locate(patches, parts, before)
        if not fit.quality.valid:
            return self._fail(stamp, patches)
        covariance = self._step_covariance(fit, parts, before, half_sweep)
        patches = fit.patches.reskewed(*motion.correct(fit.quality, fit.assumed))
        covariance[:3, :3] += self._check_scene(fit, parts, before)
        self._check_velocity(fit.quality)
        self._add(stamp, patches, fit)
        if parts.extent.is_cabin and fit.quality.unseen[:3, :3].trace() > 0.5:
            motion.restrain(fit.quality.unseen[:3, :3])
        self._counts["lidar.valid"] += 1
        self._last_quality = fit.quality
        covariance = _in_halfway_axes(covariance, before, motion.pose)
        return OdometryUpdate.from_step("lidar", stamp, before, motion.pose, motion.dt, covariance)

    def surfaces(self, update: OdometryUpdate) -> ScanSurfaces:
        """Of the scan that gave this update, which must be the latest."""
        if not update.valid or self._last_added is None:
            return ScanSurfaces(update, self.motion.up, np.empty((0, 3)), np.empty((0, 3)))
        patches = self._last_added[1]
        fixed = ~patches.movable
        return ScanSurfaces(update, self.motion.up, patches.points[fixed], patches.normals[fixed])

    def _map_is_recent(self, stamp: int) -> bool:
        if self._last_added is None or self.motion.dt == 0.0:
            return False
        return 0 < stamp - self._last_added[0] <= MAX_STEP * SECOND

    def _locate(self, patches: Patches, parts: Segmentation, before: Pose) -> _Fit:
        """Register the scan, and again if that shows its deskew to be off."""
        motion, guess = self.motion, self._search(patches, parts, before)
        fit, half_sweep = self._match(patches, parts, guess), 0.5 * (parts.sweep.end - parts.sweep.start)
        shift, turn = np.abs(fit.quality.correction).reshape(2, 3).sum(axis=1)
        most = 2.0 * (shift + parts.extent.typical * turn + np.abs(fit.assumed).sum()) / motion.dt
        if not fit.quality.valid or half_sweep * most <= MAX_SKEW:
            return fit
        velocity, rate = motion.sweep_change(fit.quality, fit.assumed)
        if half_sweep * (np.linalg.norm(velocity) + parts.extent.typical * np.linalg.norm(rate)) <= MAX_SKEW:
            return fit
        if motion.adrift:
            self._rebuild_map(velocity, rate)
        start = Pose(fit.match.pose.rotation, fit.match.pose.translation + fit.assumed)
        again = self._match(
            patches.reskewed(velocity, rate),
            parts,
            InitialGuess(start, None if guess is None else guess.doubt),
        )
        return _Fit(patches, again.match, again.quality, again.assumed)

    def _search(self, patches: Patches, parts: Segmentation, before: Pose) -> InitialGuess | None:
        """Where to begin, if the prediction is too uncertain. A doubt holds for several searches."""
        motion = self.motion
        if motion.search_covariance[:3, :3].trace() <= MAX_SIGMA_WITHOUT_SEARCH**2:
            self._rivals.clear()
            return None
        guess = search(
            patches, self._map, motion.pose, motion.search_covariance, parts.up, before.translation
        )
        self._rivals.appendleft(guess.doubt)
        return InitialGuess(guess.pose, next((doubt for doubt in self._rivals if doubt is not None), None))

    def _match(self, patches: Patches, parts: Segmentation, guess: InitialGuess | None) -> _Fit:
        """Register, and again without the patches that face a direction with too few witnesses."""
        motion = self.motion
        predicted, prior, assumed = motion.pose, motion.search_covariance, np.zeros(3)
        match, ignored = (
            register(patches, self._map, predicted, prior, None if guess is None else guess.pose),
            0,
        )
        proof = FIXED_WITNESSES[parts.extent.room == 1.0]
        while True:
            quality, unknown = (
                assess(match, patches, motion.dt, self._last_quality),
                motion.is_unknown(match.directions),
            )
            fixed, movable = quality.witnesses.T
            unproven = fixed / proof + movable / UNPROVEN_WITNESSES < 1.0
            doubtful = np.where(unknown, unproven, (fixed == 0) & (movable < STILL_WITNESSES))
            if guess is not None and guess.doubt is not None and ignored == 0:
                doubtful |= _in_doubt(match, guess.doubt, predicted.rotation @ motion.up)
            doubtful[2] = False  # the strongest direction is what made the scan fit
            if doubtful.sum() <= ignored:
                return _Fit(patches, match, quality, assumed)
            if ignored == 0:
                likely = match.directions[doubtful & unknown & (fixed + movable / STILL_WITNESSES >= 1.0)]
                likely = likely[motion.may_be_still(likely)]
                assumed = likely @ (match.pose.translation - predicted.translation) @ likely
            ignored, held = int(doubtful.sum()), Pose(predicted.rotation, predicted.translation + assumed)
            match = register(patches, self._map, held, prior, match.pose, match.directions[doubtful])

    def _rebuild_map(self, velocity: Array, rate: Array) -> None:
        """The scan before was deskewed with the same wrong motion as this one."""
        assert self._last_added is not None
        _, patches, pose = self._last_added
        self._map.clear()
        self._map.add(patches.reskewed(velocity, rate), pose)

    def _step_covariance(self, fit: _Fit, parts: Segmentation, before: Pose, half_sweep: float) -> Array:
        """(6, 6) in map axes, from both ends of the step. What corrects a predicted pose was its error."""
        own = fit.quality.covariance
        earlier, self._last_covariance = self._last_covariance, own
        if earlier is None:
            error = difference(fit.match.pose, self.motion.pose)
            earlier = self.motion.pose_covariance + np.outer(error, error)
        covariance = own + earlier
        drift = DRIFT * (fit.match.pose.translation - before.translation)
        covariance[:3, :3] += np.outer(drift, drift)
        astray = (fit.quality.unseen[:3, :3] * self.motion.pose_covariance[:3, :3]).sum()
        covariance += np.diag(astray * UNSEEN_LEAKS**2)
        if self._map.scans == 1:  # the map is one scan, which errs as this one does
            covariance += own
        if self._settings.covariance == "features":
            covariance[:3, :3] = widened_to_features(covariance[:3, :3], fit.match, fit.patches, parts.shapes)
        return covariance + 2.0 * np.diag(
            self.motion.skew_variances(half_sweep, SKEW_LEVER * parts.extent.typical)
        )

    def _check_scene(self, fit: _Fit, parts: Segmentation, before: Pose) -> Array:
        """The (3, 3) covariance to add to the step, if the scene moves with the body."""
        motion = self.motion
        loose = fit.match.directions[parts.extent.is_cabin | (fit.quality.witnesses[:, 0] == 0)]
        speed = motion.separation.judge(motion.pose.translation - before.translation, loose.T @ loose)
        if motion.separation.ride is None:
            return motion.dt**2 * np.outer(speed, speed)
        self._counts["lidar.scene_moves"] += 1
        return (UNSEEN_SIGMAS[0] * motion.dt) ** 2 * np.outer(motion.separation.ride, motion.separation.ride)

    def _check_velocity(self, quality: FitQuality) -> None:
        """Ground and walls fit at any speed, so a wrong velocity shows only in landmarks that never match."""
        self._doubt = self._doubt + self.motion.dt if quality.unmatched_landmarks >= MIN_LANDMARKS else 0.0
        if self._doubt > MAX_DOUBT:
            self._lose_track()

    def _lose_track(self) -> None:
        self._counts["lidar.lost"] += not self.motion.adrift
        self.motion.forget_velocity()

    def _add(self, stamp: int, patches: Patches, fit: _Fit | None = None) -> None:
        self._map.add(patches, self.motion.pose, None if fit is None else fit.match.slots)
        self.motion.anchor(None if fit is None else fit.quality)
        self._last_added, self._failures = (stamp, patches, self.motion.pose), 0
        if self.motion.adrift:
            self._map.keep_latest()

    def _fail(self, stamp: int, patches: Patches) -> OdometryUpdate:
        """Keep a map of some standing through a few bad scans; else trust the scan, not the map."""
        self._failures += 1
        if self._failures < MAX_FAILURES and self._map.scans > 1:
            return self._reject(stamp, "no_fit")
        self._lose_track()
        return self._restart(stamp, patches)

    def _restart(self, stamp: int, patches: Patches) -> OdometryUpdate:
        self._map.clear()
        self._add(stamp, patches)
        update = self._reject(stamp, "new_map")
        self._last_covariance = np.zeros((6, 6))
        return update

    def _reject(self, stamp: int, reason: str) -> OdometryUpdate:
        self._counts[f"lidar.{reason}"] += 1
        self._last_covariance = self._last_quality = None
        return OdometryUpdate.invalid("lidar", stamp, self.motion.pose)


def _in_doubt(match: Match, doubt: Array, up: Array) -> Array:
    """Which of a match's directions a doubt of the search reaches. Only a corridor confines it to one."""
    strengths = np.diagonal(match.directions @ match.information[:3, :3] @ match.directions.T)
    reached = np.arange(3) == np.abs(match.directions @ doubt).argmax()
    level = np.abs(match.directions @ up) < 0.7
    return reached | (level & (strengths[level].min() > MAX_CORRIDOR_RATIO * strengths[level].max()))


def _in_halfway_axes(covariance: Array, before: Pose, after: Pose) -> Array:
    """Turn a (6, 6) covariance from map axes into the body's axes half-way through a step."""
    turn = rotations.to_rotvec(before.rotation.T @ after.rotation)
    axes = np.zeros((6, 6))
    axes[:3, :3] = axes[3:, 3:] = before.rotation @ rotations.from_rotvec(0.5 * turn)
    turned = axes.T @ covariance @ axes
    return 0.5 * (turned + turned.T)
