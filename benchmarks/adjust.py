"""The joint adjustment, run as a user runs it: the command, on a bag or a recording.

    python benchmarks/adjust.py [--seed N]     two antennas in the simulated suburb; JSON comes last
    python benchmarks/adjust.py antennas       one and two antennas, with and without the scanner
    python benchmarks/adjust.py calibration    from a wrong boresight and antenna, with a control cloud
    python benchmarks/adjust.py real           rtk_car and KITTI drive 0005, from MSNAV_TEST_DATA
    python benchmarks/adjust.py length         time and memory for surveys of up to 10 minutes

Bags go to the temporary folder, at 1 GB for each simulated minute.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from msnav.core.measurements import GnssFix, Scan
from msnav.core.schema import Extrinsic
from msnav.formats.drop_log import DropLog
from msnav.formats.recording import open_recording, read_gnss
from msnav.formats.survey import las
from msnav.formats.text.tum import read_trajectory
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.survey.adjust.quality import Sample
from msnav.survey.adjust.store import Points
from msnav.survey.georeference import Georeferencer

Metrics = dict[str, Any]
CLOUD_HEADER = ("Planes, 5-95 %", "Planes, all", "Pass heights, 95 %")
ERROR_HEADER = ("Horizontal", "Up", "Attitude")
LAP_S = 54.0


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def suburb(seed: int, heading_deg: float = 0.0, **overrides: Any) -> Simulation:
    """With no given start, so that the heading has to be found."""
    turn = complex(math.cos(math.radians(heading_deg)), math.sin(math.radians(heading_deg)))
    waypoints = [waypoint.model_dump() for waypoint in load_scenario("suburb").route.waypoints]
    for waypoint in waypoints:
        place = turn * complex(waypoint["east_m"], waypoint["north_m"])
        waypoint.update(east_m=place.real, north_m=place.imag)
    return Simulation(
        load_scenario("suburb", known_start=False, route={"waypoints": waypoints}, **overrides), seed
    )


def recorded(simulation: Simulation, folder: Path) -> Path:
    """The simulation's own folder, with its bag. One that --keep left is used again."""
    key = zlib.crc32(simulation.scenario.model_dump_json().encode())
    place = folder / f"suburb-{simulation.seed}-{key:08x}"
    if not (place / "config.yaml").exists():
        simulation.write(place)
    return place


def adjust(folder: Path, *arguments: object, config: dict[str, Any] | None = None) -> Metrics:
    """The command's metrics, with its wall time, CPU time and peak memory. The result is in folder/result."""
    command = [sys.executable, "-m", "msnav", "adjust", *arguments, "--out", folder / "result", "--overwrite"]
    if config:
        (folder / "given.yaml").write_text(yaml.safe_dump(config))
        command += ["--config", folder / "given.yaml"]
    began = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(list(map(str, command)), stdout=sys.stderr).pid, 0)
    if status:
        sys.exit("msnav adjust failed")
    cost = {"wall_s": time.perf_counter() - began, "cpu_s": usage.ru_utime + usage.ru_stime}
    return json.loads((folder / "result/metrics.json").read_text()) | cost | {"gb": usage.ru_maxrss * 1024e-9}


def cloud_cells(cloud: Metrics) -> list[str]:
    keys = ("plane_rmse_m", "plane_rmse_all_m", "pass_height_difference_m")
    return ["-" if cloud[key] is None else f"{1e3 * cloud[key]:.2f} mm" for key in keys]


def stage_rows(metrics: Metrics, antennas: str) -> list[list[str]]:
    rows = []
    for name, title in (("smoothed", "smoother"), ("gnss_imu", "without LiDAR"), ("adjusted", "with LiDAR")):
        if name in metrics["cloud"]:
            h, up, turn = (
                metrics["accuracy"][name][k]["rmse"] for k in ("horizontal_m", "up_m", "attitude_deg")
            )
            errors = f"{1e3 * h:.1f} mm", f"{1e3 * up:.1f} mm", f"{turn:.4f} deg"
            rows.append([f"{antennas}, {title}", *cloud_cells(metrics["cloud"][name]), *errors])
    return rows


def two_antennas(folder: Path, options: argparse.Namespace) -> None:
    folder = recorded(suburb(options.seed), folder)
    metrics = adjust(folder, folder / "bag")
    table(("Simulated", *CLOUD_HEADER, *ERROR_HEADER), stage_rows(metrics, "Two antennas"))
    facts = {key: metrics[key] for key in ("simulated", "used_planes", "wall_s")}
    print(json.dumps({"seed": options.seed} | metrics["cloud"]["adjusted"] | facts))


