"""Open what ``msnav adjust`` is given: the recording, its scanner, and a control cloud."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from msnav.core.measurements import Scan
from msnav.errors import InputError
from msnav.formats.kitti import drive as kitti
from msnav.formats.recording import Recording, open_recording
from msnav.formats.topics import parse_sensors
from msnav.geometry.timescales import SECOND
from msnav.settings import Settings, updated
from msnav.survey.adjust.store import Points

SENSORS = ("imu", "gnss", "lidar")


@dataclass(frozen=True)
class Request:
    input: Path | None = None
    config: Path | None = None
    sensors: str | None = None
    imu: Path | None = None
    gnss: Path | None = None
    control: Path | None = None
    crs: str | None = None
    scheduler: str | None = None


@dataclass(frozen=True, eq=False)
class Inputs:
    recording: Recording  # of the IMU and GNSS alone; its settings also place the scanner
    points: Callable[[int], Iterator[Points]] | None  # reads them anew, with times since a stamp


def open_inputs(request: Request) -> Inputs:
    asked = parse_sensors(request.sensors, "--sensors") if request.sensors else frozenset()
    if others := sorted(asked - {*SENSORS}):
        raise InputError(f"--sensors: adjust cannot use {others[0]}. Choose from {','.join(SENSORS)}.")
    if asked and "gnss" not in asked:
        raise InputError("--sensors: adjust needs gnss. Without it, use `msnav run --smooth`.")
    try:
        recording = open_recording(request.input, request.config, "imu,gnss", request.imu, request.gnss)
    except InputError as error:
        error.args = (str(error).replace("Leave it out of --sensors", "Give a GNSS file with --gnss"),)
        raise
    inputs = Inputs(recording, None)
    if "lidar" in asked or (not asked and _has_scanner(recording)):
        inputs = _with_scanner(recording, request)
    if request.control and not inputs.points:
        raise InputError(
            f"--control {request.control} is of no use without a scanner's points. Leave it out."
        )
    return inputs


def _has_scanner(recording: Recording) -> bool:
    source: Any = recording.source
    if not hasattr(source, "bag"):
        return source.lacks("lidar") is None
    from msnav.formats.messages.profiles import LASER_SCAN

    switched_off = recording.settings.input.topics.points == ""
    return not switched_off and bool(source.candidates("points") or LASER_SCAN in source.bag.types.values())


def _with_scanner(recording: Recording, request: Request) -> Inputs:
    if request.input is None:
        raise InputError("--sensors names lidar, but there is no INPUT. Give a bag or a KITTI drive.")
    settings, points = (_drive_points if kitti.is_drive(request.input) else _bag_points)(
        request.input, request
    )
    mount = settings.lidar.body_from_lidar
    if mount is None:
        raise InputError(
            f"{request.input}: nothing says where the scanner is against the IMU. Set lidar.body_from_lidar, "
            "to a degree or two, in a config file."
        )
    layer = {"lidar": {"body_from_lidar": mount.model_dump()}}
    return Inputs(replace(recording, settings=updated(recording.settings, layer)), points)


def _bag_points(path: Path, request: Request) -> tuple[Settings, Callable[[int], Iterator[Points]]]:
    from msnav.formats.survey.scanner import BagScanner

    scanner = BagScanner(path, request.config)

    def points(zero: int) -> Iterator[Points]:
        for block in scanner.blocks():
            yield Points(block.seconds + (block.zero - zero) / SECOND, block.points, block.intensities)

    return scanner.settings, points


def _drive_points(path: Path, request: Request) -> tuple[Settings, Callable[[int], Iterator[Points]]]:
    drive = open_recording(path, request.config, "lidar")

    def points(zero: int) -> Iterator[Points]:
        for scan in drive.measurements():
            if isinstance(scan, Scan):
                times = np.zeros(len(scan.points)) if scan.times is None else scan.times.astype(float)
                yield Points(times + (scan.stamp - zero) / SECOND, scan.points, scan.intensities)

    return drive.settings, points
