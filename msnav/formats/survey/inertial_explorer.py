"""Trajectories as NovAtel's Inertial Explorer exports them: text, with columns of the user's choice."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from msnav.errors import InputError, quoted
from msnav.formats.text.files import read_lines
from msnav.formats.text.table import parse_number
from msnav.formats.text.times import nanoseconds, unwrapped
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import GPS_EPOCH, SECOND, WEEK, utc_from_gps

log = logging.getLogger("msnav.input")

_HEADER_LINES = 200
_POSE = ("latitude", "longitude", "hell", "roll", "pitch", "heading")
_SIGMAS = ("sdeast", "sdnorth", "sdheight", "rollsd", "pitchsd", "hdngsd")
_ALIASES = {"lat": "latitude", "lon": "longitude", "gpsweek": "week", "corrtime": "gpstime"}
_REMEDY = (
    "Export GPSTime in seconds of the week, Latitude, Longitude, H-Ell in metres, Roll, Pitch and Heading."
)
_CELL = re.compile(r"[^\s;,\"]+")
_CELL_WITH_COMMA = re.compile(r"[^\s;\"]+")  # where commas are decimal marks


def _names(line: str) -> list[str]:
    names = (
        re.sub(r"[\W_]", "", cell.lower()) for cell in _CELL.findall(re.sub(r"\(.*?\)|\[.*?\]", " ", line))
    )
    return [_ALIASES.get(name, name) for name in names if name]


def _heading(path: Path) -> tuple[int, str] | None:
    for number, line in islice(read_lines(path), _HEADER_LINES):
        if {"roll", "pitch", "heading"} <= {*_names(line)}:
            return number, line
    return None


def is_explorer(path: Path) -> bool:
    return _heading(path) is not None


@dataclass(frozen=True, eq=False)
class Export:
    stamps: Array  # of GPS week 0, unless `dated`
    dated: bool
    geodetic: Array  # (n, 3) latitude, longitude, ellipsoidal height
    rpy: Array  # (n, 3) of the forward-left-up body against east-north-up at each place
    sigmas: Array | None  # (n, 6) of east, north, up, roll, pitch and yaw; NaN where not exported


class ExplorerFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._line, heading = _heading(path) or (0, "")
        below = (line for number, line in read_lines(path) if number > self._line and _CELL.search(line))
        first, second = next(below, ""), next(below, "")
        has_units = "(" in first
        self._cell = _CELL if "," in heading else _CELL_WITH_COMMA
        names, units = _names(heading), re.findall(r"\(.*?\)|[^\s;,\"]+", first.lower()) if has_units else []
        self._columns: dict[str, tuple[int, int]] = {}  # name -> its first cell, and how many it has
        self._width, row = 0, self._cell.findall(second if has_units else first)
        sexagesimal = "d m s" in first.lower() or len(row) == len(names) + 4
        for name, unit in zip(names, units if len(units) == len(names) else [""] * len(names), strict=True):
            if name in _POSE and re.search("ft|feet|rad|gon", unit):
                raise InputError(f"{path}: {name} is in {quoted(unit)}. {_REMEDY}")
            cells = 3 if name in _POSE[:2] and sexagesimal else 1
            if "hms" not in unit:
                self._columns.setdefault(name, (self._width, cells))
            self._width += cells
        if lacking := [name for name in ("gpstime", *_POSE) if name not in self._columns]:
            raise InputError(f"{path} has no column {lacking[0].replace('hell', 'H-Ell')}. {_REMEDY}")

    def _rows(self) -> Iterator[tuple[int, str, list[re.Match[str]] | None]]:
        """Every line, with its cells if it is a row of the table."""
        short = 0
        for number, line in read_lines(self.path):
            cells = list(self._cell.finditer(line)) if number > self._line else []
            is_row = sum(cell[0][-1].isdigit() for cell in cells) > len(cells) / 2
            if is_row and (short or len(cells) > self._width):
                raise InputError(
                    f"{self.path}, line {short or number}: its cells do not match the names on line "
                    f"{self._line}. {_REMEDY}"
                )
            if is_row and len(cells) < self._width:
                short, is_row = number, False
            yield number, line, cells if is_row else None
        if short:
            log.warning("%s: the last row is cut short, and is left out.", self.path)

    def _value(self, cells: list[re.Match[str]], name: str) -> float:
        if name not in self._columns:
            return np.nan
        first, count = self._columns[name]
        if count == 1:
            return parse_number(cells[first][0])
        size = sum(abs(parse_number(cells[first + i][0])) / 60**i for i in range(count))
        return -size if cells[first][0][0] in "-\u2212" else size

    def read(self) -> Export:
        times, rows = [], []
        for number, line, cells in self._rows():
            try:
                if cells:
                    rows.append([self._value(cells, name) for name in ("week", *_POSE, *_SIGMAS)])
                    times.append(nanoseconds(cells[self._columns["gpstime"][0]][0]))
            except (ValueError, ArithmeticError):
                raise InputError(
                    f"{self.path}, line {number}: cannot read {quoted(line)}. {_REMEDY}"
                ) from None
        values = np.array(rows).reshape(-1, 1 + len(_POSE) + len(_SIGMAS))
        week, pose, sigmas = values[:, 0], values[:, 1:7], values[:, 7:]
        if not rows or not np.isfinite(pose).all() or np.abs(pose[:, 0]).max() > 90 or max(times) > 2 * WEEK:
            raise InputError(f"{self.path} holds no rows, or rows that are no poses. {_REMEDY}")
        elapsed, dated = unwrapped(np.array(times), WEEK), bool(0 < week[0] < 9999)
        if (np.diff(elapsed) <= 0).any():
            late = elapsed[1:][np.diff(elapsed) <= 0][0] / SECOND
            raise InputError(f"{self.path}: its times do not increase at {late} s. Export more decimals.")
        start = utc_from_gps(int(week[0]) * WEEK + times[0]) if dated else GPS_EPOCH + times[0]
        roll, pitch, heading = np.radians(pose[:, 3:]).T
        return Export(
            elapsed - times[0] + start,
            dated,
            np.c_[np.radians(pose[:, :2]), pose[:, 2]],
            np.c_[roll, -pitch, 0.5 * np.pi - heading],
            np.c_[sigmas[:, :3], np.radians(sigmas[:, 3:])] if np.isfinite(sigmas[:, :3]).all() else None,
        )

    def write(self, path: Path, geodetic: Array, rpy: Array) -> None:
        """A copy with other poses. The header and the other columns stay as they are."""
        roll, pitch, yaw = np.degrees(rpy).T
        poses = iter(np.c_[np.degrees(geodetic[:, :2]), geodetic[:, 2], roll, -pitch, (90.0 - yaw) % 360.0])
        with path.open("w", encoding="utf-8") as file:
            for _, line, cells in self._rows():
                changes = (
                    zip((self._columns[name] for name in _POSE), next(poses), _POSE, strict=True)
                    if cells
                    else ()
                )
                for (first, count), value, name in sorted(changes, reverse=True):
                    assert cells
                    text = _sexagesimal(value) if count == 3 else f"{value:.{4 if name == 'hell' else 10}f}"
                    line = line[: cells[first].start()] + text + line[cells[first + count - 1].end() :]
                file.write(line + "\n")


def _sexagesimal(degrees: float) -> str:
    minutes, microseconds = divmod(round(abs(degrees) * 3.6e9), 60_000_000)
    return f"{'-' * int(degrees < 0)}{minutes // 60} {minutes % 60:02d} {microseconds / 1e6:09.6f}"
