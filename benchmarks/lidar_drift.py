"""Drift of the LiDAR front end beside kiss-icp and rko-lio, on simulated drives with traffic.

Every drive starts at rest, as the peers need. Drift is KITTI's: the mean error over stretches of 100-800 m.
Point-to-point ICP locks onto the rings that a scanner draws on smooth ground. So the ground has a texture,
and each peer also runs with the ground cropped; its better result is shown.
By default it drives 250 m of two scenes with a VLP-16. The table in the docs takes about 2 minutes:

    python benchmarks/lidar_drift.py --length 300 --scenes railway street highway
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from lidar_peers import KissIcp, Method, Msnav, RkoLio, feed
from tables import print_table

from msnav.core.measurements import Scan
from msnav.evaluation.metrics import compare, score
from msnav.formats.config import load_settings
from msnav.geometry.timescales import SECOND
from msnav.simulation.builtin import SCENARIOS
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

METHODS = {method.name: method for method in (Msnav, KissIcp, RkoLio)}
TEXTURE = 0.05  # m RMS
CROP = 0.4  # m above the road


def simulate(scene: str, model: str, length: float, seed: int) -> Simulation:
    first, *others = SCENARIOS[scene]["route"]["waypoints"]
    overrides = {"route": {"waypoints": [first | {"stop_s": 1.0}, *others]}, "lidar": {"model": model}}
    overrides |= {"stereo": None, "gnss": None, "odometer": None, "scene": {"ground_texture_m": TEXTURE}}
    long = Simulation(load_scenario(scene, duration_s=30.0 + length / 5.0, **overrides), seed)
    seconds = np.arange(int(long.duration))
    duration = seconds[np.searchsorted(long.distance_at(long.start + seconds * SECOND), length)]
    return Simulation(load_scenario(scene, duration_s=float(duration), **overrides), seed)


def drift(method: Method, simulation: Simulation) -> tuple[float, float]:
    figures = score(compare(method.trajectory, simulation.truth.trajectory))["kitti_drift"]
    return figures["translation_percent"], figures["rotation_deg_per_100m"]


def cropped(measurements: list[object]) -> list[object]:
    """Without the points near the road's level, which the lowest of the first scan's near points give."""
    first = next(m for m in measurements if isinstance(m, Scan)).points
    road = np.percentile(first[np.linalg.norm(first, axis=1) < 15.0, 2], 5)

    def crop(scan: Scan) -> Scan:
        above = scan.points[:, 2] > road + CROP
        return replace(scan, points=scan.points[above], times=scan.times[above])

    scans = (crop(m) if isinstance(m, Scan) else m for m in measurements)
    return [m for m in scans if not isinstance(m, Scan) or len(m.points) > 10]


def rows(arguments: argparse.Namespace) -> Iterator[list[str]]:
    for model in arguments.models:
        for scene in arguments.scenes:
            simulation = simulate(scene, model, arguments.length, arguments.seed)
            settings, measurements = load_settings(None, simulation.config), list(simulation.measurements())
            both, row = (measurements, cropped(measurements)), [scene, model]
            for kind in map(METHODS.get, arguments.methods):
                results = []
                for given in both[: 1 if kind is Msnav else 2]:
                    method = (
                        Msnav(settings.lidar, 1, settings.imu) if kind is Msnav else kind(settings.lidar, 1)
                    )
                    feed([method], given)
                    results.append((*drift(method, simulation), ", cropped" * (given is not measurements)))
                row.append("{:.2f} / {:.3f}{}".format(*min(results)))
            yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--length", type=float, default=250.0, help="metres a drive")
    parser.add_argument("--scenes", nargs="+", default=["street", "highway"])
    parser.add_argument("--models", nargs="+", default=["vlp16"])
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    parser.add_argument("--seed", type=int, default=7)
    arguments = parser.parse_args()
    print(f"Simulated, {arguments.length:.0f} m a drive. Drift in % / degrees per 100 m.")
    print_table(["Scene", "Sensor", *arguments.methods], rows(arguments))


if __name__ == "__main__":
    main()
