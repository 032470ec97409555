"""RTKLIB solution files (.pos): geodetic or ECEF, in GPS time or UTC, by week or by date."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable

import numpy as np

from msnav.core.measurements import GnssFix, GnssVelocity
from msnav.errors import InputError
from msnav.formats.drop_log import DropLog
from msnav.formats.messages import covariance
from msnav.formats.text import times
from msnav.formats.text.table import Table, parse_angle
from msnav.geometry import wgs84
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import DAY, GPS_EPOCH, SECOND, WEEK, utc_from_gps

log = logging.getLogger("msnav.input")

ROLL_OVER = 1024 * WEEK  # the week number that satellites broadcast has ten bits
HEIGHT_RANGE_M = (-1e4, 1e5)
FASTEST_M_S = 1000.0  # a higher speed is a garbled number
HEADER = "%  GPST  latitude(deg) longitude(deg) height(m) Q ns sdn(m) sde(m) sdu(m) sdne(m) sdeu(m) sdun(m)"
_ZONES = {"gpst": 0, "utc": 0, "jst": 9 * 3600 * SECOND}
_DEAD_RECKONING = 7  # the highest quality flag; neither it nor 0 is a fix
# The names of each block of columns, in east-north-up or x-y-z order. Covariances run xx, yy, zz, xy, yz, zx.
_GEODETIC = (
    "latitude longitude height",
    "sde sdn sdu sdne sdun sdeu",
    "ve vn vu",
    "sdve sdvn sdvu sdvne sdvun sdveu",
)
_ECEF = ("x-ecef y-ecef z-ecef", "sdx sdy sdz sdxy sdyz sdzx", "vx vy vz", "sdvx sdvy sdvz sdvxy sdvyz sdvzx")


def roll_over_shift(stamp: int, near: int | None) -> int:
    """What to add to a date that is a multiple of 1024 weeks off the recording's."""
    if near is None:
        return 0
    shift = times.nearest(stamp, ROLL_OVER, near) - stamp
    if shift == 0 or abs(stamp + shift - near) > 2 * DAY:
        return 0
    log.warning("The GNSS week number had rolled over: %d weeks were added to its dates.", shift // WEEK)
    return shift


def _titles(table: Table) -> list[tuple[str, str]]:
    """The name and whole title of each column of RTKLIB's header, if the table has one."""
    for cells in table.headings():
        cells = [word for cell in cells for word in cell.lower().replace(" (", "(").split()]
        names = [re.sub(r"[(\[].*", "", cell) for cell in cells]
        if "e-baseline" in names:
            raise InputError(f"{table.path} holds baselines, not positions. Export latitude and longitude.")
        if names and names[0] in _ZONES and ("latitude" in names or "x-ecef" in names):
            if "sdeu" in names and "sdue" in names:  # RTKLIB's misprint, above degrees, minutes and seconds
                names[names.index("sdue")] = "sdun"
            return list(zip(names, cells, strict=True))
    return []


def is_pos(table: Table) -> bool:
    """Other tables may begin with UTC and latitude too, but have no time in two cells, nor these columns."""
    names = [name for name, _ in _titles(table)]
    own = {"gpst", "jst", "x-ecef", "sdne"} & {*names} or {"q", "ns"} <= {*names}
    return bool(
        names and (own or len(table.first) > len(names) or re.fullmatch(r"\d+ +[\d.]+", table.first[0]))
    )


def _names(table: Table) -> list[str]:
    """The header's name for each column; a name that spans several columns is repeated."""
    (zone, _), *titles = _titles(table)
    names = [zone] * (1 if " " in table.first[0] or "T" in table.first[0] else 2)
    four_more = len(table.first) == len(names) + len(titles) + 4
    for name, title in titles:
        whole = [bool(re.fullmatch(r"[-+]?\d+", cell)) for cell in table.first[len(names) :][:2]]
        divided = (
            name in ("latitude", "longitude") and ("(d'" in title or four_more) and whole == [True, True]
        )
        if name in ("latitude", "longitude") and not divided:
            table.parsers[len(names)] = parse_angle
        names += [name] * (3 if divided else 1)
    return names


def _time_reader(table: Table, names: list[str]) -> Callable[[list[str]], int]:
    """Gives nanoseconds since the GPS epoch, on the file's own time scale."""
    width = names.count(names[0])
    if ":" in "".join(table.first[:width]):
        return lambda cells: times.parse_calendar(" ".join(cells[:width])) - GPS_EPOCH

    def by_week(cells: list[str]) -> int:
        week, seconds = " ".join(cells[:width]).split()
        return times.nanoseconds(week, WEEK) + times.nanoseconds(seconds)

    return by_week


def _matrices(roots: Array) -> Array:
    """Covariances from RTKLIB's signed square roots."""
    xx, yy, zz, xy, yz, zx = (roots * np.abs(roots)).T
    return np.moveaxis(np.array(((xx, xy, zx), (xy, yy, yz), (zx, yz, zz))), 2, 0)


def _block(names: list[str], values: Array, wanted: str) -> Array | None:
    """The named columns. Cross terms that a file leaves out are zero."""
    keys = wanted.split()
    if not all(key in names for key in keys[:3]):
        return None
    return np.column_stack([_column(names, values, key) for key in keys])


def _column(names: list[str], values: Array, key: str) -> Array:
    if key not in names:
        return np.zeros(len(values))
    first = names.index(key)
    if names.count(key) == 3:
        degrees, minutes, seconds = values[:, first : first + 3].T
        return np.copysign(np.abs(degrees) + minutes / 60 + seconds / 3600, degrees)
    return values[:, first]


def _in_local_level(names: list[str], values: Array) -> tuple[Array, Array, Array | None, Array]:
    """Geodetic places, their covariances, velocities and their covariances, all east-north-up."""
    ecef = "x-ecef" in names
    place, spread, velocity, velocity_spread = (
        _block(names, values, block) for block in (_ECEF if ecef else _GEODETIC)
    )
    assert place is not None
    spreads = [_matrices(np.zeros((len(place), 6)) if s is None else s) for s in (spread, velocity_spread)]
    if not ecef:
        return np.c_[np.radians(place[:, :2]), place[:, 2]], spreads[0], velocity, spreads[1]
    place = np.column_stack(wgs84.from_ecef(*place.T))
    axes = wgs84.ecef_from_enu(place[:, 0], place[:, 1])
    spreads = [axes.transpose(0, 2, 1) @ spread @ axes for spread in spreads]
    return (
        place,
        spreads[0],
        None if velocity is None else np.einsum("ni,nij->nj", velocity, axes),
        spreads[1],
    )


def is_place(latitude: float, longitude: float, height: float) -> bool:
    """False for NaN, for what lies off the Earth, and for the zeros that a receiver sends with no fix."""
    on_earth = abs(latitude) <= np.pi / 2 and abs(longitude) <= 2 * np.pi
    return on_earth and HEIGHT_RANGE_M[0] < height < HEIGHT_RANGE_M[1] and (latitude != 0 or longitude != 0)


def _read_columns(table: Table, near: int | None) -> tuple[Array, list[str], Array]:
    """UTC stamps, and the other columns with their names."""
    path, names = table.path, _names(table)[: len(table.first)]
    table.check_width(names)
    width = names.count(names[0])
    if not {"latitude", "longitude", "height"} <= {*names} and not {"x-ecef", "y-ecef", "z-ecef"} <= {*names}:
        raise InputError(f"{path} lacks a column of the position. Expected a header such as: {HEADER}")
    if any("tokyo" in line.lower() for line in table.preamble):
        raise InputError(f"{path} is on the Tokyo datum. Export it on WGS84.")
    if any("/geodetic" in line.lower() for line in table.preamble):
        log.warning("%s has heights above the geoid, and so will the result.", path.name)
    rows = table.read(range(width, len(names)), _time_reader(table, names))
    since_epoch = rows.times.clip(0, times.LATEST_STAMP)
    since_epoch += roll_over_shift(int(np.median(since_epoch)) + GPS_EPOCH, near)
    if names[0] == "gpst":
        stamps = np.array([utc_from_gps(time) for time in since_epoch.tolist()])
    else:
        stamps = since_epoch + GPS_EPOCH - _ZONES[names[0]]
    return stamps, names[width:], rows.values


def read_pos(table: Table, drops: DropLog, near: int | None = None) -> list[GnssFix | GnssVelocity]:
    """Fixes and velocities in order of time. ``near`` is a stamp of the recording, to undo a roll-over."""
    path, (stamps, names, values) = table.path, _read_columns(table, near)
    with np.errstate(all="ignore"):  # rows that overflow are rejected below
        places, spreads, velocities, velocity_spreads = _in_local_level(names, values)
    quality = values[:, names.index("q")] if "q" in names else np.ones(len(stamps))
    moving = velocities is not None and velocities.any()  # all zero where the solution had no dynamics
    epochs: list[GnssFix | GnssVelocity] = []
    for i in times.in_order(stamps, path, "gnss", drops.counts).tolist():
        stamp, place = int(stamps[i]), places[i].tolist()
        if not (0 < quality[i] < _DEAD_RECKONING and is_place(*place)):
            drops.drop("gnss.no_fix", f"{path.name} has rows with no fix")
            continue
        verdict = covariance.judge(spreads[i], covariance.HUGE_POSITION_VARIANCE)
        if (
            verdict == "bad" and (np.diag(spreads[i]) > 0).all() and np.isfinite(spreads[i]).all()
        ):  # rounding can spoil a slim ellipsoid
            spreads[i] += 1e-4 * (1e-4 + np.sqrt(np.trace(spreads[i]))) * np.eye(3)
            verdict = covariance.judge(spreads[i], covariance.HUGE_POSITION_VARIANCE)
        if verdict in ("bad", "absent"):
            drops.drop(
                "gnss.bad_covariance", f"{path.name} has rows whose standard deviations are impossible"
            )
            continue
        epochs.append(
            GnssFix(stamp, place[0], place[1], place[2], spreads[i] if verdict == "known" else None)
        )
        if moving and velocities is not None and (np.abs(velocities[i]) < FASTEST_M_S).all():
            verdict = covariance.judge(velocity_spreads[i])
            if verdict in ("known", "unknown"):
                spread = velocity_spreads[i] if verdict == "known" else None
                epochs.append(GnssVelocity(stamp, velocities[i], spread))
    return epochs
