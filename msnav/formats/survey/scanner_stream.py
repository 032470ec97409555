"""A scanner's exported file as one more sensor of a recording, for ``msnav convert``."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from msnav.core.measurements import Scan
from msnav.errors import InputError
from msnav.formats.recording import Recording
from msnav.formats.streams import Stream
from msnav.formats.survey.clocks import Clock
from msnav.formats.survey.scanner import Scanner, open_scanner
from msnav.geometry.timescales import SECOND

log = logging.getLogger("msnav.input")

MESSAGE_S = 0.02  # of points in one cloud: a few profiles, so that a player has fifty messages a second
POINT_TIMES = {
    "input": {"point_time_unit": "s", "point_time_origin": "stamp"}
}  # a short cloud cannot show it
_DISORDER_S = 1.0


def _scans(scanner: Scanner, clock: Clock, span: tuple[int, int]) -> Iterator[Scan]:
    latest, written, left_out = -np.inf, 0, 0
    for block in scanner.blocks():
        seconds = clock.seconds(block.seconds, block.zero)
        kept = np.flatnonzero((seconds >= 0) & (seconds <= (span[1] - span[0]) / SECOND))
        written, left_out = written + len(kept), left_out + len(seconds) - len(kept)
        if not len(kept):
            continue
        kept = kept[np.argsort(seconds[kept], kind="stable")]
        if seconds[kept[0]] < latest - _DISORDER_S:
            raise InputError(f"{scanner.path}: its points are not in order of time. Sort them by GPS time.")
        latest = seconds[kept[-1]]
        for part in np.split(kept, np.flatnonzero(np.diff(seconds[kept] // MESSAGE_S)) + 1):
            start = int(seconds[part[0]] * SECOND)
            times = (seconds[part] - start / SECOND).astype(np.float32)
            shades = None if block.intensities is None else block.intensities[part].astype(np.float32)
            yield Scan(span[0] + start, block.points[part].astype(np.float32), times, shades)
    if not written:
        raise InputError(
            f"{scanner.path}: read as {clock.name}, none of its points is within the IMU's times. "
            "Give the files of one survey, or set input.time_offset_s.lidar."
        )
    if left_out:
        log.warning(
            "%d points of %s lie outside the IMU's times, and are left out.", left_out, scanner.path.name
        )


def with_scanner(recording: Recording, path: Path, config: Path | None) -> Recording:
    if "lidar" in recording.sensors:
        raise InputError(
            f"{recording.name} has a LiDAR already. Leave it out of --sensors, or leave out --scanner."
        )
    scanner = open_scanner(path, config)
    scanner.require_mounting(recording.settings)
    clock = scanner.clock(recording.span, "unix")
    log.info("The times of %s are read as %s.", path.name, clock.name)
    stream = Stream(np.array(recording.span), partial(_scans, scanner, clock, recording.span))
    files, sensors = {**recording.files, "lidar": stream}, recording.sensors | {"lidar"}
    return replace(recording, files=files, sensors=sensors, inputs=(*recording.inputs, path))
