"""The clouds and trajectories of a job, brought into one metric frame and checked against each other."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS

from msnav.errors import InputError
from msnav.formats.survey import crs as crs_tools
from msnav.formats.survey import las, sbet
from msnav.formats.survey.clocks import Clock, match_clock
from msnav.formats.survey.tracks import Track, read_track
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.survey.align.trajectory import RunPath

log = logging.getLogger("msnav.align")

_SAMPLES, _SAMPLE_POINTS = 8, 2000  # places in a file that are looked at before the work starts
_LONGEST_RANGE_M = 10_000.0  # of an airborne scanner
_FARTHEST_TRUTH_M = 1000.0  # from the trajectory; one that lies farther is in other coordinates
_FAR_AHEAD_M = 100.0  # points that lie mostly this far along the track from the vehicle have a wrong time


@dataclass(frozen=True, eq=False)
class Space:
    """Where the work is done, in metres: east-north-up in ``frame``, or else the grid less ``origin``."""

    crs: CRS | None
    metres: Array
    origin: Array
    frame: LocalFrame | None

    def __reduce__(self) -> tuple[Any, ...]:
        return Space, (self.crs, self.metres, self.origin, self.frame)  # each worker finds its own operation

    @cached_property
    def _projection(self) -> crs_tools.Projection | None:
        return crs_tools.Projection(self.frame, self.crs) if self.frame and self.crs else None

    def from_file(self, coordinates: Array, metres: Array | None = None) -> Array:
        metres = self.metres if metres is None else metres
        if self._projection:
            return self._projection.to_local(coordinates * (metres / self._projection.metres))
        return coordinates * metres - self.origin

    def to_file(self, positions: Array, metres: Array | None = None) -> Array:
        metres = self.metres if metres is None else metres
        if self._projection:
            return self._projection.to_crs(positions) * (self._projection.metres / metres)
        return (positions + self.origin) / metres

    def poses(self, track: Track) -> Trajectory:
        """A TUM file is in the cloud's CRS. So are the axes of its attitudes."""
        if track.frame and self.frame:
            here_from_track = self.frame.ecef_from_local.inverse() @ track.frame.ecef_from_local
            return track.trajectory.transformed(here_from_track)
        turned = track.trajectory.transformed(self._file_axes.inverse())
        return replace(turned, positions=self.from_file(track.trajectory.positions))

    def for_file(self, poses: Trajectory, track: Track) -> Trajectory:
        """The inverse of ``poses``."""
        if track.frame and self.frame:
            return poses.transformed(track.frame.ecef_from_local.inverse() @ self.frame.ecef_from_local)
        return replace(poses.transformed(self._file_axes), positions=self.to_file(poses.positions))

    @property
    def _file_axes(self) -> Pose:
        """The turn from these axes to the CRS's: the grid's convergence, or that to ECEF."""
        if self.frame is None:
            return Pose.identity()
        corner, *ends = self.to_file(np.r_[np.zeros((1, 3)), np.eye(3)]) * self.metres
        left, _, right = np.linalg.svd((ends - corner).T)
        return Pose(left @ right, np.zeros(3))


@dataclass(frozen=True, eq=False)
class SurveyCloud:
    file: las.LasFile
    space: Space
    clock: Clock | None  # None for a reference, whose times are never needed
    duration_s: float = 0.0  # of its trajectory

    def rows(self, record: las.Record) -> Array:
        """x, y, z, seconds since the trajectory's start, and a weight of one."""
        rows = np.ones((len(record), 5))
        rows[:, :3] = self.space.from_file(las.coordinates(record), self.file.metres)
        rows[:, 3] = self.clock.seconds(record.array["gps_time"]) if self.clock else 0.0
        return rows


@dataclass(frozen=True, eq=False)
class SurveyRun(RunPath):
    """A cloud that is to be corrected, with the trajectory that it was made from."""

    cloud: SurveyCloud
    track: Track
    truth: tuple[Array, Trajectory] | None = None  # seconds, and poses; only the report may see it


def common_space(files: list[las.LasFile], tracks: list[Track]) -> Space:
    named = [file for file in files if file.crs]
    for file in named[1:]:
        _check_same_crs(named[0], file)
    if named and len(named) < len(files):
        bare = next(file for file in files if not file.crs)
        log.warning("%s has no CRS. It is taken to be in that of %s.", bare.path.name, named[0].path.name)
        for file in files:
            file.metres = file.metres if file.crs else named[0].metres
    crs, near = named[0].crs if named else None, las.coordinates(files[0].read(0, 1))[0]
    for track in tracks:
        if crs is None and track.frame and not track.path.is_dir():
            raise InputError(
                f"{files[0].path} has no CRS, so it cannot be placed against {track.path}. "
                "Add the CRS to the cloud, or give a TUM trajectory in the cloud's coordinates."
            )
        if crs is not None and crs.is_geographic and not track.frame:
            raise InputError(
                f"{track.path}: TUM poses cannot be in degrees. Give an SBET, or project the cloud."
            )
    on_earth = crs is not None and (not crs.is_projected or any(track.frame for track in tracks))
    frame = crs_tools.frame_at(crs, near) if crs is not None and on_earth else None
    return Space(crs, files[0].metres, np.round(near * files[0].metres), frame)


def _check_same_crs(one: las.LasFile, other: las.LasFile) -> None:
    assert one.crs is not None and other.crs is not None

    def same(a: CRS, b: CRS) -> bool:
        return a.equals(b, ignore_axis_order=True) or a.to_epsg() == (b.to_epsg() or -1)

    if same(one.crs, other.crs):
        return
    if one.crs.is_compound == other.crs.is_compound or not same(one.crs.to_2d(), other.crs.to_2d()):
        raise InputError(
            f"The clouds differ in CRS: {one.path} is in {one.crs.name}, and {other.path} in "
            f"{other.crs.name}. Reproject one of them, or georeference both with the same --crs."
        )
    log.warning("Only one of the clouds names a vertical datum. Their heights are taken to be alike.")


