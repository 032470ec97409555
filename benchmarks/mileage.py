"""Mileage and check points in a simulated tunnel, through `msnav mileage` on a bag.

    python benchmarks/mileage.py [--seed N] [--length 200] [--imu fog|consumer] [--keep DIR]

The seed decides the sleepers, the speeds, the slips, the targets and all sensor errors. The last line
is JSON. The bag takes 5 MB a metre in the temporary folder.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from msnav.fusion.navigator import warm_up
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.survey.georeference import Georeferencer

SPEED_M_S = 5.0
START_M = 660_000.97
CHECK_POINTS = 23
CONTROL_EVERY_M = 100.0
SURVEY_SIGMA_M = 0.002
FIRST_LINE_M = (
    0.03  # START_M is at the first scan line, which lies within this: a table that begins later errs
)
# A child's peak memory starts at its parent's, so the command gets a small parent of its own.
METER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=sys.stderr, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)"""
IMUS = {
    "fog": {  # a navigation-grade fibre-optic unit, several times worse than the built-in laser gyro
        "gyro_bias_deg_h": 0.02,
        "gyro_bias_stability_deg_h": 0.01,
        "gyro_noise_deg_rt_h": 0.005,
        "gyro_scale_ppm": 30,
        "accel_bias_ug": 100,
        "accel_bias_stability_ug": 20,
        "accel_noise_ug_rt_hz": 20,
        "accel_scale_ppm": 200,
    },
    "consumer": {"preset": "consumer"},
}


def tunnel(seed, length, imu):
    """A curved, graded tunnel. Nothing gives the start: its place and heading must come from control."""
    rng = np.random.default_rng(seed)
    along = np.linspace(0.0, length, round(length / 25.0) + 1)
    speeds = rng.uniform(0.7, 1.3, len(along))
    speeds *= SPEED_M_S * np.mean(1.0 / speeds[:-1])
    bend, heading = rng.uniform(0.0, 2.0 * np.pi, 2)
    plan = (along + 20j * (np.sin(along / 150.0 + bend) - np.sin(bend))) * np.exp(1j * heading)
    waypoints = [
        {"east_m": p.real, "north_m": p.imag, "up_m": 2.0 * np.sin(s / 200.0), "speed_m_s": v}
        for p, s, v in zip(plan.tolist(), along.tolist(), speeds.tolist(), strict=True)
    ]
    slips = [(at + rng.uniform(3.0, 10.0)) for at in np.arange(0.0, length / SPEED_M_S - 12.0, 13.0)]
    scenario = load_scenario(
        "railway",
        known_start=False,
        gnss=None,
        route={"waypoints": waypoints},
        scene={"seed": seed, "station_m": None, "tunnel_m": (-100.0, 1.1 * length + 100.0), "traffic": 0},
        imu={"rate_hz": 200, "mounting_error_deg": rng.uniform(-0.5, 0.5, 3).tolist(), **IMUS[imu]},
        odometer={
            "fixed_scale_percent": rng.choice((-1.0, 1.0)),
            "slips_s": [(at, at + rng.uniform(0.5, 2.0)) for at in slips],
            "slip_percent": rng.choice((-1.0, 1.0)) * rng.uniform(5.0, 40.0),
        },
    )
    return Simulation(scenario, seed)


def write_targets(path, simulation, distances, rng):
    """Targets on the walls, each picked as the nearest return, which is up to half a line's step away."""
    seconds = np.linspace(0.0, simulation.duration, 5000)
    driven = simulation.distance_at(simulation.start + (seconds * SECOND).astype(np.int64))
    rows = ["name,time,latitude,longitude,height"]
    for number, moment in enumerate(np.interp(distances, driven, seconds), 1):
        scan = next(simulation.lidar.scans(start_s=moment)).scan
        points = simulation.lidar.true_points(scan, simulation.frame)
        body = simulation.state_at(np.array([scan.stamp]))
        ray = rng.choice(np.flatnonzero(np.abs(points[:, 2] - body.positions[0, 2] - 1.0) < 0.7))
        beside = rng.uniform(-0.5, 0.5) * body.velocities[0] / simulation.lidar.device.rate_hz
        surveyed = points[ray] + beside + rng.normal(0.0, SURVEY_SIGMA_M, 3)
        latitude, longitude, height = simulation.frame.to_geodetic(surveyed)
        whole, fraction = divmod(scan.stamp + round(float(scan.times[ray]) * SECOND), SECOND)
        place = f"{np.degrees(latitude):.10f},{np.degrees(longitude):.10f},{height:.4f}"
        rows.append(f"{path.stem}{number},{whole}.{fraction:09d},{place}")
    path.write_text("\n".join(rows) + "\n")


