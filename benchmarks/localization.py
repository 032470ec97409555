"""Localization in a map: the tables of docs/localization.md.

    python benchmarks/localization.py avia kitti others     real recordings, from MSNAV_TEST_DATA
    python benchmarks/localization.py drives railway city   simulated

Errors are taken with no fit. Times are CPU time.
"""

from __future__ import annotations

import argparse
import io
import logging
import os
import resource
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
from tables import row, table

from msnav.core.measurements import ImuSample, Scan, ScanSurfaces
from msnav.errors import InputError
from msnav.formats.config import load_settings
from msnav.formats.maps.clouds import open_map
from msnav.formats.recording import open_recording
from msnav.formats.survey.las import CloudWriter
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.lidar import odometry
from msnav.mapping.localization import localizer
from msnav.mapping.localization.prior_map import PriorMap
from msnav.results.run import Run, localized_share
from msnav.settings import Settings
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
from localizing import ScanSequence, errors_at, hku2_in_hku1, localize, surveyed
from made_places import pose_at
from real_scans import read_scans

DATA = Path(os.environ.get("MSNAV_TEST_DATA", "."))
ALONE = {"stereo": None, "gnss": None, "odometer": None}


def in_memory(blocks: Iterable[Array]) -> PriorMap:
    return PriorMap("the map", blocks, io.BytesIO())


def rmse(errors: Array) -> float:
    return float(np.sqrt(np.square(errors).sum(axis=1).mean()))


def surfaces_of(measurements: Iterable[Any], settings: Settings) -> tuple[list[ScanSurfaces], float]:
    """What the front end hands on, and its seconds a scan."""
    measurements = [m for m in measurements if isinstance(m, ImuSample | Scan)]
    has_imu, scans = any(isinstance(m, ImuSample) for m in measurements), list[ScanSurfaces]()
    front_end = odometry.LidarOdometry(settings.lidar, settings.imu if has_imu else None)
    front_end.on_surfaces, began = scans.append, time.process_time()
    for measurement in measurements:
        front_end.push(measurement)
    return scans, (time.process_time() - began) / len(scans)


def avia(arguments: argparse.Namespace) -> None:
    hku1, hku2 = ScanSequence(DATA, "avia_hku1").cloud(), ScanSequence(DATA, "avia_hku2")
    table("First scan", "Scans localized (%)", "RMSE (m)", "Largest error (m)")
    for first in range(0, 20 * arguments.starts, 20):
        rng = np.random.default_rng(first)
        moved = pose_at(*rng.uniform(-5000, 5000, 2), rng.uniform(-100, 100), rng.uniform(0, 6.28))
        run = localize(in_memory([moved.apply(hku1)]), hku2.measurements(first), hku2.settings)
        errors = errors_at(hku2_in_hku1(hku2, moved), run.fused.trajectory)
        largest = np.linalg.norm(errors, axis=1).max()
        row(first, f"{100 * localized_share(run.counts):.0f}", f"{rmse(errors):.3f}", f"{largest:.2f}")


def _kitti(number: int) -> tuple[list[Any], Settings]:
    recording = open_recording(
        DATA / f"kitti/2011_09_26/2011_09_26_drive_{number:04d}_sync", sensors="imu,lidar"
    )
    return list(recording.measurements()), recording.settings


def _own_map(measurements: list[Any], settings: Settings) -> tuple[PriorMap, Trajectory]:
    """Every third scan, placed by the odometry and levelled."""
    from msnav.ins.alignment import level

    front_end, scans, surfaces = (
        odometry.LidarOdometry(settings.lidar, settings.imu),
        list[Any](),
        list[Any](),
    )
    front_end.on_scan, front_end.on_surfaces = scans.append, surfaces.append
    for measurement in measurements:
        if isinstance(measurement, ImuSample | Scan):
            front_end.push(measurement)
    levelled = Pose(level(surfaces[-1].update.pose.rotation @ surfaces[-1].up), np.zeros(3))
    track = Trajectory.from_poses([s.update.stamp for s in scans], [levelled @ s.update.pose for s in scans])
    return in_memory(track.pose(k).apply(scans[k].points) for k in range(2, len(scans), 3)), track


