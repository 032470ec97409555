"""Accuracy, honesty and speed of the filter and the smoother.

Usage: MSNAV_TEST_DATA=DIR python benchmarks/fusion.py [kitti] [starts] [raw] [gnss] [simulated] [hour]
"""

from __future__ import annotations

import json
import logging
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msnav.evaluation import assessment
from msnav.evaluation.metrics import Errors
from msnav.formats.kitti import read_stamps
from msnav.formats.recording import open_recording
from msnav.fusion.navigator import warm_up
from msnav.fusion.settings import FusionSettings
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.measurements import GnssFix
from msnav.offline import process

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
navigating = import_module("navigating")
peer_ins = import_module("peer_ins")

DRIVES = {
    "D-42": "2011_10_03/2011_10_03_drive_0042_sync",
    "D-34": "2011_10_03/2011_10_03_drive_0034_sync",
    "D-34-d": "2011_09_30/2011_09_30_drive_0034_sync",
    "D-27-d": "2011_09_30/2011_09_30_drive_0027_sync",
    "D-28": "2011_09_30/2011_09_30_drive_0028_sync",
}
TRACKS = ("lidar", "stereo", "fused")
STRETCH = 1200  # frames


class Scored(NamedTuple):
    rmse: Array  # (3, 2): each of TRACKS, horizontal and up
    ratios: Array  # (2,) fused over the better input
    within: float
    driven_s: float
    seconds: float
    errors: dict[str, Errors]


def table(*headings: str) -> None:
    print("\n| " + " | ".join(headings) + " |\n|" + "---|" * len(headings))


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def files_of(drive: Path, rate: int) -> dict[str, Path]:
    files = {f"{source}_poses": drive / f"{source}_poses.tum" for source in ("lidar", "stereo")}
    return files | ({"imu": drive / "imu_100hz.csv"} if rate == 100 else {})


def fuse_poses(drive: Path, rate: int) -> Scored:
    began = time.perf_counter()
    recording = open_recording(drive, **files_of(drive, rate))
    run = process(recording)
    seconds = time.perf_counter() - began
    scored = assessment.assess(run, recording.reference())
    accuracy = assessment.accuracy(scored.errors, scored.sigmas)
    rmse = np.array([[accuracy[track][key]["rmse"] for key in ("horizontal_m", "up_m")] for track in TRACKS])
    within, driven = accuracy["fused"]["within_3_sigma"]["position"], recording.span[1] - recording.span[0]
    return Scored(rmse, rmse[2] / rmse[:2].min(axis=0), within, driven * 1e-9, seconds, scored.errors)


def command_seconds(drive: Path, rate: int) -> float:
    flags = [f"--{name.replace('_', '-')}={path}" for name, path in files_of(drive, rate).items()]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        command = [sys.executable, "-m", "msnav", "run", drive, *flags, "--out", f"{folder}/out"]
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - began


def turned_to_fit(errors: Errors) -> str:
    """The horizontal RMSE after the turn about the start that fits best, and the angle that this undoes."""
    ours, theirs = (track.positions[:, :2] @ (1, 1j) for track in (errors.estimate, errors.reference))
    angle = np.angle(np.vdot(theirs, ours))
    rest = np.sqrt(np.mean(np.abs(ours * np.exp(-1j * angle) - theirs) ** 2))
    return f"{rest:.2f} m, {np.degrees(angle):+.1f} deg"


def kitti(data: Path) -> None:
    columns = ("LiDAR poses", "Stereo poses", "Fused")
    table("Drive", "IMU", *columns, "Of the better", "Within 3 sigma", "Speed", "Whole command")
    fuse_poses(data / "kitti" / DRIVES["D-27-d"], 100)  # loads what only the first run would
    found = {}
    for rate in (100, 10):
        for name, folder in DRIVES.items():
            found[name, rate] = run = fuse_poses(data / "kitti" / folder, rate)
            pairs = ("{:.2f} / {:.2f}".format(*pair) for pair in (*run.rmse, run.ratios))
            times = (run.seconds, command_seconds(data / "kitti" / folder, rate))
            speeds = (f"{run.driven_s / seconds:.0f} x" for seconds in times)
            row(name, f"{rate} Hz", *pairs, f"{100 * run.within:.0f} %", *speeds)
        mean = geometric_mean([found[name, rate].ratios for name in DRIVES])
        row("Geometric mean", f"{rate} Hz", "", "", "", f"{mean:.2f}", "", "", "")
    table("Turned to fit", *columns)
    for name in DRIVES:
        row(name, *(turned_to_fit(found[name, 100].errors[track]) for track in TRACKS))