def prepare(simulation, folder):
    simulation.write(folder)
    rng = np.random.default_rng((simulation.seed, 1))
    length = simulation.distance_at(simulation.truth.trajectory.stamps[-1:])[0]
    control = np.linspace(3.0, length - 3.0, max(round(length / CONTROL_EVERY_M), 1) + 1)
    write_targets(folder / "control.csv", simulation, control, rng)
    check = (np.arange(CHECK_POINTS) + rng.uniform(0.0, 1.0, CHECK_POINTS)) / CHECK_POINTS
    write_targets(folder / "check.csv", simulation, 4.0 + check * (length - 8.0), rng)


def run_command(folder):
    """Wall seconds, CPU seconds and peak megabytes of the whole command, cloud included."""
    command = [sys.executable, "-m", "msnav", "mileage", folder / "bag", "--out", folder / "result"]
    command += ["--overwrite", "--spacing", "0.6", "--start", "K660+0.97"]
    command += ["--control", folder / "control.csv", "--check", folder / "check.csv"]
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", METER, *command], stdout=subprocess.PIPE, check=True)
    cpu, kilobytes = map(float, done.stdout.split())
    return time.perf_counter() - began, cpu, kilobytes / 1024.0


def compile_kernels(simulation):
    """Fill Numba's cache, so that the command is not timed while it compiles."""
    warm_up()
    Georeferencer(simulation.truth.trajectory, Pose.identity()).place(np.zeros(1), np.zeros((1, 3)))


def measure(simulation, folder):
    compile_kernels(simulation)
    wall, cpu, megabytes = run_command(folder)
    figures = json.loads((folder / "result" / "mileage.json").read_text())
    table = np.loadtxt(folder / "result" / "mileage.csv", delimiter=",", skiprows=1, usecols=(0, 2, 3))
    driven = simulation.distance_at((table[:, 0] * SECOND).astype(np.int64))
    driven -= min(driven[0], FIRST_LINE_M)
    check = figures["check_points"]
    wheel = np.array([(w.stamp - simulation.start, w.speed) for w in simulation.odometer.measurements()])
    rolled = np.r_[0.0, np.cumsum(np.diff(wheel[:, 0]) / SECOND * (wheel[1:, 1] + wheel[:-1, 1]) / 2.0)]
    return {
        "seed": simulation.seed,
        "simulated": True,
        "length_m": driven[-1],
        "odometer_max_error_m": np.abs(
            np.interp(table[:, 0] * SECOND - simulation.start, wheel[:, 0], rolled) - driven
        ).max(),
        "mileage_max_error_m": np.abs(table[:, 1] - START_M - driven).max(),
        "doubts": len(figures["doubts"]),
        "check_points": sum(point["north_m"] is not None for point in check["points"]),
        "check_point_max_error_m": check["max_m"],
        "check_point_rms_m": np.linalg.norm(list(check["rms"].values())),
        "filter_check_point_max_error_m": check["filter"]["max_m"],
        "filter_check_point_rms_m": np.linalg.norm(list(check["filter"]["rms"].values())),
        "driven_s": simulation.duration,
        "wall_s": wall,
        "cpu_s": cpu,
        "peak_memory_mb": megabytes,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--length", type=float, default=200.0, help="metres")
    parser.add_argument("--imu", choices=IMUS, default="fog")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the bag, the targets and the result")
    arguments = parser.parse_args()
    simulation = tunnel(arguments.seed, arguments.length, arguments.imu)
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.keep or Path(scratch)) / f"{arguments.imu}_{arguments.length:g}_{arguments.seed}"
        if not (folder / "check.csv").exists():
            prepare(simulation, folder)
        found = measure(simulation, folder)
    mm = {key: f"{1000.0 * value:.0f}" for key, value in found.items()}
    print(f"| Simulated, {arguments.imu} IMU, seed {arguments.seed} | {arguments.length:g} m |\n|---|---|")
    print(f"| Largest mileage error of the odometer alone | {found['odometer_max_error_m']:.2f} m |")
    print(f"| Largest mileage error of any scan line | {mm['mileage_max_error_m']} mm |")
    for name, key in (("smoother", "check_point"), ("filter", "filter_check_point")):
        print(f"| Check points, {name}: largest, RMS | {mm[key + '_max_error_m']}, {mm[key + '_rms_m']} mm |")
    print(f"| Driven in | {found['driven_s']:.0f} s |")
    print(f"| Processed in: wall, CPU | {found['wall_s']:.0f}, {found['cpu_s']:.0f} s |")
    print(f"| Peak memory | {found['peak_memory_mb']:.0f} MB |")
    print(json.dumps({key: round(v, 4) if isinstance(v, float) else v for key, v in found.items()}))


if __name__ == "__main__":
    main()
