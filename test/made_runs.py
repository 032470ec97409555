"""A run with known errors, for the tests of metrics, result files and reports."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.core.estimates import History, Reference, SegmentedScan
from msnav.core.measurements import OdometryUpdate
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.results.run import Run
from msnav.settings import Settings

START = 1_700_000_000_123_456_789  # 2023-11-14 22:13:20 UTC
FRAME = LocalFrame(np.radians(49.0), np.radians(8.4), 115.0)
SIGMAS = np.array([[0.5, 0.2, 0.1], [0.03, 0.02, 0.01], [0.001, 0.001, 0.004], [0.01] * 3, [1e-5] * 3])


def circle(seconds=40.0, rate=10, radius=100.0, speed=10.0):
    """A level left turn that starts eastward at the origin."""
    time = np.arange(int(seconds * rate) + 1) / rate
    yaw = time * speed / radius
    positions = radius * np.c_[np.sin(yaw), 1 - np.cos(yaw), 0 * yaw]
    quaternions = Rotation.from_rotvec(np.outer(yaw, [0, 0, 1])).as_quat()
    return Trajectory(START + np.round(time * 1e9).astype(np.int64), positions, quaternions)


def shifted(track, offset):
    return replace(track, positions=track.positions + offset)


def history(track, speed=10.0, radius=100.0):
    def each(value):
        return np.broadcast_to(value, (len(track), *np.shape(value))).copy()

    velocities = track.rotations.apply([speed, 0, 0])
    covariances = each([np.diag(sigma**2) for sigma in SIGMAS])
    rates = each([0, 0, speed / radius])
    return History(track, velocities, rates, each([0.01, -0.02, 0.03]), each([1e-5, 0, -2e-5]), covariances)


def made_run(seconds=40.0, rate=10, **changes):
    """Fused is off by (0.3, 0.4, -0.6) m, smoothed by a tenth of that and the INS by ten times."""
    truth, error = circle(seconds, rate), np.array([0.3, 0.4, -0.6])
    rng = np.random.default_rng(0)
    noise, pose = np.diag([0.02**2] * 3 + [1e-6] * 3), truth.pose(0)
    updates = [
        OdometryUpdate("lidar", stamp, pose, rng.normal([10, 0, 0], 0.02), np.zeros(3), noise, True)
        for stamp in truth.stamps[:: rate // 10].tolist()
    ]
    labels = rng.integers(0, 5, 5000).astype(np.uint8)
    scan = SegmentedScan(
        START, rng.normal(0, 15, (5000, 3)).astype(np.float32), labels, labels.astype(np.int32)
    )
    run = Run(
        "circle",
        Settings(),
        scan,
        frame=FRAME,
        fused=history(shifted(truth, error)),
        smoothed=history(shifted(truth, 0.1 * error)),
        tracks={"ins": shifted(truth, 10 * error), "lidar": shifted(truth, 2 * error)},
        updates=updates,
        counts={"lidar.valid": np.int64(len(updates))},
        timing_ms={"lidar_per_scan": 7.5},
        calibration={"odometer_scale": {"value": np.array([1.02, np.nan]), "sigma": np.float32(0.5)}},
    )
    return replace(run, **changes), Reference(truth, FRAME)
