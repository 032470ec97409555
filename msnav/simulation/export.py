"""A simulated drive as files."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

from msnav.core.estimates import Reference
from msnav.core.layers import Layer
from msnav.core.measurements import Measurement, Scan
from msnav.errors import InputError
from msnav.formats.bags.writer import BagWriter
from msnav.formats.config import dump_layer, load_settings
from msnav.formats.text.tum import write_trajectory
from msnav.geometry.timescales import SECOND

_BYTES_A_RAY = 12  # about what a cloud takes in a bag, allowing for the rays that give no return
_BYTES_A_MESSAGE = 350


def write_drive(
    folder: Path,
    measurements: Iterable[Measurement],
    truth: Reference,
    config: Layer,
    progress: Callable[[float], None] | None,
) -> None:
    first, last = truth.trajectory.stamps[[0, -1]].tolist()
    shown = first
    with BagWriter(folder / "bag", load_settings(None, config), config) as bag:
        for measurement in measurements:
            bag.write(measurement)
            if progress and (isinstance(measurement, Scan) or measurement.stamp > shown + SECOND):
                shown = measurement.stamp
                progress((shown - first) / (last - first))
        bag.write_reference(truth)
    write_trajectory(folder / "truth.tum", truth.trajectory)
    (folder / "config.yaml").write_text(dump_layer(config), encoding="utf-8")


def check_room(folder: Path, samples: float, rays: float) -> None:
    """Refuse a drive with more IMU samples and LiDAR rays than the disk can take."""
    needed, free = _BYTES_A_MESSAGE * samples + _BYTES_A_RAY * rays, shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(
            f"The bag would take about {needed / 1e9:.1f} GB, and its disk has {free / 1e9:.1f} GB free. "
            "Lower duration_s, set `lidar: null`, or write to another disk."
        )