def cut(drive: Path, frames: range, folder: Path) -> Path:
    """A drive of its own from some frames of another."""
    part = folder / f"{drive.name}_{frames.start}"
    (part / "oxts/data").mkdir(parents=True)
    for calibration in drive.parent.glob("calib_*.txt"):
        shutil.copy(calibration, part)
    for name in ("oxts/timestamps.txt", "lidar_poses.tum", "stereo_poses.tum"):
        lines = (drive / name).read_text().splitlines(keepends=True)
        (part / name).write_text("".join(lines[frames.start : frames.stop]))
    for number, frame in enumerate(frames):
        (part / f"oxts/data/{number:010d}.txt").symlink_to(drive.resolve() / f"oxts/data/{frame:010d}.txt")
    first, *_, last = read_stamps(part / "oxts/timestamps.txt")
    header, *lines = (drive / "imu_100hz.csv").read_text().splitlines(keepends=True)
    kept = (line for line in lines if first - SECOND <= int(line.partition(",")[0]) <= last + SECOND)
    (part / "imu_100hz.csv").write_text(header + "".join(kept))
    return part


def starts(data: Path) -> None:
    """Stretches of the same drives, each started from its own first record."""
    table("IMU", "Stretches", "Of the better", "Up to 1.25", "Worst", "Within 3 sigma: mean, worst")
    with tempfile.TemporaryDirectory() as scratch:
        parts = []
        for drive in (data / "kitti" / folder for folder in DRIVES.values()):
            count = len((drive / "lidar_poses.tum").read_text().splitlines())
            for first in range(STRETCH // 4, count - STRETCH // 2, STRETCH // 4):
                parts.append(cut(drive, range(first, min(first + STRETCH, count)), Path(scratch)))
        for rate in (100, 10):
            runs = [fuse_poses(part, rate) for part in parts]
            ratios, within = np.array([run.ratios for run in runs]), [100 * run.within for run in runs]
            row(
                *(f"{rate} Hz", str(len(runs))),
                "{:.2f} / {:.2f}".format(*map(geometric_mean, ratios.T)),
                "{} / {}".format(*(ratios <= 1.25).sum(axis=0)),
                "{:.2f} / {:.2f}".format(*ratios.max(axis=0)),
                f"{np.mean(within):.0f} %, {min(within):.0f} %",
            )


def geometric_mean(values: Array | list[Array]) -> float:
    return float(np.exp(np.log(values).mean()))


def raw(data: Path) -> None:
    table("Drive, from scans and images", "Track", "Horizontal", "Up", "Attitude")
    for number in (5, 9):
        drive = data / f"kitti/2011_09_26/2011_09_26_drive_{number:04d}_sync"
        recording = open_recording(drive, imu=next(drive.glob("imu_100hz.csv"), None))
        scored = assessment.assess(process(recording), recording.reference())
        for track, found in assessment.accuracy(scored.errors, scored.sigmas).items():
            h, up, turn = (found[key]["rmse"] for key in ("horizontal_m", "up_m", "attitude_deg"))
            row(f"{number:04d}", track, f"{h:.2f} m", f"{up:.2f} m", f"{turn:.3f} deg")


def gnss(data: Path) -> None:
    table("First outage at", "Forward RMSE", "Within 3 sigma", "Smoothed RMSE", "Within 3 sigma")
    for first in (40, 55, 70, 85):
        cells = []
        for error, sigma in navigating.rtk_car_outages(data, first):
            within = (np.abs(error) <= 3 * sigma).all(axis=1).mean()
            cells += [f"{navigating.rms(error[:, :2]):.2f} m", f"{100 * within:.1f} %"]
        row(f"{first} s", *cells)
    drift, distance = navigating.highway_drift(data)
    print(f"\ncomma2k19: {drift:.1f} m of drift in {distance:.0f} m, {100 * drift / distance:.2f} %")
    recording = open_recording(data / "bags/husky.bag")
    run, fixes = process(recording), [m for m in recording.measurements() if isinstance(m, GnssFix)]
    apart = navigating.against_fixes(run.fused, run.frame, fixes)[0]
    print(f"Husky: {navigating.rms(apart[:, :2]):.1f} m horizontal RMS from its own fixes")


def simulated(_: Path) -> None:
    table("Mechanization, simulated 10 minutes at 100 Hz", "Position", "Velocity", "Time")
    drive = navigating.simulate(gnss=None, imu={"preset": "perfect"}, duration_s=600, origin={"height_m": -3})
    truth = drive.state_at(drive.imu.data().stamps[::100])
    for name, integrate in (("msnav", peer_ins.with_msnav), ("python-ins", peer_ins.with_pyins)):
        integrate(navigating.simulate(gnss=None, duration_s=2))
        began = time.perf_counter()
        positions, velocities = integrate(drive)
        seconds = time.perf_counter() - began
        worst = [
            np.linalg.norm(e, axis=1).max() * 1e3
            for e in (positions - truth.positions, velocities - truth.velocities)
        ]
        row(name, f"{worst[0]:.1f} mm", f"{worst[1]:.3f} mm/s", f"{seconds:.2f} s")

    table("Mean NEES, 50 simulated runs", "Position", "Velocity", "Attitude")
    for preset in ("consumer", "rt3003"):
        both = navigating.monte_carlo(
            range(50), duration_s=60, imu={"preset": preset}, gnss={"outages_s": [[30, 45]]}
        )
        for kind, values in zip(("forward", "smoothed"), both, strict=True):
            row(f"{preset}, {kind}", *(f"{value:.2f}" for value in values))

    table("Simulated, IMU and VLP-16 alone", "Horizontal RMSE", "Up RMSE", "Within 3 sigma")
    for scene in ("street", "tunnel"):
        for preset in ("consumer", "rt3003"):
            drive = navigating.simulate(scene, duration_s=50, gnss=None, lidar={}, imu={"preset": preset})
            fused = navigating.fly_with_scans(drive).fused
            error = navigating.errors(drive, fused)[:, 0]
            figures = (f"{navigating.rms(part):.2f} m" for part in (error[:, :2], error[:, 2:]))
            row(f"{scene}, {preset}", *figures, f"{100 * navigating.within_3_sigma(drive, fused):.1f} %")

    misses = []
    for seed in range(10):
        imu = {"preset": "consumer", "mounting_error_deg": [0, 0.5, -0.5]}
        found = navigating.fly(navigating.simulate(seed=seed, imu=imu, odometer={"fixed_scale_percent": 2}))
        names = ("imu_mounting_pitch_deg", "imu_mounting_yaw_deg", "odometer_scale_ppm")
        misses.append(
            np.array([found.navigator.calibration()[name]["value"] for name in names]) - (0.5, -0.5, 2e4)
        )
    pitch, yaw, scale = np.abs(misses).max(axis=0)
    print(f"\nWorst of 10, simulated: pitch {pitch:.3f} deg, yaw {yaw:.3f} deg, odometer {scale / 1e4:.3f} %")


def hour(_: Path) -> None:
    """The whole command on a simulated bag: start-up, reading, filter, smoother, files and report."""
    with tempfile.TemporaryDirectory() as folder:
        navigating.simulate(duration_s=3600, imu={"rate_hz": 200}).write(Path(folder))
        began = time.perf_counter()
        command = [
            sys.executable,
            "-m",
            "msnav",
            "run",
            f"{folder}/bag",
            "--smooth",
            "--out",
            f"{folder}/out",
        ]
        subprocess.run(command, check=True, capture_output=True)
        seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        timing = json.loads(Path(folder, "out/metrics.json").read_text())["timing_ms"]
    core = (
        (timing["fusion_per_epoch"] + timing["smoother_per_epoch"])
        * 1e-3
        * 3600
        * FusionSettings().output_rate_hz
    )
    table("One simulated hour, 200 Hz IMU with GNSS", "Time", "Speed", "Peak memory")
    row("Filter and smoother", f"{core:.1f} s", f"{3600 / core:.0f} x", "")
    row("The whole command", f"{seconds:.1f} s", f"{3600 / seconds:.0f} x", f"{peak / 2**20:.2f} GB")


def main() -> None:
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (kitti, starts, raw, gnss, simulated, hour)}
    data = Path(os.environ.get("MSNAV_TEST_DATA", ""))
    warm_up()
    for name in sys.argv[1:] or parts:
        if name in ("kitti", "starts", "raw", "gnss") and not (data / "kitti").is_dir():
            print(f"\n{name} is left out: set MSNAV_TEST_DATA to the folder of recordings.")
        else:
            parts[name](data)


if __name__ == "__main__":
    main()
