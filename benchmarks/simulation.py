"""How fast the simulator is, and how well python-ins integrates its error-free IMU back to the truth."""

import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyins
from scipy.interpolate import CubicSpline

from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
as_pyins = import_module("peer_ins").as_pyins


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def street(seconds: float, rate_hz: float) -> Simulation:
    # python-ins's gravity falls off linearly with height, so the two models agree only near height zero.
    imu, origin = {"preset": "perfect", "rate_hz": rate_hz}, {"height_m": -3.0}
    return Simulation(
        load_scenario("street", duration_s=seconds, imu=imu, origin=origin, lidar=None, stereo=None)
    )


def closure(rate_hz: float, substeps: int = 1) -> str:
    """python-ins takes the rates as linear between samples. Substeps on a spline lessen that error."""
    truth, imu = as_pyins(street(600, rate_hz))
    times = np.linspace(0.0, imu.index[-1], substeps * (len(imu) - 1) + 1)
    imu = pd.DataFrame(CubicSpline(imu.index, imu)(times), times, imu.columns)
    increments = pyins.strapdown.compute_increments_from_imu(imu, "rate")
    result = pyins.strapdown.Integrator(truth.iloc[0]).integrate(increments).iloc[::substeps]
    result.index = truth.index
    error = pyins.transform.compute_state_difference(result, truth).to_numpy()
    position, velocity = (1e3 * np.linalg.norm(error[:, i : i + 3], axis=1).max() for i in (0, 3))
    return f"{position:.1f} mm, {velocity:.2f} mm/s"


def scanning(scene: str, model: str) -> str:
    """Building the scene counts; loading the compiled code does not."""
    lidar = Simulation(load_scenario(scene, lidar={"model": model})).lidar
    assert lidar is not None
    next(lidar.scans())
    sweeps = 250 if model == "profiler" else 1
    seconds, counts = timed(lambda: [len(scan.labels) for scan in lidar.scans(sweeps, 8.0, 28.0)])
    if model == "profiler":
        return f"{sum(counts) / seconds / 1e6:.1f} million points a second"
    return f"{1e3 * seconds / len(counts):.0f} ms a scan"


def main() -> None:
    print("| Simulated | Result |\n|---|---|")
    print(f"| 10 minutes at 200 Hz through python-ins: largest error | {closure(200)} |")
    print(f"| At 100 Hz, with each step split in eight along a cubic spline | {closure(100, 8)} |")
    truth = as_pyins(street(3600, 200))[0]
    values = truth.to_numpy()
    peer = timed(
        lambda: pyins.sim.generate_imu(truth.index.to_numpy(), values[:, :3], values[:, 6:], values[:, 3:6])
    )[0]
    own = timed(lambda: street(3600, 200).imu.data())[0]
    print(f"| An hour of IMU at 200 Hz, as arrays | {own:.1f} s (python-ins: {peer:.1f} s) |")
    streamed = timed(lambda: sum(1 for _ in street(3600, 200).measurements()))[0]
    print(f"| The same with GNSS and odometer, as a stream | {streamed:.1f} s |")
    for scene, model in (
        ("street", "vlp16"),
        ("street", "hdl64e"),
        ("street", "profiler"),
        ("railway", "profiler"),
    ):
        print(f"| `{model}` in `{scene}`, with traffic | {scanning(scene, model)} |")


if __name__ == "__main__":
    main()
