"""Speed and accuracy of the LiDAR front end beside its peers, and its ground beside pypatchworkpp's.

Usage: MSNAV_TEST_DATA=DIR python benchmarks/lidar.py
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from lidar_peers import KissIcp, Method, Msnav, RkoLio, Vgicp, chatter_to_stderr, feed
from scipy.spatial import cKDTree
from tables import print_table

from msnav.core.measurements import ImuSample, Scan
from msnav.evaluation.metrics import compare, score
from msnav.formats.config import load_settings
from msnav.formats.recording import open_recording
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.lidar.deskew import Sweep
from msnav.lidar.features import GROUND
from msnav.lidar.segmentation import label_scan, segment
from msnav.lidar.settings import LidarSettings
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

DRIVE = "kitti/2011_09_26/2011_09_26_drive_0005_sync"
THREADS = 2  # for the peers; msnav uses one
PAIR_GAP = 20  # scans: 2 s
GROUND_CLASSES, IGNORED_CLASSES = (40, 44, 48, 49, 60, 72), (0, 1, 70)  # SemanticKITTI's
LAPS = 10


def race(settings: LidarSettings, measurements: list[object]) -> list[Method]:
    methods = [kind(settings, THREADS) for kind in (Msnav, Vgicp, KissIcp, RkoLio)]
    for method in methods:
        feed([method], measurements)
    return methods


def timing(method: Method, ours: Method) -> list[str]:
    figures = 1e3 * np.array((np.mean(method.seconds), *np.percentile(method.seconds, (50, 99))))
    return [
        method.name,
        *(f"{x:.1f}" for x in figures),
        f"{np.mean(ours.seconds) / np.mean(method.seconds):.2f}",
    ]


def placed(scan: Scan, lidar: Trajectory, step: int) -> Array:
    """Every ``step``-th point within 40 m, each placed by the trajectory at its own time."""
    points, times = scan.points[::step].astype(float), scan.times[::step].astype(float)
    near = np.linalg.norm(points, axis=1) < 40.0
    poses = lidar.at(scan.stamp + (times[near] * SECOND).astype(np.int64))
    return poses.rotations.apply(points[near]) + poses.positions


def plane_distance(method: Method, scans: list[Scan]) -> float:
    """The median distance from points to the planes of the scan 2 s before, where that scan is flat."""
    lidar, distances = method.trajectory.transformed(right=method.body_from_lidar), []
    for first in range(3, len(scans) - PAIR_GAP - 3, 6):
        old, new = placed(scans[first], lidar, 2), placed(scans[first + PAIR_GAP], lidar, 25)
        gaps, neighbours = cKDTree(old).query(new, 20, distance_upper_bound=0.6)
        close = np.isfinite(gaps[:, -1])
        around = old[neighbours[close]]
        centres = around.mean(axis=1)
        spreads, axes = np.linalg.eigh(np.einsum("nki,nkj->nij", *[around - centres[:, None]] * 2))
        flat = spreads[:, 0] < 0.05 * spreads[:, 1]
        distances.append(np.abs(np.sum((new[close] - centres) * axes[:, :, 0], axis=1))[flat])
    return float(np.median(np.concatenate(distances)))


def accuracy(method: Method, reference: Trajectory, scans: list[Scan]) -> list[str]:
    """Anchored at the first reference pose that the trajectory covers, with no other alignment."""
    trajectory = method.trajectory
    start = reference.select(trajectory.covers(reference.stamps)).select(slice(1))
    anchored = trajectory.transformed(left=start.pose(0) @ trajectory.at(start.stamps).pose(0).inverse())
    figures = score(compare(anchored, reference))
    errors = [f"{figures[key]['rmse']:.2f}" for key in ("horizontal_m", "up_m", "attitude_deg")]
    return [*errors, f"{1e3 * plane_distance(method, scans):.1f}"]


def ground_rows(data: Path) -> Iterator[list[str]]:
    import pypatchworkpp

    cloud = np.fromfile(data / "ground/000000.bin", np.float32).reshape(-1, 4)
    classes = np.fromfile(data / "ground/000000.label", np.uint32) & 0xFFFF
    scan, settings = Scan(0, cloud[:, :3].copy(), None), LidarSettings()
    sweep, up = Sweep.at_rest(Pose.identity()), np.array((0.0, 0.0, 1.0))
    parameters = pypatchworkpp.Parameters()
    parameters.verbose = False
    with chatter_to_stderr():
        peer = pypatchworkpp.patchworkpp(parameters)
    peer.estimateGround(cloud)
    theirs = np.isin(np.arange(len(cloud)), peer.getGroundIndices())
    ours = label_scan(scan, segment(scan, sweep, up, settings), settings).labels == GROUND
    counted = ~np.isin(classes, IGNORED_CLASSES)
    truth = np.isin(classes, GROUND_CLASSES)[counted]
    for name, found, work in (
        ("msnav, with clusters and features", ours[counted], lambda: segment(scan, sweep, up, settings)),
        ("pypatchworkpp", theirs[counted], lambda: peer.estimateGround(cloud)),
    ):
        hits = np.sum(found & truth)
        shares = hits / found.sum(), hits / truth.sum(), 2 * hits / (found.sum() + truth.sum())
        yield [name, *(f"{share:.3f}" for share in shares), f"{median_ms(work):.1f}"]


def median_ms(work: Callable[[], object]) -> float:
    marks = [time.perf_counter()]
    for _ in range(15):
        work()
        marks.append(time.perf_counter())
    return 1e3 * float(np.median(np.diff(marks)))


def lap_rows(settings: LidarSettings, measurements: list[object]) -> Iterator[list[object]]:
    """The drive there and back, over and over. Played backward, times and angular rates change sign."""
    forward = [m for m in measurements if isinstance(m, ImuSample | Scan)]
    start, end = forward[0].stamp, forward[-1].stamp + SECOND // 20
    backward = [
        replace(
            m,
            stamp=2 * end - m.stamp,
            **({"times": -m.times} if isinstance(m, Scan) else {"angular_rate": -m.angular_rate}),
        )
        for m in reversed(forward)
    ]
    method = Msnav(settings, 1)
    for lap in range(LAPS):
        shift, done = lap // 2 * (2 * (end - start) + SECOND // 10), len(method.seconds)
        feed([method], (replace(m, stamp=m.stamp + shift) for m in (backward if lap % 2 else forward)))
        resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        if lap in (0, 1, LAPS - 2, LAPS - 1):
            valid = method.odometry.counts["lidar.valid"]
            median = 1e3 * np.median(method.seconds[done:])
            yield [lap + 1, len(method.seconds), valid, f"{median:.1f}", f"{resident / 1e6:.0f}"]


def main() -> None:
    data = Path(os.environ["MSNAV_TEST_DATA"])
    times = ["Mean, ms", "Median, ms", "99th percentile, ms", "msnav's share"]
    recording = open_recording(data / DRIVE, sensors=frozenset(("imu", "lidar")))
    measurements, settings = list(recording.measurements()), recording.settings.lidar
    scans, reference = [m for m in measurements if isinstance(m, Scan)], recording.reference().trajectory
    methods = race(settings, measurements)
    print_table(["Drive 0005", *times], (timing(method, methods[0]) for method in methods))
    print_table(
        ["Drive 0005", "Horizontal RMSE, m", "Up RMSE, m", "Attitude RMSE, deg", "Plane distance, mm"],
        ([method.name, *accuracy(method, reference, scans)] for method in methods),
    )
    print_table(
        ["Lap", "Scans so far", "Valid", "Median, ms", "Process, MB"], lap_rows(settings, measurements)
    )

    simulation = Simulation(load_scenario("demo", stereo=None, duration_s=10), 0)
    methods = race(load_settings(None, simulation.config).lidar, list(simulation.measurements()))
    print_table(["Simulated VLP-16", *times], (timing(method, methods[0]) for method in methods))
    print_table(["Ground", "Precision", "Recall", "F1", "Time, ms"], ground_rows(data))


if __name__ == "__main__":
    main()
