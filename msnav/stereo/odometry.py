"""Stereo visual odometry."""

from __future__ import annotations

import logging
import time
from collections import Counter
from dataclasses import dataclass

import cv2
import numpy as np

from msnav.core.measurements import SlamPose, StereoPair
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.stereo import features, motion
from msnav.stereo.motion import Adjusted
from msnav.stereo.offset import Offset
from msnav.stereo.rectify import Rectifier, calibration_key

log = logging.getLogger("msnav.stereo")

WINDOW = 3  # pairs adjusted together
MAX_GAP = SECOND  # images further apart are not compared
NEAR_LEVELS = 2  # pyramid levels when the last motion predicts this one: about 20 px
FAR_LEVELS = 4  # and when it does not

# Tracking is lost below any of these.
MIN_TRACKS = 20
MIN_AGREEING_SHARE = 0.25
MIN_NEAR_TRACKS = 8
NEAR_DISPARITY = 1.5  # px: further points tell the turn, but not the shift

WEAK_SHARE = 0.4  # if fewer tracks survive a step, the prediction is doubted

# The adjustment takes pixel errors as independent. They are not: patches warp alike as the camera moves.
SIGMA_INFLATION = 4.0
SCALE_SIGMA = 0.01  # of a step's length and of its turn: the baseline and the focal length
SHIFT_FLOOR = 1e-3  # m: a mount flexes
TURN_FLOOR = 1e-4  # rad

_WARNINGS = {
    "out_of_order": "some stamps repeat or run backward",
    "frozen": "an image came twice, so a camera or its driver may have frozen",
    "blank": "too little texture",
    "unmatched": "too few near points match from left to right. If this lasts, check the calibration, "
    "and that left and right are not swapped",
    "lost": "too few points agree on one motion",
}


@dataclass(frozen=True, eq=False)
class _Window:
    """The latest pairs."""

    stamp: int
    left: Array
    views: Array  # (tracks, pairs, 3), oldest first both ways; NaN before a track began
    cameras: list[Pose]  # each from the newest
    pose: Pose  # of the newest, from where tracking began
    twist: Array | None  # the rates of shift and turn of the last step


@dataclass(frozen=True, eq=False)
class _Step:
    views: Array  # of the tracks that agree, with the new pair's last
    fresh: Array  # (n, 3) views of new corners
    adjusted: Adjusted


