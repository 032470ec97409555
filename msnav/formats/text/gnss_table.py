"""GNSS fixes in any table with time, latitude and longitude, and in KF-GINS's seven bare columns."""

from __future__ import annotations

import logging
import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from msnav.errors import InputError, quoted
from msnav.formats.drop_log import DropLog
from msnav.formats.text import heights, times
from msnav.formats.text.columns import ARDUPILOT, PX4, Column, Header, Surface
from msnav.formats.text.fixes import FixColumns, GnssLog, SharedClock
from msnav.formats.text.pos import roll_over_shift
from msnav.formats.text.row_clocks import Cells, RowClock
from msnav.formats.text.series import ByHand, Series
from msnav.formats.text.table import Table, parse_angle, parse_number
from msnav.formats.text.wheels import SPEEDS_M_S
from msnav.geometry.arrays import Array

log = logging.getLogger("msnav.input")

_HEADER = "time [s], latitude [deg], longitude [deg], height [m]"
_OF = "(?:field|gps|gnss|location|position|pos|fix)?"
_LATITUDE, _LONGITUDE = f"{_OF}lat(?:itude)?", f"{_OF}(?:longitude|long?|lng)"
_ANGLES_DEG = {"deg": 1.0, "rad": 180 / math.pi, "dege7": 1e-7, "ddmm": 1.0}
_LENGTHS_M = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_SIGMA = "(?:sd|std|stdev|stddev|sigma|sig|err|error)"
_LEVEL = "(?:h|hor|horz|horiz|horizontal)"
_UP = "(?:u|up|d|down|height|alt|altitude)"
_LENGTHS = {  # each optional column by its names
    "separation": "geoid(?:al)?(?:sep|separation|height|undulation)?|undulation|sep",
    "sigma_east": f"{_OF}(?:{_SIGMA}(?:e|east|lon|longitude)|(?:e|east|lon|longitude){_SIGMA})",
    "sigma_north": f"{_OF}(?:{_SIGMA}(?:n|north|lat|latitude)|(?:n|north|lat|latitude){_SIGMA})",
    "sigma_level": f"{_OF}(?:eph|{_LEVEL}(?:acc|accuracy)|horizontal{_SIGMA}|accuracy|hrms|sigma)",
    "sigma_up": f"{_OF}(?:epv|(?:v|ver|vert|vertical)(?:acc|accuracy)|vrms|"
    f"{_SIGMA}{_UP}|(?:{_UP}|vertical){_SIGMA})",
}
_SPEEDS = {
    **{
        name: f"(?:gps)?(?:(?:v|vel|velocity){axis}|{axis}(?:vel|velocity))"
        for name, axis in {"ve": "e(?:ast)?", "vn": "n(?:orth)?", "vu": "up?", "vd": "d(?:own)?"}.items()
    },
    "speed": "(?:gps|ground)?speed|spd|sog",
    # PX4's s_variance_m_s is a standard deviation, despite its name.
    "sigma_speed": "svariance|sacc|speedaccuracy|sigmavelocityeast",
}
_CODES = {  # columns in which a word is no error
    "course": "(?:gps)?(?:course|cog|bearing|gcrs)",
    "status": "(?:field)?statusstatus|status",
    "quality": "fixtype|(?:fix|gps)?quality|q",
    "vz": "vz",
    **{f"variance{i}": f"(?:field)?positioncovariance(?:0?{4 * i}|{i}{i})" for i in range(3)},
}
_HEMISPHERES = (
    "ns|lat(?:itude)?(?:dir|direction|hem|hemisphere)",
    "ew|(?:lon|longitude)(?:dir|direction|hem|hemisphere)",
)
_SINCE_BOOT = "timestamp|time|timeboot"
_THREE_D = 3  # in the fix types of PX4 and ArduPilot


def names_a_place(header: Header) -> bool:
    return bool(header.all(_LATITUDE, _ANGLES_DEG) and header.all(_LONGITUDE, _ANGLES_DEG))


def bare_names(table: Table) -> list[str]:
    """Names for four or seven columns with no header, if they hold a place that moves as a vehicle does."""
    if len(table.first) not in (4, 7):
        return []
    with suppress(InputError):
        values = table.read(range(1, len(table.first)), rows=table.head()).values
        place = values[np.isfinite(values).all(axis=1) & values[:, :2].any(axis=1), :2]
        on_earth = len(place) and (np.abs(place) <= (90, 360)).all() and np.abs(place).max() > 1
        if on_earth and (np.abs(np.diff(place, axis=0)) < 0.01).all() and not (values[:, 3:] < 0).any():
            of_week = len(table.first) == 7 and re.fullmatch(r"\d{1,6}([.,]\d*)?", table.first[0])
            return ["tow" if of_week else "time", "latitude", "longitude", "height", "sdn", "sde", "sdu"][
                : len(table.first)
            ]
    return []


