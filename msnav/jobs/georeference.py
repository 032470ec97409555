"""From a scanner's file and a trajectory to a LAS file."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from msnav.errors import InputError
from msnav.formats.survey import crs as crs_tools
from msnav.formats.survey.clocks import ADJUSTED_GPS, Clock
from msnav.formats.survey.las import CloudWriter, gps_seconds
from msnav.formats.survey.scanner import open_scanner
from msnav.formats.survey.tracks import Track, read_track
from msnav.geometry.timescales import SECOND
from msnav.results.folder import result_file
from msnav.survey.georeference import Georeferencer

log = logging.getLogger("msnav.georeference")


def _las_start(track: Track, clock: Clock) -> tuple[float, bool]:
    """The trajectory's start as the cloud will count it, and whether that is more than a time of week."""
    if track.scale == "unknown":  # a TUM file's clock is kept, so that `align` takes the two together
        return track.span[0] / SECOND, track.span[0] > 604_800 * SECOND
    if clock.gps_start is None:
        return gps_seconds(track.span[0], dated=False), False
    return (clock.gps_start - ADJUSTED_GPS) / SECOND, True


def georeference_file(
    points: Path,
    trajectory: Path,
    out: Path,
    config: Path | None = None,
    crs_name: str | None = None,
    overwrite: bool = False,
    progress: Callable[[float], None] = lambda share: None,
) -> Counter[str]:
    """Write the cloud, and count the points that were placed and those that could not be."""
    crs = crs_tools.parse_crs(crs_name) if crs_name else None
    track, scanner = read_track(trajectory), open_scanner(points, config)
    if track.frame is None and crs is not None and crs.is_geographic:
        raise InputError(
            f"{trajectory} has no place on Earth, so --crs must be the Cartesian CRS that it is in."
        )
    metres = crs_tools.metres_per_unit(crs if track.frame is None else None)
    poses = replace(track.trajectory, positions=track.trajectory.positions * metres)
    georeferencer = Georeferencer(poses, scanner.require_mounting(scanner.settings))
    clock = scanner.clock(track.span, track.scale)
    start, dated = _las_start(track, clock)
    earliest, latest = np.inf, -np.inf
    target = result_file(out, (points, trajectory, config), overwrite)
    with target as staged, CloudWriter(staged, track.frame, crs, dated, scanner.header) as cloud:
        log.info("Point times are read as %s. CRS: %s.", clock.name, cloud.crs.name if cloud.crs else "none")
        for block in scanner.blocks():
            seconds = clock.seconds(block.seconds, block.zero)
            earliest, latest = (
                np.fmin.reduce(seconds, initial=earliest),
                np.fmax.reduce(seconds, initial=latest),
            )
            positions, placed = georeferencer.place(seconds, block.points)
            kept = slice(None) if placed.all() else placed
            extras = (
                None if column is None else column[kept] for column in (block.intensities, block.record)
            )
            cloud.write(positions[kept] / metres, start + seconds[kept], *extras)
            progress(block.share)
        if not cloud.count:
            raise InputError(
                f"No point of {points} lies within {trajectory}. Read as {clock.name}, the points are from "
                f"{earliest:.3f} to {latest:.3f} s after its start, and it lasts {track.seconds[-1]:.3f} s. "
                "Give the trajectory of this survey, or set input.time_offset_s.lidar."
            )
    return georeferencer.counts + scanner.drops.counts