def _sample(file: las.LasFile) -> list[las.Record]:
    firsts = np.unique(np.linspace(0, max(file.count - _SAMPLE_POINTS, 0), _SAMPLES).astype(int))
    return [file.read(int(first), _SAMPLE_POINTS) for first in firsts]


def open_run(
    file: las.LasFile, track: Track, space: Space, accuracy: Path | None, truth: Path | None
) -> SurveyRun:
    file.require_times()
    sample = _sample(file)
    times = np.concatenate([record.array["gps_time"] for record in sample])
    times = np.sort(times[np.abs(times) < 2**32])
    if not len(times) or times[0] == times[-1]:
        raise InputError(f"{file.path} has no point times: they are all alike. Export it with GPS time.")
    clock = Clock("the trajectory's own time", track.span[0])
    if track.scale != "unknown":
        clock = match_clock(round(times[len(times) // 2] * SECOND), "unknown", track.span, track.scale)
        log.info("The times of %s are read as %s.", file.path.name, clock.name)
    run = SurveyRun(
        track.seconds,
        space.poses(track),
        0.0,
        None,
        SurveyCloud(file, space, clock, track.seconds[-1]),
        track,
    )
    range_m = _checked_range(run, np.concatenate([run.cloud.rows(record) for record in sample]), times)
    sigmas = None if track.sigmas is None else (track.seconds, track.sigmas)
    known = _truth(truth, run) if truth else None
    return replace(
        run, range_m=range_m, sigmas=_accuracy(accuracy, track) if accuracy else sigmas, truth=known
    )


def _checked_range(run: SurveyRun, rows: Array, times: Array) -> float:
    """Catch a trajectory on another clock or in other coordinates before the long work starts."""
    cloud, track, duration = run.cloud.file.path, run.track.path, run.seconds[-1]
    slack = 0.05 * duration + float(np.median(np.diff(run.seconds)))
    rows = rows[np.isfinite(rows).all(axis=1)]
    if np.mean((rows[:, 3] < -slack) | (rows[:, 3] > duration + slack)) > 0.1:
        assert run.cloud.clock
        start = run.cloud.clock.start / SECOND
        raise InputError(
            f"The time bases differ: the points of {cloud} are from {times[0]:.3f} to {times[-1]:.3f} s, but "
            f"{track} covers {start:.3f} to {start + duration:.3f} s. Give the whole trajectory that this "
            "cloud was made from; a TUM file must have the cloud's times."
        )
    rows = rows[np.argsort(rows[:, 3])]
    rays = rows[:, :3] - run.places_at(rows[:, 3])
    ranges, ahead = np.linalg.norm(rays, axis=1), np.abs((rays * run.directions_at(rows[:, 3])).sum(axis=1))
    if not np.median(ranges) < _LONGEST_RANGE_M:
        raise InputError(
            f"{track} passes {np.median(ranges) / 1000:.0f} km from the points of {cloud}. "
            "Give this cloud's trajectory; a TUM file must be in the cloud's CRS."
        )
    if np.median(ahead) > max(_FAR_AHEAD_M, 0.9 * np.median(ranges)):
        raise InputError(
            f"At their own times, the points of {cloud} lie {np.median(ahead):.0f} m along the track from "
            f"{track}. The time bases differ, perhaps as GPS time does from UTC. Put both on one clock."
        )
    return float(np.median(ranges))


def _since_start(stamps: Array, other: Track | None, track: Track, path: Path) -> Array:
    """The times of another file of the same run, as seconds since the trajectory's start."""
    middle = int(stamps[len(stamps) // 2])
    clock = match_clock(middle, other.scale if other else "unknown", track.span, track.scale)
    seconds = (stamps - clock.start) / SECOND
    if seconds[-1] < 0 or seconds[0] > track.seconds[-1]:
        raise InputError(f"{path} shares no time with {track.path}. Give the files of each run in one order.")
    return seconds


def _accuracy(path: Path, track: Track) -> tuple[Array, Array]:
    stated = sbet.read_accuracy(path)
    stamps = np.round(stated.week_seconds * SECOND).astype(np.int64)
    return _since_start(stamps, None, track, path), np.c_[stated.position, stated.rpy]


def _truth(path: Path, run: SurveyRun) -> tuple[Array, Trajectory]:
    truth, space = read_track(path), run.cloud.space
    if truth.frame and not space.frame and not run.track.frame:
        raise InputError(f"{path}: give the truth as {run.track.path} is given, as TUM in the cloud's CRS.")
    seconds = _since_start(truth.trajectory.stamps, truth, run.track, path)
    readings = [truth]
    if not truth.frame and run.track.path.is_dir():  # a result's own TUM files are in its `map`
        readings.append(replace(truth, frame=run.track.frame))
    shared = np.clip(seconds, 0.0, run.seconds[-1]) == seconds
    for reading in reversed(readings):
        poses = space.poses(reading)
        apart = np.linalg.norm(poses.positions - run.places_at(seconds), axis=1)[shared]
        if not len(apart) or np.median(apart) < _FARTHEST_TRUTH_M:
            return seconds, poses
    raise InputError(
        f"{path} lies {np.median(apart):,.0f} m from {run.track.path}. Give this run's truth; a TUM file "
        "must be in the cloud's CRS, or in the map frame of the result folder given as --trajectory."
    )