def antennas(folder: Path, options: argparse.Namespace) -> None:
    simulation = suburb(options.seed)
    folder = recorded(simulation, folder)
    one = adjust(folder, folder / "bag", config={"input": {"topics": {"gnss2_fix": ""}}})
    two = adjust(folder, folder / "bag")
    assert simulation.lidar
    truth = Georeferencer(simulation.truth.trajectory, simulation.lidar.body_from_lidar)
    sample = Sample(two["counts"]["points.placed"])
    for scan in open_recording(folder / "bag", sensors="lidar").measurements():
        if isinstance(scan, Scan):
            positions, placed = truth.place_scan(scan)
            sample.add(Points(truth.seconds(scan), scan.points).select(placed), positions[placed])
    floor = ["True trajectory", *cloud_cells(sample.quality(truth).figures()), "", "", ""]
    rows = [*stage_rows(one, "One antenna"), *stage_rows(two, "Two antennas"), floor]
    table(("Simulated", *CLOUD_HEADER, *ERROR_HEADER), rows)


def write_control(path: Path, simulation: Simulation, seed: int, heading_deg: float) -> None:
    """Another day's scan of one lap, with 2 mm of noise, placed by the truth."""
    other = suburb(seed + 1000, heading_deg, duration_s=LAP_S, lidar={"noise_m": 0.002}, scene={"day": 1})
    assert other.lidar
    scanner = Georeferencer(other.truth.trajectory, other.lidar.body_from_lidar)
    with las.CloudWriter(path, other.frame) as cloud:
        for block in other.lidar.scans(sweeps=250):
            positions, placed = scanner.place_scan(block.scan)
            cloud.write(positions[placed][::7], scanner.seconds(block.scan)[placed][::7])


def miscalibrated(seed: int, heading_deg: float, minutes: float, wander_m: float) -> Simulation:
    """The boresight is off by 1 degree and the first antenna by 10 cm, each on all three axes."""
    turn, shift = np.array((1, -1, 1)) / 3**0.5, 0.1 * np.array((1, 1, -1)) / 3**0.5
    gnss = {"lever_arm_error_m": shift.tolist(), "wander_m": wander_m}
    return suburb(
        seed, heading_deg, duration_s=60 * minutes, gnss=gnss, lidar={"mounting_error_deg": turn.tolist()}
    )


def calibration(folder: Path, options: argparse.Namespace) -> None:
    rows = []
    for heading in options.headings:
        simulation = miscalibrated(options.seed, heading, options.minutes[-1], options.wander)
        place = recorded(simulation, folder)
        if not (place / "control.laz").exists():
            write_control(place / "control.laz", simulation, options.seed, heading)
        metrics = adjust(place, place / "bag", "--control", place / "control.laz")
        found = yaml.safe_load((place / "result/calibration.yaml").read_text())
        assert simulation.lidar and simulation.gnss
        miss = (
            Extrinsic(**found["lidar"]["body_from_lidar"]).pose @ simulation.lidar.body_from_lidar.inverse()
        )
        errors = {"boresight_deg": Rotation.from_matrix(miss.rotation).as_rotvec(degrees=True)}
        for key, true in zip(("lever_arm_m", "second_lever_arm_m"), simulation.gnss.lever_arms, strict=True):
            errors[key] = found["gnss"][key] - true
        cells = []
        for key, error in errors.items():
            sigmas = metrics["calibration"]["estimated"][key]["sigma"]
            cells.append(
                ", ".join(f"{1e3 * e:.1f} ± {1e3 * s:.1f}" for e, s in zip(error, sigmas, strict=True))
            )
        rows.append([f"{heading:.0f} deg", *cells, str(len(metrics["rounds"]))])
    table(("First heading", "Boresight (mdeg)", "First antenna (mm)", "Second antenna (mm)", "Rounds"), rows)


def misses_at(fixes: list[GnssFix], track: Trajectory, frame: LocalFrame, arm: Sequence[float]) -> np.ndarray:
    poses = track.at(np.array([fix.stamp for fix in fixes]))
    places = frame.from_geodetic(*np.array([(fix.latitude, fix.longitude, fix.height) for fix in fixes]).T)
    return poses.positions + poses.rotations.apply(arm) - places


