"""Trajectories as NovAtel's Inertial Explorer exports them: text, with columns of the user's choice."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msnav.errors import InputError, quoted
from msnav.formats.text.columns import Header, find_columns
from msnav.formats.text.files import read_lines
from msnav.formats.text.table import NamedTable
from msnav.formats.text.times import nanoseconds, unwrapped
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import GPS_EPOCH, SECOND, WEEK, utc_from_gps

_POSE = ("latitude", "longitude", "hell", "roll", "pitch", "heading")
_SIGMAS = ("sdeast", "sdnorth", "sdheight", "rollsd", "pitchsd", "hdngsd")
_NAMES = {name: name for name in (*_POSE, *_SIGMAS)} | {
    "latitude": "lat|latitude",
    "longitude": "lon|longitude",
    "week": "week|gpsweek",
    "gpstime": "gpstime|corrtime",
}
_EXPECTED = "GPSTime in seconds of the week, Latitude, Longitude, H-Ell in metres, Roll, Pitch and Heading"


def _names_attitude(header: Header) -> bool:
    return {*_POSE[3:]} <= find_columns(header.titles, _NAMES).keys()


def is_explorer(path: Path) -> bool:
    with suppress(InputError):
        return bool(NamedTable(path, _EXPECTED, _names_attitude))
    return False


@dataclass(frozen=True, eq=False)
class Export:
    stamps: Array  # of GPS week 0, unless `dated`
    dated: bool
    geodetic: Array  # (n, 3) latitude, longitude, ellipsoidal height
    rpy: Array  # (n, 3) of the forward-left-up body against east-north-up at each place
    sigmas: Array | None  # (n, 6) of east, north, up, roll, pitch and yaw; NaN where not exported


class ExplorerFile(NamedTable):
    """Units stand in a row under the names. Degrees, minutes and seconds are three cells under one name."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, _EXPECTED, _names_attitude)
        self._cell = re.compile(rf'[^\s;"{self.delimiter or ""}]+')
        below = " ".join(next(super().lines(), (0, [""]))[1]).lower()
        units = re.findall(r'\(.*?\)|[^\s"]+', below) if "(" in below else []
        names = [name.strip() for name in self.first if name.strip()]
        sexagesimal = "d m s" in below or len(next(self.lines(), (0, []))[1]) == len(names) + 4
        self._cells: dict[str, range] = {}
        self.first = []
        for column, heading in enumerate(names):
            name, (_, unit) = next(iter(find_columns([heading], _NAMES).items()), ("", (0, "")))
            unit += units[column] if len(units) == len(names) else ""
            if name in _POSE and re.search("ft|feet|rad|gon", unit):
                raise InputError(f"{path}: {name} is in {quoted(unit)}. Export {_EXPECTED}.")
            count = 3 if name in _POSE[:2] and sexagesimal else 1
            if name and "hms" not in unit:
                self._cells.setdefault(name, range(len(self.first), len(self.first) + count))
            self.first += [heading] * count
        if lacking := [name for name in ("gpstime", *_POSE) if name not in self._cells]:
            raise InputError(
                f"{path} has no column {lacking[0].replace('hell', 'H-Ell')}. Export {_EXPECTED}."
            )

    def lines(self) -> Iterator[tuple[int, list[str]]]:
        """Those that are mostly numbers: a profile may add a footer."""
        for number, cells in super().lines():
            cells = self._cell.findall(" ".join(cells))
            if 2 * sum(cell[-1].isdigit() for cell in cells) > len(cells):
                yield number, cells

    def export(self) -> Export:
        wanted = [cell for cells in self._cells.values() for cell in cells]
        rows = self.read(wanted, lambda cells: nanoseconds(cells[self._cells["gpstime"][0]]))
        times, values = rows.times, np.full((len(rows.times), 1 + len(_POSE) + len(_SIGMAS)), np.nan)
        for column, name in enumerate(("week", *_POSE, *_SIGMAS)):
            if parts := [rows.values[:, wanted.index(cell)] for cell in self._cells.get(name, ())]:
                values[:, column] = np.copysign(sum(abs(p) / 60**i for i, p in enumerate(parts)), parts[0])
        week, pose, sigmas = values[:, 0], values[:, 1:7], values[:, 7:]
        if not np.isfinite(pose).all() or np.abs(pose[:, 0]).max() > 90 or times.max() > 2 * WEEK:
            raise InputError(f"{self.path} holds rows that are no poses. Export {_EXPECTED}.")
        if week[0] % 1 > 0:
            raise self.error(rows.lines[0], f"{week[0]:g} is no GPS week")
        elapsed, dated = unwrapped(times, WEEK), bool(0 < week[0] < 9999)
        if (np.diff(elapsed) <= 0).any():
            late = elapsed[1:][np.diff(elapsed) <= 0][0] / SECOND
            raise InputError(f"{self.path}: its times do not increase at {late} s. Export more decimals.")
        start = utc_from_gps(int(week[0]) * WEEK + int(times[0])) if dated else GPS_EPOCH + int(times[0])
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
        poses = np.c_[np.degrees(geodetic[:, :2]), geodetic[:, 2], roll, -pitch, (90.0 - yaw) % 360.0]
        rows = dict(zip((number for number, _ in self.lines()), poses, strict=False))
        from_the_right = sorted(enumerate(_POSE), key=lambda entry: -self._cells[entry[1]][0])
        with path.open("w", encoding="utf-8") as file:
            for number, line in read_lines(self.path):
                found = list(self._cell.finditer(line))
                for column, name in from_the_right if number in rows else ():
                    cells, value = self._cells[name], rows[number][column]
                    text = (
                        _sexagesimal(value) if len(cells) == 3 else f"{value:.{4 if name == 'hell' else 10}f}"
                    )
                    line = line[: found[cells[0]].start()] + text + line[found[cells[-1]].end() :]
                file.write(line + "\n")


def _sexagesimal(degrees: float) -> str:
    minutes, microseconds = divmod(round(abs(degrees) * 3.6e9), 60_000_000)
    return f"{'-' * int(degrees < 0)}{minutes // 60} {minutes % 60:02d} {microseconds / 1e6:09.6f}"
