"""Speed, accuracy and honesty of the stereo odometry, and the pose bridge on long drives.

Times are CPU time, which for this single-threaded work is the wall time on a core of its own.

Usage: MSNAV_TEST_DATA=DIR python benchmarks/stereo.py
"""

from __future__ import annotations

import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import cv2
import numpy as np

from msnav.core.measurements import ImuSample, Scan, SlamPose, StereoPair
from msnav.formats.recording import open_recording
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.geometry.trajectory import Trajectory
from msnav.lidar.odometry import LidarOdometry
from msnav.stereo.bridge import PoseBridge
from msnav.stereo.odometry import StereoOdometry

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
rendered = import_module("rendered")

DRIVE = "kitti/2011_09_26/2011_09_26_drive_0005_sync"
RENDERED_PAIRS = 40
KITTI_SIZE = {"width": 1240, "height": 376}


class OrbPeer:
    """The usual OpenCV recipe: ORB features, brute-force matching and RANSAC PnP from pair to pair."""

    def __init__(self) -> None:
        self._orb, self._matcher = cv2.ORB.create(1000), cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True)
        self._pose, self._last = Pose.identity(), None

    def _match(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.array([(m.queryIdx, m.trainIdx) for m in self._matcher.match(a, b)]).T

    def push(self, pair: StereoPair) -> SlamPose:
        (left, ours), (right, theirs) = (self._orb.detectAndCompute(i, None) for i in (pair.left, pair.right))
        left, right = (cv2.KeyPoint.convert(points).astype(float) for points in (left, right))
        matrix = pair.left_camera.intrinsics
        if self._last is not None:
            i, j = self._match(self._last[1], ours)
            _, turn, shift, _ = cv2.solvePnPRansac(
                self._last[0][i], left[j], matrix, None, reprojectionError=2.0
            )
            self._pose = self._pose @ Pose(rotations.from_rotvec(turn.ravel()), shift.ravel()).inverse()
        i, j = self._match(ours, theirs)
        apart = left[i] - right[j]
        good = (apart[:, 0] > 2.0) & (np.abs(apart[:, 1]) < 2.0)
        rays = np.c_[left[i[good]], np.ones(good.sum())] @ np.linalg.inv(matrix).T
        self._last = rays * -pair.right_camera.projection[0, 3] / apart[good, :1], ours[i[good]]
        return SlamPose("stereo", pair.stamp, self._pose)


def row(
    name: str, pairs: list[StereoPair], truth: list[Pose], odometry: StereoOdometry | OrbPeer | None = None
) -> None:
    odometry = odometry or StereoOdometry()
    poses, times = [], []
    for pair in pairs:
        began = time.process_time()
        poses.append(odometry.push(pair))
        times.append(1e3 * (time.process_time() - began))
    lost, end, within = poses.count(None), "-", "-"
    if not lost:
        length = np.linalg.norm(np.diff([pose.translation for pose in truth], axis=0), axis=1).sum()
        true_end = (truth[0].inverse() @ truth[-1]).translation
        end = f"{100 * np.linalg.norm(poses[-1].pose.translation - true_end) / length:.2f}"
    if not lost and poses[-1].twist_covariance is not None:
        errors, covariances = rendered.twist_errors(poses, truth)
        inside = np.abs(errors) <= 3.0 * np.sqrt(np.einsum("nii->ni", covariances))
        within = f"{100 * inside[:, :3].mean():.1f} / {100 * inside[:, 3:].mean():.1f}"
    print(f"| {name} | {np.mean(times):.1f} | {np.percentile(times, 99):.1f} | {lost} | {end} | {within} |")


def kitti(data: Path) -> tuple[list[StereoPair], list[Pose]]:
    """The drive's pairs, and the camera's pose at each by the LiDAR odometry."""
    recording = open_recording(data / DRIVE)
    lidar, pairs, updates = LidarOdometry(recording.settings.lidar, recording.settings.imu), [], []
    for measurement in recording.measurements():
        if isinstance(measurement, StereoPair):
            pairs.append(measurement)
        elif isinstance(measurement, ImuSample | Scan):
            updates += lidar.push(measurement)
    updates += lidar.flush()
    track = Trajectory.from_poses([u.stamp for u in updates], [u.pose for u in updates])
    pairs = [pair for pair in pairs if track.covers(pair.stamp)]
    track = track.at([pair.stamp for pair in pairs])
    track = track.transformed(right=recording.settings.stereo.body_from_camera.pose)
    return pairs, [track.pose(i) for i in range(len(track))]


def at_dusk(pairs: Iterable[StereoPair]) -> Iterator[StereoPair]:
    """A quarter of the light, and two grey levels of noise."""
    rng = np.random.default_rng(0)
    for pair in pairs:
        dim = 0.25 * np.array([pair.left, pair.right], np.float32)
        left, right = np.clip(dim + 2.0 * rng.standard_normal(dim.shape, np.float32), 0, 255).astype(np.uint8)
        yield replace(pair, left=left, right=right)


def odometry_table(data: Path) -> None:
    print("| Images | Mean (ms) | 99th percentile (ms) | Pairs lost | End point (%) | Within 3 sigma (%) |")
    print("|---|---|---|---|---|---|")
    pairs, truth = kitti(data)
    row("Drive 0005", pairs, truth)
    row("Drive 0005, by ORB and PnP from OpenCV", pairs, truth, OrbPeer())
    row("Drive 0005, played backward", [replace(p, stamp=-p.stamp) for p in pairs[::-1]], truth[::-1])
    row("Drive 0005, every third pair", pairs[::3], truth[::3])
    row("Drive 0005, darkened and noisy", list(at_dusk(pairs)), truth)
    for speed in (28.0, 10.0):
        truth = rendered.route(RENDERED_PAIRS, speed)
        pairs = list(rendered.pairs(truth, **KITTI_SIZE))
        row(f"Simulated street, {speed:.0f} m/s", pairs, truth)
    knocked = [replace(pair, right=np.roll(pair.right, 1, axis=1)) for pair in pairs]
    row("The same, one pixel out of calibration", knocked, truth)


def bridge_table(data: Path) -> None:
    print("\n| Poses | Steps | Dropped | Time a pose (us) |\n|---|---|---|---|")
    for source in ("lidar", "stereo"):
        steps, valid, seconds = 0, 0, 0.0
        files = sorted(data.glob(f"kitti/*/*/{source}_poses.tum"))
        for file in files:
            recording = open_recording(file.parent, **{f"{source}_poses": file})
            settings, poses = (
                recording.settings,
                [m for m in recording.measurements() if isinstance(m, SlamPose)],
            )
            mount = settings.lidar.body_from_lidar if source == "lidar" else settings.stereo.body_from_camera
            bridge, began = PoseBridge(source, mount.pose, settings.bridge), time.process_time()
            valid += sum(bridge.push(pose).valid for pose in poses)
            steps, seconds = steps + len(poses) - 1, seconds + time.process_time() - began
        print(f"| {source}, {len(files)} drives | {steps} | {steps - valid} | {1e6 * seconds / steps:.0f} |")


if __name__ == "__main__":
    if "MSNAV_TEST_DATA" not in os.environ:
        sys.exit(__doc__)
    logging.disable(logging.WARNING)
    odometry_table(Path(os.environ["MSNAV_TEST_DATA"]))
    bridge_table(Path(os.environ["MSNAV_TEST_DATA"]))
