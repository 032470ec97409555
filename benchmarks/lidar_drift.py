"""Drift of the LiDAR front end beside kiss-icp and rko-lio, on simulated drives with traffic.

Every drive starts at rest, as the peers need. Drift is KITTI's: the mean error over stretches of 100-800 m.
By default it drives 250 m of two scenes with a VLP-16. The table in the docs takes about 15 minutes:

    python benchmarks/lidar_drift.py --length 1050 --scenes street highway tunnel railway field
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import numpy as np
from lidar_peers import KissIcp, Method, Msnav, RkoLio, feed
from tables import print_table

from msnav.evaluation.metrics import compare, score
from msnav.formats.config import load_settings
from msnav.geometry.timescales import SECOND
from msnav.simulation.builtin import SCENARIOS
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

METHODS = {method.name: method for method in (Msnav, KissIcp, RkoLio)}


def simulate(scene: str, model: str, length: float, seed: int) -> Simulation:
    first, *others = SCENARIOS[scene]["route"]["waypoints"]
    overrides = {"route": {"waypoints": [first | {"stop_s": 1.0}, *others]}, "lidar": {"model": model}}
    overrides |= {"stereo": None, "gnss": None, "odometer": None}
    long = Simulation(load_scenario(scene, duration_s=30.0 + length / 5.0, **overrides), seed)
    seconds = np.arange(int(long.duration))
    duration = seconds[np.searchsorted(long.distance_at(long.start + seconds * SECOND), length)]
    return Simulation(load_scenario(scene, duration_s=float(duration), **overrides), seed)


def drift(method: Method, simulation: Simulation) -> str:
    figures = score(compare(method.trajectory, simulation.truth.trajectory))["kitti_drift"]
    return f"{figures['translation_percent']:.2f} / {figures['rotation_deg_per_100m']:.3f}"


def rows(arguments: argparse.Namespace) -> Iterator[list[str]]:
    for model in arguments.models:
        for scene in arguments.scenes:
            simulation = simulate(scene, model, arguments.length, arguments.seed)
            settings = load_settings(None, simulation.config).lidar
            methods = [METHODS[name](settings, threads=1) for name in arguments.methods]
            feed(methods, simulation.measurements())
            yield [scene, model, *(drift(method, simulation) for method in methods)]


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