def _code(cell: str) -> float:
    with suppress(ValueError):
        return parse_number(cell)
    return 0.0 if re.fullmatch("no[ _]?fix|invalid|v", cell.strip().lower()) else np.nan


def _height(table: Series) -> tuple[Surface, Column | None]:
    found = heights.of(table.header, _LENGTHS_M)
    best_first: tuple[Surface, ...] = ("ellipsoid", "unsaid", "geoid")
    for surface in best_first:
        fitting = [column for kind, column in found if kind == surface]
        if len(fitting) > 1:
            raise InputError(
                f"{table.path}: both {quoted(fitting[0].title)} and {quoted(fitting[1].title)} could be "
                "the height. Choose the one above the ellipsoid, as in "
                f"input.columns.gnss: {{height: {fitting[0].index + 1}}}."
            )
        if fitting:
            if surface == "unsaid" and not fitting[0].by_hand:
                surface = table.header.logger.heights
            return surface, fitting[0]
    return "unsaid", None


def _dated_clock(clocks: list[RowClock], row: Cells) -> RowClock:
    """One with a date before one with a time of day or week, and the receiver's own before the logger's."""

    def rank(clock: RowClock) -> tuple[bool, bool, bool]:
        with suppress(ValueError, ArithmeticError):
            own = clock.gps or bool(re.search("utc|header", clock.column.name))
            dated, periodic = clock.read(row) > times.DATED, bool(clock.period or clock.gps)
            return dated, periodic, own and (dated or periodic)
        return False, False, False

    return max(clocks, key=rank)


class _Reader:
    """Finds the columns, reads them, and gives each in SI units; NaN for one that is not there."""

    def __init__(self, table: Series) -> None:
        self.table, header = table, table.header
        found = {
            "latitude": header.find(_LATITUDE, units=_ANGLES_DEG),
            "longitude": header.find(_LONGITUDE, units=_ANGLES_DEG),
        }
        if not all(found.values()):
            raise InputError(f"{table.path} has no columns of latitude and longitude. {table.remedy}.")
        self.surface: Surface
        self.surface, found["height"] = _height(table)
        for patterns, units in ((_LENGTHS, _LENGTHS_M), (_SPEEDS, SPEEDS_M_S), (_CODES, ("deg", "rad"))):
            found |= {key: next(iter(header.all(pattern, units)), None) for key, pattern in patterns.items()}
        for key, pattern in zip(("south", "west"), _HEMISPHERES, strict=True):
            found[key] = header.find(pattern)
        self.columns = {key: column for key, column in found.items() if column}
        for key, column in self.columns.items():
            if key in ("south", "west"):
                table.parsers[column.index] = lambda cell: float(cell.strip().upper() in ("S", "W"))
            elif key in _CODES or key in ("latitude", "longitude"):
                table.parsers[column.index] = _code if key in _CODES else parse_angle
        self.place = [self.columns["latitude"], self.columns["longitude"]]
        self._values: dict[str, Array] = {}

    def read(self, clock: RowClock) -> Array:
        """The times. Those of rows with no place are zero, as they are often missing too."""
        latitude = self.place[0].index
        rows = self.table.readings(
            list(self.columns.values()),
            lambda row: (
                clock.read(row) if re.search("[1-9]", row[latitude] + row[self.place[1].index]) else 0
            ),
        )
        self._values = dict(zip(self.columns, rows.values.T, strict=True))
        return rows.times

    def raw(self, key: str) -> Array:
        return self._values.get(key, np.full(len(self._values["latitude"]), np.nan))

    def scaled(self, key: str, sizes: dict[str, float]) -> Array:
        return self.raw(key) * (
            self.table.header.scale(self.columns[key], sizes) if key in self.columns else 1.0
        )

    def places(self) -> Array:
        """(n, 3) latitude and longitude in degrees, and height."""
        path, degrees = (
            self.table.path,
            np.c_[[self.scaled(key, _ANGLES_DEG) for key in ("latitude", "longitude")]].T,
        )
        height, unit = self.scaled("height", _LENGTHS_M), self.place[0].unit
        known = np.abs(degrees[np.isfinite(degrees).all(axis=1) & degrees.any(axis=1)])
        beyond = len(known) and (np.median(known, axis=0) > (90, 360)).any()
        if beyond and unit is None and self.table.header.logger is PX4:  # in integers, up to version 1.13
            degrees, height = degrees * 1e-7, height * 1e-3
        elif unit == "ddmm" or (beyond and unit is None and {"south", "west"} <= self.columns.keys()):
            whole, minutes = np.divmod(np.abs(degrees), 100.0)
            degrees = np.copysign(whole + minutes / 60, degrees)
        elif beyond:
            raise InputError(
                f"{path}: {np.median(known[:, 0]):.10g}, {np.median(known[:, 1]):.10g} is no latitude and "
                "longitude in degrees. Add their unit to the header: [degE7] for 1e-7 degrees, "
                "or [ddmm] for degrees and minutes. Add the heights' too, unless it is metres."
            )
        elif unit is None and len(known) and (known < (math.pi / 2, math.pi)).all():
            log.warning(
                "%s lies in the Gulf of Guinea. If it is in radians, add [rad] to its header.", path.name
            )
        flipped = np.c_[self.raw("south"), self.raw("west")] == 1
        return np.c_[np.where(flipped, -np.abs(degrees), degrees), height]

    def sigmas(self) -> Array:
        """(n, 3) east, north and up."""
        level = self.scaled("sigma_level", _LENGTHS_M)
        own = np.column_stack([self.scaled(f"sigma_{axis}", _LENGTHS_M) for axis in ("east", "north", "up")])
        roots = np.sqrt(np.column_stack([self.raw(f"variance{i}") for i in range(3)]))
        own = np.where(np.isnan(own), roots, own)
        return np.where(np.isnan(own), np.c_[level, level, np.full(len(level), np.nan)], own)

    def velocities(self) -> Array:
        """(n, 3) east, north and up. A speed with no unit may be in km/h or knots, and is not used."""
        east, north, up, down = (self.scaled(key, SPEEDS_M_S) for key in ("ve", "vn", "vu", "vd"))
        if self.table.header.logger is ARDUPILOT:
            down = self.raw("vz")
        if (
            "ve" not in self.columns
            and {"speed", "course"} <= self.columns.keys()
            and self.columns["speed"].unit
        ):
            speed, course = self.scaled("speed", SPEEDS_M_S), np.radians(self.scaled("course", _ANGLES_DEG))
            east, north = np.where(speed >= 0, speed, np.nan) * (np.sin(course), np.cos(course))
            east[course < 0] = np.nan  # how a phone says that it has none
        return np.c_[east, north, np.where(np.isnan(up), -down, up)]

    def has_fix(self) -> Array:
        if self.table.header.logger in (PX4, ARDUPILOT):
            return ~(self.raw("quality") < _THREE_D) & ~(self.raw("status") < _THREE_D)
        return ~(self.raw("quality") <= 0) & ~(self.raw("status") < 0)


