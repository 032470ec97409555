"""How often the LiDAR velocity's error stays within its protection level, and how tight that level is.

The simulated drives and walks have traffic, and start at a speed that is not given.

Usage: python benchmarks/integrity.py [--seed N]
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import numpy as np
from tables import print_table

from msnav.core.measurements import OdometryUpdate
from msnav.formats.config import load_settings
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.lidar.odometry import LidarOdometry
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

DRIVES = (  # scene, LiDAR, IMU, seconds
    ("street", "vlp16", "consumer", 60),
    ("street", "hdl64e", "rt3003", 15),
    ("highway", "vlp16", "consumer", 40),
    ("tunnel", "vlp16", "consumer", 50),
    ("railway", "vlp16", "rt3003", 40),
    ("field", "vlp16", "rt3003", 20),
    ("room", "vlp16", "consumer", 30),
    ("room", "rosette", "consumer", 30),
    ("corridor", "vlp16", "consumer", 40),
    ("corridor", "rosette", "consumer", 40),
    ("stairwell", "vlp16", "consumer", 40),
)
UNSEEN_LEVEL = 10.0  # m/s


def errors_and_levels(scene: str, model: str, imu: str, seconds: int, seed: int) -> Array:
    """(scans, 6): the size of the velocity's error and its level, on each axis. NaN for invalid updates."""
    overrides = {
        "lidar": {"model": model},
        "imu": {"preset": imu},
        "scene": {"seed": seed},
        "known_start": False,
    }
    overrides |= dict.fromkeys(("stereo", "gnss", "odometer"))
    simulation = Simulation(load_scenario(scene, duration_s=seconds, **overrides), seed)
    settings = load_settings(None, simulation.config)
    odometry = LidarOdometry(settings.lidar, settings.imu)
    updates = [update for m in simulation.measurements() for update in odometry.push(m)] + odometry.flush()
    stamps = np.array([update.stamp for update in updates])
    states = simulation.state_at(stamps)
    poses = [Pose(*pair) for pair in zip(states.rotations, states.positions, strict=True)]
    table = np.full((len(updates), 6), np.nan)
    for k, update in enumerate(updates):
        if update.valid:
            dt = (stamps[k] - stamps[k - 1]) / SECOND
            truth = OdometryUpdate.from_step("lidar", 0, poses[k - 1], poses[k], dt, None)
            table[k] = *np.abs(update.velocity - truth.velocity), *update.protection_level
    return table


def summary(table: Array) -> list[object]:
    """Containment counts every valid update. Tightness counts those in which every direction is seen."""
    valid = table[np.isfinite(table[:, 0])]
    seen = valid[valid[:, 3:].max(axis=1) < UNSEEN_LEVEL]
    figures = ["", ""]
    if len(seen):
        levels, rms = np.median(seen[:, 3:], axis=0), np.sqrt(np.mean(seen[:, :3] ** 2, axis=0))
        figures = [
            " / ".join(f"{level:.3f}" for level in levels),
            " / ".join(f"{x:.1f}" for x in levels / rms),
        ]
    return [
        len(table),
        f"{100 * (1 - len(seen) / len(table)):.0f}",
        f"{100 * np.mean(valid[:, :3] <= valid[:, 3:]):.2f}",
        f"{(valid[:, :3] / valid[:, 3:]).max():.2f}",
        *figures,
    ]


def rows(seed: int) -> Iterator[list[object]]:
    for scene, model, imu, seconds in DRIVES:
        yield [scene, model, imu, *summary(errors_and_levels(scene, model, imu, seconds, seed))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=11, help="of the scenery, the traffic and the noise")
    figures = [
        "Scans",
        "With a direction unseen, %",
        "Within level, %",
        "Worst error / level",
        "Median level x / y / z, m/s",
        "Median level / RMS error",
    ]
    print_table(["Scene (simulated)", "LiDAR", "IMU", *figures], rows(parser.parse_args().seed))


if __name__ == "__main__":
    main()
