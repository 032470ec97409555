"""Surveyed targets that the scanner has seen: as control for the filter, or as a check on the result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msnav.core.estimates import History
from msnav.errors import InputError
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.ins.settings import StartState

_SAME_RAY_S = 2e-5
_SHORTEST_BASE_M = 20.0  # between the two targets that give a heading


@dataclass(eq=False)
class Target:
    name: str
    stamp: int
    geodetic: tuple[float, float, float]
    sigma: float
    in_scanner: Array | None  # None until the return with this stamp has been found


class ReturnFinder:
    """Gives each target that has only a time the scanner's return of that time, as the points stream by."""

    def __init__(self, targets: Sequence[Target]) -> None:
        self._misses = {target: _SAME_RAY_S for target in targets if target.in_scanner is None}

    def push(self, zero: int, seconds: Array, points: Array) -> None:
        first, last = (seconds.min(), seconds.max()) if self._misses else (0.0, 0.0)
        for target, miss in self._misses.items():
            time = (target.stamp - zero) / SECOND
            if first - miss <= time <= last + miss:
                misses = np.abs(seconds - time)
                nearest = np.flatnonzero(misses == misses.min())
                point = points[nearest[0]].astype(float)
                if len(nearest) == 1 and misses[nearest[0]] < miss and 0.0 < np.abs(point).sum() < np.inf:
                    self._misses[target], target.in_scanner = misses[nearest[0]], point

    def check(self) -> None:
        if lost := [target.name for target in self._misses if target.in_scanner is None]:
            raise InputError(
                f"No single return of the scanner has the time of {', '.join(lost)}. Copy the time from "
                "points.laz with all its digits, or add the columns scanner_x, scanner_y and scanner_z."
            )


def in_body(targets: Sequence[Target], body_from_scanner: Pose) -> Array:
    return body_from_scanner.apply(np.array([target.in_scanner for target in targets]).reshape(-1, 3))


def scanned(targets: Sequence[Target], track: Trajectory, body_from_scanner: Pose) -> Array:
    """Where a trajectory puts the targets; NaN for those that were seen outside it."""
    stamps = np.array([target.stamp for target in targets], np.int64)
    poses = track.at(np.clip(stamps, track.stamps[0], track.stamps[-1]))
    places = poses.positions + poses.rotations.apply(in_body(targets, body_from_scanner))
    return np.where(track.covers(stamps)[:, None], places, np.nan)


def differences(
    targets: Sequence[Target], track: Trajectory, frame: LocalFrame, body_from_scanner: Pose
) -> Array:
    """(n, 3) scanned minus surveyed: north, east and height at each target."""
    latitude, longitude, height = np.array([target.geodetic for target in targets]).T
    misses = scanned(targets, track, body_from_scanner) - frame.from_geodetic(latitude, longitude, height)
    return np.einsum("nji,nj->ni", frame.from_level(latitude, longitude), misses)[:, [1, 0, 2]]


def start_from(control: Sequence[Target], history: History, body_from_scanner: Pose) -> StartState:
    """Put on Earth a run that knew neither its place nor north, by its first two targets that lie apart."""
    track, frame = history.trajectory, LocalFrame(*control[0].geodetic)
    seen = scanned(control, track, body_from_scanner)
    surveyed = frame.from_geodetic(*np.array([target.geodetic for target in control]).T)
    first = int(np.argmax(np.isfinite(seen[:, 0])))
    far = np.flatnonzero(np.linalg.norm(seen - seen[first], axis=1) >= _SHORTEST_BASE_M)
    if not len(far):
        raise InputError(
            f"Nothing gives the heading. Give two control points at least {_SHORTEST_BASE_M:g} m apart, "
            "or set `start` in a config file."
        )
    found, true = (complex(*(places[far[0]] - places[first])[:2]) for places in (seen, surveyed))
    turn = rotations.from_rpy(0.0, 0.0, float(np.angle(true / found)))
    latitude, longitude, height = frame.to_geodetic(
        surveyed[first] + turn @ (track.positions[0] - seen[first])
    )
    return StartState(
        latitude_deg=math.degrees(latitude),
        longitude_deg=math.degrees(longitude),
        height_m=float(height),
        rpy_deg=np.degrees(rotations.to_rpy(turn @ track.pose(0).rotation)).tolist(),
        velocity_m_s=(turn @ history.velocities[0]).tolist(),
        time_s=int(track.stamps[0]) / SECOND,
    )