def _shared_clock(reader: _Reader, clocks: list[RowClock], kept: Array, stamps: Array) -> SharedClock | None:
    """An autopilot stamps each fix with its time since switch-on too, which dates its other tables."""
    row = reader.table.example(reader.place)
    for clock in clocks if reader.table.header.logger in (PX4, ARDUPILOT) else ():
        if re.fullmatch(_SINCE_BOOT, clock.column.name) and not clock.gps and clock.read(row) < times.DATED:
            own = reader.read(clock)[kept]
            return SharedClock("time since switch-on", int(np.quantile(stamps - own, 0.5, method="lower")))
    return None


def read_gnss_table(path: Path, drops: DropLog, near: int | None, by_hand: ByHand, sigma_m: float) -> GnssLog:
    """``sigma_m`` is the horizontal error of a fix that states none."""
    table = Series(path, "gnss", _HEADER, names_a_place, by_hand)
    if not table.named:
        if table.titled or not (names := bare_names(table)):
            raise InputError(
                f"{path} is not NMEA or GPX, and no header names its latitude and longitude. "
                "RTKLIB's own header tells GPS time from UTC, so export a .pos file with it. "
                f"For another table: {table.remedy}."
            )
        drops.say(
            "gnss.header",
            f"{path.name} has no header. Its columns are taken as {', '.join(names)}.",
            logging.WARNING,
        )
        table.name_columns(names)
    reader = _Reader(table)
    clocks = table.clocks(reader.place)
    clock = _dated_clock(clocks, table.example(reader.place))
    read = reader.read(clock)
    with np.errstate(all="ignore"):  # rows that overflow are rejected later
        fixes = FixColumns(
            reader.places(), reader.sigmas(), reader.velocities(), reader.scaled("sigma_speed", SPEEDS_M_S)
        )
        fixes = fixes.above_ellipsoid(path, drops, reader.surface, reader.scaled("separation", _LENGTHS_M))
    kept = fixes.usable(path, drops, reader.has_fix())
    if not len(kept):
        return GnssLog([])
    stamps = clock.to_utc(path, read[kept], lambda: near)
    stamps = stamps + roll_over_shift(int(stamps[len(stamps) // 2]), near)
    shared = _shared_clock(reader, clocks, kept, stamps) if np.median(stamps) > times.DATED else None
    return GnssLog(fixes.epochs(path, drops, kept, stamps, sigma_m), shared)
