"""How often the LiDAR velocity's error stays within its protection level, on simulated drives with traffic.

The drives start as their scenarios do: the highway and the tunnel at full speed, which is not given.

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
    ("street", "vlp16", "consumer", 120),
    ("highway", "vlp16", "consumer", 75),
    ("tunnel", "vlp16", "consumer", 50),
    ("field", "vlp16", "rt3003", 60),
    ("railway", "vlp16", "rt3003", 80),
    ("street", "hdl64e", "rt3003", 30),
    ("highway", "hdl64e", "rt3003", 25),
    ("tunnel", "hdl64e", "rt3003", 25),
    ("field", "hdl64e", "consumer", 20),
    ("railway", "hdl64e", "consumer", 25),
)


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
    valid = table[np.isfinite(table[:, 0])]
    errors, levels = valid[:, :3], valid[:, 3:]
    return [
        len(table),
        f"{100 * len(valid) / len(table):.1f}",
        " / ".join(f"{100 * share:.2f}" for share in np.mean(errors <= levels, axis=0)),
        f"{(errors / levels).max():.2f}",
        " / ".join(f"{level:.2f}" for level in np.median(levels, axis=0)),
    ]


def rows(seed: int) -> Iterator[list[object]]:
    tables = []
    for scene, model, imu, seconds in DRIVES:
        tables.append(errors_and_levels(scene, model, imu, seconds, seed))
        yield [scene, model, imu, *summary(tables[-1])]
    yield ["all", "", "", *summary(np.vstack(tables))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=11, help="of the scenery, the traffic and the noise")
    figures = [
        "Scans",
        "Valid, %",
        "Within level x / y / z, %",
        "Worst error / level",
        "Median level x / y / z, m/s",
    ]
    print_table(["Scene (simulated)", "LiDAR", "IMU", *figures], rows(parser.parse_args().seed))


if __name__ == "__main__":
    main()