def real(folder: Path, options: argparse.Namespace) -> None:
    data = Path(os.environ["MSNAV_TEST_DATA"])
    files = ("--imu", data / "rtk_car/imu.csv", "--gnss", data / "rtk_car/gnss.pos")
    fixes = [
        fix for fix in read_gnss(data / "rtk_car/gnss.pos", DropLog(quiet=True)) if isinstance(fix, GnssFix)
    ]
    misses: dict[str, list[np.ndarray]] = {"smoothed": [], "adjusted": []}
    for first in (45, 60):  # together, these withhold every fix of the drive once
        spans = [[start, start + 15] for start in range(first, 520, 30)]
        origin = adjust(folder, *files, config={"gnss": {"outages_s": spans}})["origin"]
        frame = LocalFrame(*np.radians((origin["latitude_deg"], origin["longitude_deg"])), origin["height_m"])
        withheld = [
            fix for fix in fixes if any(a <= (fix.stamp - fixes[0].stamp) * 1e-9 < b for a, b in spans)
        ]
        found = yaml.safe_load((folder / "result/calibration.yaml").read_text())["gnss"]["lever_arm_m"]
        for name, arm in (("smoothed", (0.0, 0.0, 0.0)), ("adjusted", found)):  # each by its own antenna
            misses[name].append(
                misses_at(withheld, read_trajectory(folder / f"result/{name}.tum"), frame, arm)
            )
    rows = []
    for name, parts in misses.items():
        east, north, up = np.mean(np.vstack(parts) ** 2, axis=0)
        rows.append(
            [name.capitalize(), *(f"{1e3 * x**0.5:.0f} mm" for x in (east + north, up, east + north + up))]
        )
    table(("rtk_car, withheld fixes", "Horizontal", "Up", "3D"), rows)
    kitti(folder, data / "kitti/2011_09_26/2011_09_26_drive_0005_sync")


def kitti(folder: Path, drive: Path) -> None:
    from msnav.offline import process

    metrics, rows = adjust(folder, drive), []
    for sensors in ("imu,gnss", "imu,gnss,lidar"):
        recording = open_recording(drive, sensors=sensors)
        run, scans = process(recording, smooth=True), open_recording(drive, sensors="lidar")
        assert run.smoothed and scans.settings.lidar.body_from_lidar
        for title, history in (("Filter", run.fused), ("Smoother", run.smoothed)):
            scanner = Georeferencer(history.trajectory, scans.settings.lidar.body_from_lidar.pose)
            sample = Sample(metrics["counts"]["points.placed"])
            for scan in (each for each in scans.measurements() if isinstance(each, Scan)):
                positions, placed = scanner.place_scan(scan)
                sample.add(Points(scanner.seconds(scan), scan.points).select(placed), positions[placed])
            rows.append([f"{title} on {sensors}", *cloud_cells(sample.quality(scanner).figures())[:2]])
    rows.append(["Adjusted", *cloud_cells(metrics["cloud"]["adjusted"])[:2]])
    table(("KITTI drive 0005", *CLOUD_HEADER[:2]), rows)


def length(folder: Path, options: argparse.Namespace) -> None:
    rows = []
    for minutes in options.minutes:
        place = recorded(suburb(options.seed, duration_s=60 * minutes), folder)
        m = adjust(place, place / "bag")
        costs = (
            f"{m['wall_s']:.0f} s",
            f"{m['cpu_s']:.0f} s",
            f"{m['cpu_s'] / minutes:.0f} s",
            f"{m['gb']:.2f} GB",
        )
        points = f"{m['counts']['points.placed'] / 1e6:.0f} million"
        rows.append([f"{minutes:g} min", points, *costs, cloud_cells(m["cloud"]["adjusted"])[0]])
    table(("Simulated", "Points", "Wall", "CPU", "CPU a minute", "Memory", CLOUD_HEADER[0]), rows)


def main() -> None:
    parts = {part.__name__: part for part in (two_antennas, antennas, calibration, real, length)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts, default="two_antennas")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--minutes", type=float, nargs="+", default=[2, 5, 10], help="calibration takes the last"
    )
    parser.add_argument("--headings", type=float, nargs="+", default=[0], help="for calibration, in degrees")
    parser.add_argument(
        "--wander", type=float, default=0.003, help="for calibration: RTK's slow error in metres"
    )
    parser.add_argument("--keep", type=Path, help="a folder that keeps the bags and results")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        parts[options.part](options.keep or Path(folder), options)


if __name__ == "__main__":
    main()