def kitti(arguments: argparse.Namespace) -> None:
    measurements, settings = _kitti(5)
    (prior, track), stamps = (
        _own_map(measurements, settings),
        [m.stamp for m in measurements if isinstance(m, Scan)],
    )
    table("First scan", "Found after (s)", "Scans localized (%)", "RMSE from the mapping run (m)")
    for first in range(0, 14 * arguments.starts, 14):
        end = stamps[first] + 3 * SECOND
        run = localize(prior, [m for m in measurements if stamps[first] <= m.stamp < end], settings)
        waited = (run.fused.trajectory.stamps[0] - stamps[first]) / SECOND
        error = rmse(errors_at(track, run.fused.trajectory))
        row(first, f"{waited:.1f}", f"{100 * localized_share(run.counts):.0f}", f"{error:.3f}")


def others(arguments: argparse.Namespace) -> None:
    """Every real sequence in the map of every other place."""
    sequences, maps = {}, {}
    for name in ("avia_hku1", "avia_hku2", "e1r_indoor"):
        sequence = ScanSequence(DATA, name)
        has_imu = name != "e1r_indoor"
        sequences[name] = surfaces_of(
            sequence.measurements() if has_imu else sequence.scans, sequence.settings
        )[0]
        maps[name] = in_memory([sequence.cloud()])
    sequences["hdl32_street"] = surfaces_of(read_scans(DATA / "scans/hdl32_street"), Settings())[0]
    for number in (5, 9):
        given = _kitti(number)
        sequences[f"kitti_{number}"], maps[f"kitti_{number}"] = surfaces_of(*given)[0], _own_map(*given)[0]
    table("Sequence", "Other places' maps", "Searches", "Scans localized")
    for name, scans in sequences.items():
        elsewhere = [
            prior for place, prior in maps.items() if place != name and not place[:4] == name[:4] == "avia"
        ]
        seekers = [localizer.Localizer(prior, Settings()) for prior in elsewhere]
        found = sum(seeker.push(scan).valid for seeker in seekers for scan in scans)
        row(name, len(seekers), sum(seeker.counts["map.searches"] for seeker in seekers), found)


def _two_days(name: str, scene: dict[str, Any], **changes: Any) -> Iterator[Simulation]:
    empty = {"traffic": 0, "people": 0}
    for day in (0, 1):
        yield Simulation(
            load_scenario(name, scene=scene | {"day": day} | ({} if day else empty), **changes), day
        )


def _score(name: str, simulation: Simulation, run: Run, spans: dict[str, tuple[float, float]]) -> None:
    """``spans`` are stretches of the route, in metres."""
    stamps = run.fused.trajectory.stamps
    errors = run.fused.trajectory.positions - simulation.state_at(stamps, run.frame).positions
    sigmas, distance = run.fused.sigmas[:, 0], simulation.distance_at(stamps)
    for label, (first, last) in {"": (-np.inf, np.inf), **spans}.items():
        part = (first <= distance) & (distance < last)
        within = (np.abs(errors[part]) <= 3.0 * sigmas[part]).all(axis=1).mean()
        bounds = 3.0 * np.hypot(*sigmas[part, :2].T)
        row(
            f"{name}{label}",
            "" if label else f"{100 * localized_share(run.counts):.0f}",
            f"{rmse(errors[part]):.3f}",
            f"{100 * within:.1f}",
            f"{np.median(bounds):.2f} / {bounds.max():.2f}",
        )


_SCORES = ("Scans localized (%)", "RMSE (m)", "Within 3 sigma (%)", "Horizontal bound, median / most (m)")


