"""Accuracy, honesty and speed of the filter and the smoother.

Usage: MSNAV_TEST_DATA=DIR python benchmarks/fusion.py [gnss] [platforms] [inertial] [simulated] [hour]
"""

from __future__ import annotations

import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from tables import row, table

from msnav.core.measurements import GnssFix
from msnav.core.resources import shared_file
from msnav.evaluation.metrics import compare, score
from msnav.formats.config import load_settings, read_layer
from msnav.formats.recording import open_recording
from msnav.fusion.navigator import warm_up
from msnav.fusion.settings import FusionSettings
from msnav.geometry.trajectory import Trajectory
from msnav.offline import process

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
navigating = import_module("navigating")
peer_ins = import_module("peer_ins")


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


def platforms(data: Path) -> None:
    table("Recording", "GNSS withheld", "Forward RMSE", "Within 3 sigma", "Smoothed RMSE", "Within 3 sigma")
    outages = {"walk": [15], "plane": [15, 60], "px4": [0], "rover": [0], "moto": [0], "kitti05": [60]}
    for name, lengths in outages.items():
        for seconds in lengths:
            _, *both = navigating.platform_errors(data, name, seconds)
            cells = (cell for error, within in both for cell in (f"{error:.2f} m", f"{100 * within:.0f} %"))
            row(name, f"{seconds} s" if seconds else "none", *cells)


def inertial(data: Path) -> None:
    """KITTI's drift on the 100 Hz IMU alone, from the reference's first state."""
    table("KITTI sequence, IMU alone", "Drift")
    preset = read_layer(shared_file("config/kitti.yaml"))
    for name in ("kitti01", "kitti04", "kitti07", "kitti10"):
        rows = np.loadtxt(data / "platforms" / name / "reference.csv", delimiter=",", skiprows=1)
        start = {"velocity_m_s": rows[0, 4:7].tolist(), "rpy_deg": np.degrees(rows[0, 7:10]).tolist()}
        start |= {"latitude_deg": 49.0, "longitude_deg": 8.4, "height_m": 115.0}
        samples = open_recording(None, imu=data / "platforms" / name / "imu.csv").measurements()
        track = navigating.navigate(samples, load_settings(None, preset, {"start": start}), {"imu"}).fused
        turns = Rotation.from_euler("xyz", rows[:, 7:10]).as_quat()
        reference = Trajectory((rows[:, 0] * 1e9).astype(np.int64), rows[:, 1:4], turns)
        row(
            name, f"{score(compare(track.trajectory, reference))['kitti_drift']['translation_percent']:.2f} %"
        )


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
    parts = {part.__name__: part for part in (gnss, platforms, inertial, simulated, hour)}
    data = Path(os.environ.get("MSNAV_TEST_DATA", ""))
    warm_up()
    for name in sys.argv[1:] or parts:
        if name not in ("simulated", "hour") and not (data / "rtk_car").is_dir():
            print(f"\n{name} is left out: set MSNAV_TEST_DATA to the folder of recordings.")
        else:
            parts[name](data)


if __name__ == "__main__":
    main()
