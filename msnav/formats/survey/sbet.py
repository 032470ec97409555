"""Applanix SBET trajectories and their accuracy (smrmsg) files.

Both are bare little-endian doubles. On disk the body is forward-right-down, the heading runs clockwise, and
velocities are in the wander frame: north, west and up, turned by the wander angle. In memory all is
in msnav's conventions.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.errors import InputError
from msnav.formats.output import atomic_file
from msnav.geometry import wgs84
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND, WEEK, gps_from_utc, utc_from_gps
from msnav.geometry.trajectory import Trajectory

log = logging.getLogger("msnav.sbet")

SBET_FIELDS = 17
ACCURACY_FIELDS = 10
WEEK_SECONDS = WEEK // SECOND
ARC_MINUTE = np.radians(1.0 / 60.0)
FLIP = np.array([1.0, -1.0, -1.0])  # between forward-left-up and forward-right-down
SWAP = [1, 0, 2]  # between east-north and north-east
# Velocities may be this far from differenced positions: a floor, plus a share of the speed.
VELOCITY_FLOOR = 0.1  # m/s
VELOCITY_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Sbet:
    week_seconds: Array  # (n,) GPS time; it counts on past the end of the first week
    geodetic: Array  # (n, 3) latitude, longitude, ellipsoidal height
    velocities: Array  # (n, 3) east, north and up at each place
    rpy: Array  # (n, 3) of the forward-left-up body against east-north-up at each place
    accelerations: Array  # (n, 3) in body axes, without gravity
    angular_rates: Array  # (n, 3) in body axes

    def trajectory(self, frame: wgs84.LocalFrame, week: int) -> Trajectory:
        """The poses in a local frame. The file does not hold its GPS week."""
        latitude, longitude, height = self.geodetic.T
        gps = week * WEEK + np.round(self.week_seconds * SECOND).astype(np.int64)
        stamps = gps + (utc_from_gps(int(gps[0])) - int(gps[0]))
        attitudes = frame.from_level(latitude, longitude) @ Rotation.from_euler("xyz", self.rpy).as_matrix()
        return Trajectory.from_matrices(stamps, frame.from_geodetic(latitude, longitude, height), attitudes)


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Standard deviations, each (n, 3)."""

    week_seconds: Array
    position: Array  # east, north, up
    velocity: Array
    rpy: Array


def week_and_seconds(stamps: Array) -> tuple[int, Array]:
    """The GPS week of the first stamp, and the seconds of every stamp since that week began."""
    week, start = divmod(gps_from_utc(int(stamps[0])), WEEK)
    return week, (stamps - stamps[0] + start) / SECOND


def write_sbet(path: Path, sbet: Sbet) -> None:
    east, north, up = sbet.velocities.T
    roll, pitch, yaw = sbet.rpy.T
    heading, wander = (0.5 * np.pi - yaw) % (2.0 * np.pi), np.zeros_like(yaw)
    columns = [sbet.week_seconds, sbet.geodetic, north, -east, up, roll, -pitch, heading, wander]
    _write(path, [*columns, sbet.accelerations * FLIP, sbet.angular_rates * FLIP])


def write_accuracy(path: Path, accuracy: Accuracy) -> None:
    sigmas = [accuracy.position[:, SWAP], accuracy.velocity[:, SWAP], accuracy.rpy / ARC_MINUTE]
    _write(path, [accuracy.week_seconds, *sigmas])


def read_sbet(path: Path) -> Sbet:
    rows = _read(path, SBET_FIELDS, "an SBET")
    if np.abs(rows[:, 1]).max() > 0.5 * np.pi or np.abs(rows[:, [2, 7, 8, 9, 10]]).max() > 4.0 * np.pi:
        raise InputError(
            f"{path}: its angles are not in radians, so it is not an SBET. Export it again as SBET."
        )
    x, y, up, roll, pitch, heading, wander = rows[:, 4:11].T
    cos, sin = np.cos(wander), np.sin(wander)
    velocities = _checked(path, np.c_[-x * sin - y * cos, x * cos - y * sin, up], rows[:, 0], rows[:, 1:4])
    yaw = (1.5 * np.pi - (heading - wander)) % (2.0 * np.pi) - np.pi
    rpy = np.c_[roll, -pitch, yaw]
    return Sbet(rows[:, 0], rows[:, 1:4], velocities, rpy, rows[:, 11:14] * FLIP, rows[:, 14:17] * FLIP)


def read_accuracy(path: Path) -> Accuracy:
    rows = _read(path, ACCURACY_FIELDS, "an SBET accuracy file")
    if rows.min() < 0.0:
        raise InputError(
            f"{path}: it holds negative standard deviations. Give the SBET's accuracy (smrmsg) file."
        )
    return Accuracy(rows[:, 0], rows[:, 1:4][:, SWAP], rows[:, 4:7][:, SWAP], rows[:, 7:10] * ARC_MINUTE)


def _write(path: Path, columns: list[Array]) -> None:
    with atomic_file(path) as staged:
        staged.write_bytes(np.column_stack(columns).astype("<f8").tobytes())


def _read(path: Path, fields: int, kind: str) -> Array:
    """Whole, finite records at increasing times."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give the path of {kind}.")
    count, rest = divmod(path.stat().st_size, 8 * fields)
    rows = np.fromfile(path, "<f8", count * fields).reshape(count, fields)
    seconds = rows[:, 0]
    plausible = (
        count > 0 and np.isfinite(rows).all() and seconds.min() >= 0.0 and seconds.max() < 2 * WEEK_SECONDS
    )
    if plausible:
        seconds[1:] += WEEK_SECONDS * np.cumsum(np.diff(seconds) < -0.5 * WEEK_SECONDS)
    if not plausible or (np.diff(seconds) <= 0.0).any() or (rest and count < 2):
        raise InputError(
            f"{path}: not {kind}, which is records of {fields} finite little-endian doubles that begin with "
            "increasing GPS week seconds. Check that it is the right file, or export it again."
        )
    if rest:
        log.warning("%s is cut short: its last, incomplete record is left out.", path)
    return rows


def _checked(path: Path, velocities: Array, seconds: Array, geodetic: Array) -> Array:
    """Some makers write velocities in other axes. Those are replaced by differenced positions."""
    if len(seconds) < 3:
        return velocities
    in_ecef = np.gradient(np.array(wgs84.to_ecef(*geodetic.T)).T, seconds, axis=0)
    differenced = np.einsum("ni,nij->nj", in_ecef, wgs84.ecef_from_enu(geodetic[:, 0], geodetic[:, 1]))
    apart, speed = (np.linalg.norm(v) / np.sqrt(len(v)) for v in (velocities - differenced, differenced))
    if apart <= VELOCITY_FLOOR + VELOCITY_SHARE * speed:
        return velocities
    log.warning(
        "%s: its velocities are not in the wander frame. Differenced positions are used instead.", path
    )
    return differenced
