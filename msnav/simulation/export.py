"""A simulated drive as files."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from msnav.errors import InputError
from msnav.formats.bag_writer import BagWriter
from msnav.formats.config import dump_layer, load_settings
from msnav.formats.tum import write_trajectory
from msnav.geometry.timescales import SECOND
from msnav.measurements import Scan

if TYPE_CHECKING:
    from msnav.simulation.drive import Simulation

_BYTES_A_RAY = 12  # about what a cloud takes in a bag, allowing for the rays that give no return
_BYTES_A_MESSAGE = 350


def write_drive(simulation: Simulation, folder: Path, progress: Callable[[float], None] | None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    _check_room(simulation, folder)
    config, shown = simulation.config, simulation.start
    with BagWriter(folder / "bag", load_settings(None, config), config) as bag:
        for measurement in simulation.measurements():
            bag.write(measurement)
            if progress and (isinstance(measurement, Scan) or measurement.stamp > shown + SECOND):
                shown = measurement.stamp
                progress((shown - simulation.start) / SECOND / simulation.duration)
        bag.write_reference(simulation.truth)
    write_trajectory(folder / "truth.tum", simulation.truth.trajectory)
    (folder / "config.yaml").write_text(dump_layer(config), encoding="utf-8")


def _check_room(simulation: Simulation, folder: Path) -> None:
    rate = _BYTES_A_MESSAGE * simulation.scenario.imu.rate_hz
    if simulation.lidar:
        device = simulation.lidar.device
        rate += _BYTES_A_RAY * len(device.elevations_deg) * device.firings * device.rate_hz
    needed, free = rate * simulation.duration, shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(
            f"The bag would take about {needed / 1e9:.1f} GB, and its disk has {free / 1e9:.1f} GB free. "
            "Lower duration_s, set `lidar: null`, or write to another disk."
        )