def drives(arguments: argparse.Namespace) -> None:
    """Mapped by the truth on one day, and driven on another with other parked cars and with traffic."""
    table("Scene", *_SCORES)
    cases: list[tuple[str, dict[str, Any], dict[str, Any]]] = [
        ("street", {}, {"duration_s": arguments.seconds}),
        ("corridor", {}, {}),
        ("tunnel", {"kind": "street", "tunnel_m": (150, 550)}, {"duration_s": 36}),
    ]
    costs = []
    for name, scene, changes in cases:
        mapped, driven = _two_days(name, scene, imu={"preset": "consumer"}, **ALONE, **changes)
        prior, settings = in_memory(surveyed(mapped)), load_settings(None, driven.config)
        measurements = list(driven.measurements())
        scans, seconds = surfaces_of(measurements, settings)
        seeker, began = localizer.Localizer(prior, settings), time.process_time()
        for scan in scans:
            seeker.push(scan)
        costs.append(
            (name, f"{1e3 * seconds:.1f}", f"{1e3 * (time.process_time() - began) / len(scans):.1f}")
        )
        spans = {", inside": (250.0, 450.0), ", after": (600.0, np.inf)} if name == "tunnel" else {}
        _score(name, driven, localize(prior, measurements, settings), spans)
    table("Scene", "Odometry (ms a scan)", "Localization with its searches and tiles (ms a scan)")
    for cells in costs:
        row(*cells)


def railway(arguments: argparse.Namespace) -> None:
    """A VLP-16 with GNSS, in the LAZ of a profiler's survey."""
    survey = Simulation(load_scenario("railway", scene={"traffic": 0}))
    train = {"lidar": {"model": "vlp16"}, "imu": {"preset": "consumer", "rate_hz": 100}, "odometer": None}
    driven = Simulation(
        load_scenario("railway", scene={"day": 1, "people": 20}, known_start=False, **train), 1
    )
    assert survey.lidar is not None
    with tempfile.TemporaryDirectory() as folder:
        with CloudWriter(path := Path(folder, "survey.laz"), survey.frame) as writer:
            for labelled in survey.lidar.scans(50):
                points = survey.lidar.true_points(labelled.scan, survey.frame)[::3]
                writer.write(points, np.zeros(len(points)))
        with open_map(path) as prior:
            run = localize(prior, driven.measurements(), load_settings(None, driven.config), driven.sensors)
    table("Scene", *_SCORES)
    _score("railway", driven, run, {", in the station": (220.0, 380.0)})


def city(arguments: argparse.Namespace) -> None:
    """Ten different streets of 1 km, 100 m apart."""
    route = {"waypoints": [{"east_m": 0, "north_m": 0}, {"east_m": 1000, "north_m": 0}], "speed_m_s": 12}
    streets = [list(_two_days("demo", {"seed": k}, route=route, duration_s=None, **ALONE)) for k in range(10)]
    with tempfile.TemporaryFile() as scratch:
        blocks = (
            np.add(points, (0.0, 100.0 * k, 0.0))
            for k, (a, _) in enumerate(streets)
            for points in surveyed(a, 0.8)
        )
        prior = PriorMap("the city", blocks, scratch)
        table("Street, start (s)", "Found after (s of data)", "Error (m)", "CPU (s)", "Peak memory (MB)")
        for k, start_s in islice(product((1, 4, 8), (10, 35, 60, 70)), arguments.starts):
            driven = streets[k][1]
            assert driven.lidar is not None
            first, settings = driven.start + start_s * SECOND, load_settings(None, driven.config)
            samples = [s for s in driven.imu.samples() if first - SECOND < s.stamp < first + 4 * SECOND]
            scans = [labelled.scan for labelled in driven.lidar.scans(start_s=start_s, end_s=start_s + 3.0)]
            began = time.process_time()
            try:
                track = localize(
                    prior, sorted(samples + scans, key=lambda m: m.stamp), settings
                ).fused.trajectory
            except InputError:
                row(f"{k}, {start_s}", "not within 3", "", "", "")
                continue
            error = (
                track.positions[0] - (0.0, 100.0 * k, 0.0) - driven.state_at(track.stamps[:1]).positions[0]
            )
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            waited, seconds = (track.stamps[0] - first) / SECOND, time.process_time() - began
            row(
                f"{k}, {start_s}",
                f"{waited:.2f}",
                f"{np.linalg.norm(error):.3f}",
                f"{seconds:.1f}",
                f"{memory:.0f}",
            )


def main() -> None:
    parts = {part.__name__: part for part in (avia, kitti, others, drives, railway, city)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--starts", type=int, default=10)
    parser.add_argument("--seconds", type=float, default=45.0, help="of the street drive")
    arguments = parser.parse_args()
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    odometry.warm_up()
    localizer.warm_up()
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