class StereoOdometry:
    """Poses of the rectified left camera. They begin at the identity, and again after every loss."""

    def __init__(self) -> None:
        cv2.setNumThreads(1)  # the work is too fine-grained: a second thread only takes a core from the LiDAR
        self.counts: Counter[str] = Counter()
        self.seconds = 0.0
        self._calibration = b""
        self._previous: StereoPair | None = None
        self._window: _Window | None = None

    def push(self, pair: StereoPair) -> SlamPose | None:
        """The camera's pose, or None while tracking is lost."""
        began = time.perf_counter()
        outcome, pose = self._process(pair)
        self.seconds += time.perf_counter() - began
        key = f"stereo.pairs_{outcome}"
        self.counts[key] += 1
        if self.counts[key] == 1 and outcome in _WARNINGS:
            log.warning("Stereo odometry gives no pose for some pairs: %s.", _WARNINGS[outcome])
        return pose

    def _process(self, pair: StereoPair) -> tuple[str, SlamPose | None]:
        previous = self._previous
        if previous is not None and 0 <= previous.stamp - pair.stamp < MAX_GAP:
            return "out_of_order", None
        self._calibrate(pair)
        left = features.detail(self._rectifier.rectify("left", pair.left))
        right = features.detail(self._rectifier.rectify("right", pair.right))
        window, self._window, self._previous = self._window, None, pair
        if previous is not None and _repeats(pair, previous):
            return "frozen", None
        if window is None or not 0 < pair.stamp - window.stamp <= MAX_GAP:
            return self._start(pair.stamp, left, right)
        dt = (pair.stamp - window.stamp) / SECOND
        step = self._track(window, left, right, dt)
        if step is None:
            return "lost", None
        self._offset = step.adjusted.offset
        self._window, covariance = _advance(window, step, pair.stamp, left)
        return "tracked", SlamPose("stereo", pair.stamp, self._window.pose, covariance)

    def _calibrate(self, pair: StereoPair) -> None:
        key = calibration_key(pair)
        if key != self._calibration:
            self._rectifier = Rectifier(pair.left_camera, pair.right_camera)
            self._grid = features.Grid(self._rectifier.usable)
            self._calibration, self._window, self._offset = key, None, Offset.unknown()

    def _start(self, stamp: int, left: Array, right: Array) -> tuple[str, SlamPose | None]:
        corners = self._grid.corners(left, np.empty((0, 2)))
        if len(corners) < MIN_TRACKS:
            return "blank", None
        views = np.c_[corners, features.disparities(left, right, corners)]
        views = views[np.isfinite(views[:, 2])]
        if not _enough(views):
            return "unmatched", None
        self._window = _Window(stamp, left, views[:, None], [Pose.identity()], Pose.identity(), None)
        return "started", SlamPose("stereo", stamp, Pose.identity())

    def _track(self, window: _Window, left: Array, right: Array, dt: float) -> _Step | None:
        """Search near where the last motion leads. Failing that, search widely and then near the outcome."""
        step, guess = None, Pose.identity()
        if window.twist is not None:
            guess = Pose(rotations.from_rotvec(window.twist[3:] * dt), window.twist[:3] * dt)
            step = self._attempt(window, left, right, guess, NEAR_LEVELS)
            if step is not None and len(step.views) >= WEAK_SHARE * len(window.views):
                return step
        rough = self._attempt(window, left, right, guess, FAR_LEVELS)
        fine = rough and self._attempt(window, left, right, rough.adjusted.cameras[-1], NEAR_LEVELS)
        return max(filter(None, (fine, rough, step)), key=lambda found: len(found.views), default=None)

    def _attempt(self, window: _Window, left: Array, right: Array, guess: Pose, levels: int) -> _Step | None:
        rig, grid = self._rectifier.rig, self._grid
        expected = motion.predict(rig, self._offset.corrected(rig, window.views[:, -1]), guess)
        alive = np.flatnonzero(grid.holds(expected[:, :2]))
        pixels = features.follow(window.left, left, window.views[alive, -1, :2], expected[alive, :2], levels)
        kept = np.flatnonzero(grid.holds(pixels))
        kept = kept[grid.uncrowded(pixels[kept])]
        pixels = np.vstack([pixels[kept], grid.corners(left, pixels[kept])])
        near = expected[alive[kept], 2] if levels == NEAR_LEVELS else None
        new = np.c_[pixels, features.disparities(left, right, pixels, near)]
        views = np.concatenate([window.views[alive[kept]], new[: len(kept), None]], axis=1)
        views, fresh = views[np.isfinite(views[:, -1, 2])], new[len(kept) :]
        agreed = self._agree(self._offset.corrected(rig, views))
        if agreed is None:
            return None
        camera, inliers = agreed
        adjusted = motion.adjust(rig, views[inliers], [*window.cameras, camera], self._offset)
        if adjusted is None:
            return None
        static = views[inliers][adjusted.inliers]
        if not _enough(static[:, -1]) or len(static) < MIN_AGREEING_SHARE * len(views):
            return None
        return _Step(static, fresh[np.isfinite(fresh[:, 2])], adjusted)

    def _agree(self, views: Array) -> tuple[Pose, Array] | None:
        """Tracks that have already proved static vote first, so that a passing lorry cannot outvote them."""
        rig, before, after = self._rectifier.rig, views[:, -2], views[:, -1]
        everyone = np.ones(len(views), bool)
        for voters in [np.isfinite(views[:, -3, 0]), everyone] if views.shape[1] > 2 else [everyone]:
            camera = (
                motion.consensus(rig, before[voters], after[voters]) if voters.sum() >= MIN_TRACKS else None
            )
            if camera is not None:
                inliers = motion.agreeing(rig, before, after, camera)
                if _enough(after[inliers]) and inliers.mean() >= MIN_AGREEING_SHARE:
                    return camera, inliers
        return None


def _repeats(pair: StereoPair, previous: StereoPair) -> bool:
    """No real sensor gives the same image twice, even at rest."""
    return np.array_equal(pair.left, previous.left) or np.array_equal(pair.right, previous.right)


def _enough(views: Array) -> bool:
    return len(views) >= MIN_TRACKS and int((views[:, 2] > NEAR_DISPARITY).sum()) >= MIN_NEAR_TRACKS


def _advance(window: _Window, step: _Step, stamp: int, left: Array) -> tuple[_Window, Array]:
    """The window after a step, and the covariance of that step's velocity and angular rate."""
    dt = (stamp - window.stamp) / SECOND
    camera = step.adjusted.cameras[-1]
    moved = camera.inverse()
    born = np.full((len(step.fresh), *step.views.shape[1:]), np.nan)
    born[:, -1] = step.fresh
    views = np.concatenate([step.views, born])[:, 1 - WINDOW :]
    cameras = [earlier @ moved for earlier in step.adjusted.cameras[1 - WINDOW : -1]] + [Pose.identity()]
    shift, turn = camera.translation, rotations.to_rotvec(camera.rotation)
    covariance = SIGMA_INFLATION**2 * step.adjusted.covariance
    covariance[:3, :3] += SCALE_SIGMA**2 * np.outer(shift, shift) + SHIFT_FLOOR**2 * np.eye(3)
    covariance[3:, 3:] += SCALE_SIGMA**2 * np.outer(turn, turn) + TURN_FLOOR**2 * np.eye(3)
    covariance = 0.5 * (covariance + covariance.T) / dt**2
    return _Window(stamp, left, views, cameras, window.pose @ moved, np.r_[shift, turn] / dt), covariance
