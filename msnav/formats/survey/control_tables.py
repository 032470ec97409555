"""A surveyor's short tables: mileage plates, control points and check points."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyproj import CRS

from msnav.errors import InputError, quoted
from msnav.formats.survey.clocks import ADJUSTED_GPS
from msnav.formats.survey.crs import Projection, frame_at, lies_in, metres_per_unit
from msnav.formats.text import heights
from msnav.formats.text.columns import Column, Header, Surface
from msnav.formats.text.files import has_legacy_text
from msnav.formats.text.table import NamedTable, parse_angle, parse_number
from msnav.formats.text.times import UNITS, format_stamp, time_parser
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND, utc_from_gps
from msnav.survey.mileage.chainage import Plate
from msnav.survey.mileage.notation import EXAMPLE, Mileage
from msnav.survey.mileage.targets import Target

log = logging.getLogger("msnav.input")

TARGET_SIGMA_M = 0.01
_SCANNER = ("scanner_x", "scanner_y", "scanner_z")
_LENGTHS_M = {"m": 1.0, "ft": 0.3048, "ift": 0.3048, "usft": 1200 / 3937}
_MILEAGES_M = {**_LENGTHS_M, "km": 1000.0}
_FASTEST_SURVEY_M_S = 100.0
_STATION = re.compile(r"(sta\w*\.?)?\s*(-?)(\d+)\+(\d\d(?:[.,]\d*)?)\s*(ft|')?", re.IGNORECASE)
# Each column's names, the surest first, and its units.
_Names = Mapping[str, tuple[tuple[str, ...], tuple[str, ...]]]
_TIME = {"time": (("(gps|unix|utc)?(date)?time(stamp)?(utc|unix)?",), tuple(UNITS))}
_PLATE: _Names = {**_TIME, "mileage": (("mileage|chainage", "station|sta|kp|pk"), tuple(_MILEAGES_M))}
_TARGET: _Names = {
    **_TIME,
    "name": (("(point|target)?name", "(point|target)?id", "point|target|pt", "ndeg|no|nr|number"), ()),
    "east": (("east|easting", "e", "x"), tuple(_LENGTHS_M)),
    "north": (("north|northing", "n", "y"), tuple(_LENGTHS_M)),
    "latitude": (("latitude|lat",), ("deg",)),
    "longitude": (("longitude|long?",), ("deg",)),
    "sigma": (("sigma",), tuple(_LENGTHS_M)),
    **{name: ((name.replace("_", ""),), tuple(_LENGTHS_M)) for name in _SCANNER},
}


@dataclass(frozen=True)
class _Row:
    place: str  # file and line, for messages
    cells: dict[str, str]

    def number(
        self,
        column: str,
        lowest: float = -1e9,
        highest: float = 1e9,
        parse: Callable[[str], float] = parse_number,
    ) -> float:
        cell = self.cells.get(column, "")
        try:
            if lowest <= (value := parse(cell)) <= highest:
                return value
        except ValueError:
            pass
        bounds = f" from {lowest:g} to {highest:g}" if highest < 1e9 else ""
        raise InputError(f"{self.place}: {column} is {quoted(cell)}. Give a plain number{bounds}.")

    def stamp(self, span: tuple[int, int]) -> int:
        """The time, on whichever of the two clocks puts it inside the recording."""
        cell = self.cells["time"]
        try:
            time = time_parser(cell)(cell)
            for stamp in (time, utc_from_gps(time + ADJUSTED_GPS)):
                if span[0] <= stamp <= span[1]:
                    return stamp
        except (ValueError, ArithmeticError):
            pass
        raise InputError(
            f"{self.place}: {quoted(cell)} is no time between {format_stamp(span[0])} and "
            f"{format_stamp(span[1])} UTC. Give Unix seconds, or GPS time as points.laz has it."
        )


def read_plates(path: Path, span: tuple[int, int]) -> list[Plate]:
    table = NamedTable(path, "a header with time, mileage", lambda header: _has(header, _PLATE, *_PLATE))
    columns = _columns(table, _PLATE)
    rows, unit = _read_rows(table, columns), columns["mileage"].unit
    stamps, cells = [row.stamp(span) for row in rows], [row.cells["mileage"] for row in rows]
    if not any(re.search("(?<![eE])[+]", cell) for cell in cells) and (unit or len(rows) > 1):
        numbers = np.array([row.number("mileage") for row in rows])
        metres = numbers * _MILEAGES_M[unit or _unit_of_bare(path, numbers, np.array(stamps))]
        return [Plate(stamp, Mileage(size)) for stamp, size in zip(stamps, metres.tolist(), strict=True)]
    in_kilometres = unit == "km" or not all(map(_STATION.fullmatch, cells))
    foot = _LENGTHS_M[unit] if unit and "ft" in unit else None
    return [
        Plate(stamp, parse_mileage(cell, row.place, foot, in_kilometres))
        for stamp, cell, row in zip(stamps, cells, rows, strict=True)
    ]


def _unit_of_bare(path: Path, mileages: Array, stamps: Array) -> str:
    """Plain numbers are metres if, as kilometres, they would lie farther apart than any survey drives."""
    if np.ptp(mileages) * 1000.0 <= _FASTEST_SURVEY_M_S * max(np.ptp(stamps) / SECOND, 10.0):
        raise InputError(f"{path}: its mileages have no unit. Name the column mileage [m] or mileage [km].")
    log.warning(
        "%s: its mileages have no unit, and are taken as metres. For feet, write mileage [ft].", path.name
    )
    return "m"


def parse_mileage(text: str, origin: str, foot: float | None = None, in_kilometres: bool = False) -> Mileage:
    """Kilometres + metres; or a station of 100 feet, if the text or the size of a ``foot`` says so."""
    if station := _STATION.fullmatch(text.strip()):
        _, sign, hundreds, feet, unit = station.groups()
        if foot or unit:
            size = (100 * int(hundreds) + parse_number(feet)) * (foot or _LENGTHS_M["ft"])
            return Mileage(-size if sign else size)
        if not in_kilometres:
            raise InputError(
                f"{origin}: the unit of {quoted(text)} is not clear. For stations of 100 feet, write "
                f"{hundreds}+{feet} ft, or mileage [ft] in the header. "
                f"For kilometres, write K{hundreds}+0{feet}."
            )
    try:
        if not foot:
            return Mileage.parse(text)
    except ValueError:
        pass
    form = "stations + feet, as in 125+50.00" if foot else f"kilometres + metres, as in {EXAMPLE}"
    raise InputError(f"{origin}: {quoted(text)} is no mileage. Write {form}.")


def _names_a_place(header: Header) -> bool:
    forms = (("time", "latitude", "longitude"), ("time", "east", "north"))
    return any(_has(header, _TARGET, *form) for form in forms) and bool(heights.of(header, _LENGTHS_M))


def read_targets(path: Path, span: tuple[int, int], crs: CRS | None) -> list[Target]:
    """In order of time. Eastings and northings are in ``crs``."""
    expected = "a header with time, latitude, longitude, height; or time, east, north, height"
    table = NamedTable(path, expected, _names_a_place)
    columns = _columns(table, _TARGET)
    geographic = "latitude" in columns and "longitude" in columns
    has_datum = not geographic and crs is not None and crs.is_compound
    kind, columns["height"] = _height(table, has_datum)
    table.label_column = columns["name"].index if "name" in columns else None
    rows = _read_rows(table, columns)
    if any(not row.cells.get("name", "").isascii() for row in rows) and has_legacy_text(path):
        log.warning(
            "%s is not in UTF-8. Its names are read as Windows-1252; if they look wrong, save it as UTF-8.",
            path.name,
        )

    def metres(row: _Row, name: str, lowest: float, highest: float) -> float:
        return row.number(name, lowest, highest) * _LENGTHS_M[columns[name].unit or "m"]

    if geographic:
        places = [
            (
                math.radians(row.number("latitude", -90, 90, parse_angle)),
                math.radians(row.number("longitude", -180, 360, parse_angle)),
                metres(row, "height", -1e4, 3e4),
            )
            for row in rows
        ]
    elif crs is None or not crs.is_projected:
        raise InputError(f"{path} has eastings and northings. Name their projected CRS with --crs.")
    else:
        places = _from_grid(path, rows, columns, crs, kind == "ellipsoid")
    targets = []
    for number, (row, place) in enumerate(zip(rows, places, strict=True), 1):
        sigma = metres(row, "sigma", 1e-4, 10.0) if row.cells.get("sigma") else TARGET_SIGMA_M
        given = any(row.cells.get(axis) for axis in _SCANNER)
        seen = np.array([metres(row, axis, -1e3, 1e3) for axis in _SCANNER]) if given else None
        targets.append(Target(row.cells.get("name") or str(number), row.stamp(span), place, sigma, seen))
    return sorted(targets, key=lambda target: target.stamp)


def _height(table: NamedTable, has_datum: bool) -> tuple[Surface, Column]:
    """The column of heights that suits a CRS with a vertical datum, or one without."""
    found = heights.of(table.header, _LENGTHS_M)
    wanted: tuple[Surface, ...] = ("geoid", "ellipsoid") if has_datum else ("ellipsoid",)
    fitting = next(filter(None, ([it for it in found if it[0] == kind] for kind in wanted)), found)
    if len(fitting) > 1:
        listed = " and ".join(quoted(column.title) for _, column in fitting[:3])
        raise InputError(
            f"{table.path}: both {listed} could be the height. Name the one above the ellipsoid "
            "`ellipsoidal height`, or take the other out."
        )
    if fitting[0][0] == "geoid" and not has_datum:
        log.warning(
            "%s: %s usually means a height above the geoid, but it is taken as ellipsoidal. "
            "If it is not, give eastings, northings and a --crs with their vertical datum.",
            *(table.path.name, quoted(fitting[0][1].title)),
        )
    _check_unit(table.path, fitting[0][1], tuple(_LENGTHS_M))
    return fitting[0]


def _from_grid(
    path: Path, rows: list[_Row], columns: dict[str, Column], crs: CRS, ellipsoidal: bool
) -> list[tuple[float, float, float]]:
    """A column with no unit is in that of the CRS. So is one in plain feet, under a CRS in either foot."""
    axes, sizes = ("east", "north", "height"), metres_per_unit(crs)
    grid = np.array([[row.number(axis) for axis in axes] for row in rows])
    for i, unit in enumerate(columns[axis].unit for axis in axes):
        own = unit is None or (unit == "ft" and abs(sizes[i] - _LENGTHS_M["ft"]) < 1e-4)
        if unit == "ft" and not own and i < 2:
            raise InputError(
                f"{path}: {axes[i]} is in feet, and {crs.name} is not. Give the CRS in feet with --crs, "
                "or say which foot it is: [usft] or [ift]."
            )
        grid[:, i] *= sizes[i] if own else _LENGTHS_M[unit or "m"]
    crs = crs.sub_crs_list[0] if ellipsoidal and crs.is_compound else crs
    grid /= metres_per_unit(crs)
    if columns["east"].name == "x":  # to surveyors in many countries, X is north
        plain, swapped = (lies_in(crs, *pair) for pair in (grid[0, :2], grid[0, 1::-1]))
        if swapped and not plain:
            log.warning(
                "%s: X is taken as north, since only so do the points lie in %s.", path.name, crs.name
            )
            grid = grid[:, [1, 0, 2]]
        elif swapped and crs.axis_info[0].direction == "north":
            raise InputError(
                f"{path}: X could be east or north in {crs.name}. Name the columns east and north."
            )
    frame = frame_at(crs, grid[0])
    return list(zip(*frame.to_geodetic(Projection(frame, crs).to_local(grid)), strict=True))


def _has(header: Header, names: _Names, *keys: str) -> bool:
    return all(header.all("|".join(names[key][0]), names[key][1]) for key in keys)


def _check_unit(path: Path, column: Column, units: tuple[str, ...]) -> None:
    if units and column.unit not in (None, *units):
        raise InputError(
            f"{path}: the column {quoted(column.title)} is in {quoted(column.unit)}. Use {', '.join(units)}."
        )


def _columns(table: NamedTable, names: _Names) -> dict[str, Column]:
    columns = {}
    for key, (patterns, units) in names.items():
        if found := next(filter(None, (table.header.all(pattern, units) for pattern in patterns)), None):
            columns[key] = found[0]
            _check_unit(table.path, found[0], units)
    return columns


def _read_rows(table: NamedTable, columns: dict[str, Column]) -> list[_Row]:
    rows, width = [], len(table.first)
    for number, cells in table.lines():
        place, cells = f"{table.path}, line {number}", [cell.strip() for cell in cells]
        if any(cells[width:]) or (not table.delimiter and len(cells) < width):
            raise InputError(
                f"{place}: {len(cells)} cells under {width} headings. "
                "If its decimal marks are commas, save it with semicolons between cells."
            )
        cells += [""] * width
        rows.append(_Row(place, {name: cells[column.index] for name, column in columns.items()}))
    if not rows:
        raise InputError(f"{table.path} has a header and no rows. Fill it in, or leave it out.")
    return rows
