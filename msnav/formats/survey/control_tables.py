"""A surveyor's short tables: mileage plates, control points and check points."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyproj import CRS

from msnav.errors import InputError, quoted
from msnav.formats.survey.clocks import ADJUSTED_GPS
from msnav.formats.survey.crs import Projection, frame_at
from msnav.formats.text.table import NamedTable, parse_number
from msnav.formats.text.times import format_stamp, time_parser
from msnav.geometry.timescales import utc_from_gps
from msnav.survey.mileage.chainage import Plate
from msnav.survey.mileage.notation import EXAMPLE, Mileage
from msnav.survey.mileage.targets import Target

TARGET_SIGMA_M = 0.01
_SCANNER = ("scanner_x", "scanner_y", "scanner_z")
_HEADINGS = {
    "name": "name|id|point|pointid|target",
    "time": "time|gpstime|timestamp|unixtime",
    "mileage": "mileage|chainage",
    "east": "east|easting|e",
    "north": "north|northing|n",
    "height": "height|h|elevation",
    "latitude": "latitude|lat",
    "longitude": "longitude|lon",
    "sigma": "sigma",
    **{name: name.replace("_", "") for name in _SCANNER},
}
_UNITS = ("", "m", "s", "deg", "°", "utc")


@dataclass(frozen=True)
class _Row:
    place: str  # file and line, for messages
    cells: dict[str, str]

    def number(self, column: str, lowest: float = -1e9, highest: float = 1e9) -> float:
        cell = self.cells.get(column, "")
        try:
            if lowest <= (value := parse_number(cell)) <= highest:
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
    return [
        Plate(row.stamp(span), parse_mileage(row.cells["mileage"], row.place))
        for row in _read_rows(path, [("time", "mileage")])
    ]


def parse_mileage(text: str, origin: str) -> Mileage:
    try:
        return Mileage.parse(text)
    except ValueError:
        raise InputError(
            f"{origin}: {quoted(text)} is no mileage. Write kilometres + metres, as in {EXAMPLE}."
        ) from None


def read_targets(path: Path, span: tuple[int, int], crs: CRS | None) -> list[Target]:
    """In order of time. Eastings and northings are in ``crs``."""
    forms: list[tuple[str, ...]] = [
        ("time", "latitude", "longitude", "height"),
        ("time", "east", "north", "height"),
    ]
    rows = _read_rows(path, forms)
    if "latitude" in rows[0].cells and "longitude" in rows[0].cells:
        places = [
            (
                math.radians(row.number("latitude", -90, 90)),
                math.radians(row.number("longitude", -180, 360)),
                row.number("height", -1e4, 1e4),
            )
            for row in rows
        ]
    elif crs is None or not crs.is_projected:
        raise InputError(f"{path} has eastings and northings. Name their projected CRS with --crs.")
    else:
        grid = np.array([[row.number(axis) for axis in forms[1][1:]] for row in rows])
        frame = frame_at(crs, grid[0])
        places = list(zip(*frame.to_geodetic(Projection(frame, crs).to_local(grid)), strict=True))
    targets = []
    for number, (row, place) in enumerate(zip(rows, places, strict=True), 1):
        sigma = row.number("sigma", 1e-4, 10.0) if row.cells.get("sigma") else TARGET_SIGMA_M
        given = any(row.cells.get(axis) for axis in _SCANNER)
        seen = np.array([row.number(axis, -1e3, 1e3) for axis in _SCANNER]) if given else None
        targets.append(Target(row.cells.get("name") or str(number), row.stamp(span), place, sigma, seen))
    return sorted(targets, key=lambda target: target.stamp)


def _read_rows(path: Path, forms: list[tuple[str, ...]]) -> list[_Row]:
    """The rows under the first line that names all the columns of one of the forms."""
    table = NamedTable(path, "a header with " + "; or ".join(map(", ".join, forms)), _HEADINGS, forms)
    if odd := [unit for _, unit in table.columns.values() if unit not in _UNITS]:
        raise InputError(
            f"{path}: a column is in {quoted(odd[0])}. Use seconds, degrees and metres, "
            "or no unit for coordinates in the unit of the CRS."
        )
    rows, width = [], len(table.first)
    for number, cells in table.lines():
        place, cells = f"{path}, line {number}", [cell.strip() for cell in cells]
        if any(cells[width:]) or (not table.delimiter and len(cells) < width):
            raise InputError(
                f"{place}: {len(cells)} cells under {width} headings. "
                "If its decimal marks are commas, save it with semicolons between cells."
            )
        cells += [""] * width
        rows.append(_Row(place, {name: cells[column] for name, (column, _) in table.columns.items()}))
    if not rows:
        raise InputError(f"{path} has a header and no rows. Fill it in, or leave it out.")
    return rows
