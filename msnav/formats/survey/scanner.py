"""Points in the scanner's frame, streamed from a bag, a LAS file or a text file."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from msnav.core.measurements import Scan
from msnav.errors import InputError, quoted
from msnav.formats import topics
from msnav.formats.config import load_settings
from msnav.formats.drop_log import DropLog
from msnav.formats.messages.profiles import LASER_SCAN, ProfileDecoder
from msnav.formats.survey import las
from msnav.formats.survey.clocks import Clock, Scale, match_clock
from msnav.formats.text.columns import find_columns
from msnav.formats.text.files import open_text
from msnav.formats.text.table import Table
from msnav.formats.text.times import LATEST_STAMP, UNITS
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.settings import Settings

log = logging.getLogger("msnav.input")

TEXT_SUFFIXES = (".csv", ".txt", ".tsv", ".xyz", ".asc")
BLOCK_POINTS = 250_000
_TEXT_ROWS = 50_000
_FEWEST_FOR_TIMES = 10  # so many points all at time zero have no times
_EXPECTED = "scanner points under a header that names time, x, y and z, and perhaps intensity"
_COLUMN_NAMES = {
    "time": r"t|(gps|utc|unix)?time(stamp)?|stamp|sow|sod|tow|secondsof(day|week)",
    **{axis: rf"(socs|scanner|xyz)?{axis}" for axis in "xyz"},
    "intensity": r"i|intensity|reflectance|reflectivity|amplitude",
}
_LENGTHS_M = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}


@dataclass(frozen=True, eq=False)
class Block:
    """Points in the file's order. A point's time is ``zero`` + its ``seconds``, on the file's clock."""

    zero: int  # nanoseconds; it keeps the digits that a float of Unix time would lose
    seconds: Array  # (n,) float64
    points: Array  # (n, 3) metres
    intensities: Array | None
    record: Array | None = None  # all attributes, from a LAS file
    share: float = 0.0  # of the input that has been read


class Scanner:
    """``blocks`` starts from the beginning each time. input.time_offset_s.lidar is applied."""

    path: Path
    settings: Settings  # from a bag, with the scanner's mounting filled in
    header: Any = None  # of a LAS file
    scale: Scale = "unknown"

    def __init__(self, path: Path, config: Path | None) -> None:
        self.path, self.settings, self.drops = path, load_settings(config), DropLog()

    @property
    def _offset(self) -> int:
        return self.settings.input.time_offset_s.nanoseconds("lidar")

    def blocks(self) -> Iterator[Block]:
        raise NotImplementedError

    def require_mounting(self, settings: Settings) -> Pose:
        if settings.lidar.body_from_lidar is None:
            raise InputError(
                f"{self.path}: nothing says where the scanner is against the IMU. Set lidar.body_from_lidar "
                "(translation_m for the lever arm, rpy_deg for the boresight) in a file given with --config."
            )
        return settings.lidar.body_from_lidar.pose

    def clock(self, span: tuple[int, int], scale: Scale) -> Clock:
        """How this file's times count against another recording."""
        for block in self.blocks():
            times = block.seconds[np.abs(block.seconds) < LATEST_STAMP / SECOND]
            if len(times):
                if len(times) > _FEWEST_FOR_TIMES and not times.any() and self.scale == "unknown":
                    break
                time = block.zero + round(float(np.quantile(times, 0.5, method="lower")) * SECOND)
                return match_clock(time, self.scale, span, scale)
        raise InputError(
            f"{self.path} has no points with a time in seconds. Export each point's GPS time, "
            "or set input.point_time_unit for a text file in another unit."
        )


class LasScanner(Scanner):
    def __init__(self, path: Path, config: Path | None) -> None:
        super().__init__(path, config)
        self._file = las.LasFile(path)
        self._file.require_times()
        self.header = self._file.header
        reach = np.abs(np.r_[self.header.mins, self.header.maxs]).max()
        if self._file.crs is not None and reach > 20_000:  # beyond the range of any scanner
            raise InputError(
                f"{path} is already georeferenced, in {self._file.crs.name}. "
                "Export the points in the scanner's own frame."
            )

    def blocks(self) -> Iterator[Block]:
        done = 0
        for record in self._file.records():
            done += len(record)
            points, array = las.coordinates(record) * self._file.metres, record.array
            share = done / self._file.count
            yield Block(self._offset, array["gps_time"].copy(), points, array["intensity"], array, share)


class _LongTable(Table):
    def blocks(self, columns: list[int]) -> Iterator[tuple[Array, int]]:
        """Values and the characters read so far. NumPy reads for as long as the rows are plain."""
        line, size = self._start, 0
        with open_text(self.path) as file:
            lines = islice(file, line - 1, None)
            while block := list(islice(lines, _TEXT_ROWS)):
                try:
                    values = np.loadtxt(block, delimiter=self.delimiter, ndmin=2, comments=None)
                except (ValueError, UserWarning):
                    break
                if values.shape[1] != len(self.first):
                    break
                line, size = line + len(block), size + sum(map(len, block))
                yield values[:, columns], size
            else:
                return
        rows = (row for row in self._rows() if row[0] >= line)
        while cells := list(islice(rows, _TEXT_ROWS)):
            size += sum(len(cell) + 1 for cell in cells[0][1]) * len(cells)
            yield np.array([self._numbers(cells, column) for column in columns]).T, size


class TextScanner(Scanner):
    def __init__(self, path: Path, config: Path | None) -> None:
        super().__init__(path, config)
        self._table = _LongTable(path, _EXPECTED)
        for heading in self._table.headings():
            found = find_columns(heading[: len(self._table.first)], _COLUMN_NAMES)
            if {"time", "x", "y", "z"} <= found.keys():
                self._table.check_width(heading)
                break
        else:
            raise InputError(f"{path}: no line names its columns. Expected {_EXPECTED}.")
        self._columns = [column for column, _ in found.values()]
        self._lengths = np.array([self._unit(found[axis][1] or "m", _LENGTHS_M) for axis in "xyz"])
        self._tick = (
            self._unit(self.settings.input.point_time_unit or found["time"][1] or "s", UNITS) / SECOND
        )

    def _unit(self, name: str, known: dict[str, Any]) -> float:
        if name not in known:
            raise InputError(f"{self.path}: the unit {quoted(name)} is not known. Use {', '.join(known)}.")
        return float(known[name])

    def blocks(self) -> Iterator[Block]:
        total = self.path.stat().st_size
        for values, size in self._table.blocks(self._columns):
            intensities = values[:, 4] if values.shape[1] > 4 else None
            points = values[:, 1:4] * self._lengths
            yield Block(self._offset, values[:, 0] * self._tick, points, intensities, None, size / total)


class BagScanner(Scanner):
    scale = "unix"

    def __init__(self, path: Path, config: Path | None) -> None:
        from msnav.formats.bags.mountings import (
            with_extrinsics,  # late: the bag libraries take a while to load
        )
        from msnav.formats.bags.source import BagSource

        self.path, self.drops = path, DropLog()
        source = BagSource(path, config, self.drops)
        self._bag, wanted = source.bag, source.settings.input.topics.points
        profiles = [name for name, kind in self._bag.types.items() if kind == LASER_SCAN]
        named = [name for name in profiles if wanted and name.lstrip("/") == wanted.lstrip("/")]
        found = named or source.candidates("points") or profiles
        if not found:
            raise InputError(
                f"{path} has no PointCloud2 or LaserScan topic, only {topics.listed(list(self._bag.types))}. "
                "Give the scanner's recording."
            )
        self._topic = topics.choose("points", found, path)
        roles = {"points": self._topic}
        if imus := source.candidates("imu"):
            roles["imu"] = topics.choose("imu", imus, path)
        self.settings = with_extrinsics(self._bag, source.settings, roles, ["lidar"])

    def _scans(self) -> Iterator[tuple[int, Scan]]:
        decoder = ProfileDecoder(self.settings, self.drops)
        for time, message in self._bag.read(self._topic):
            scan = decoder.scan(message)
            if scan is not None and len(scan.points):
                yield time, scan

    def blocks(self) -> Iterator[Block]:
        scans, size = [], 0
        for time, scan in self._scans():
            scans.append(scan)
            size += len(scan.points)
            if size >= BLOCK_POINTS:
                yield _joined(scans, (time - self._bag.start) / max(self._bag.end - self._bag.start, 1))
                scans, size = [], 0
        if scans:
            yield _joined(scans, 1.0)


def _joined(scans: list[Scan], share: float) -> Block:
    zero = scans[0].stamp
    seconds = [
        np.add(
            np.zeros(len(s.points)) if s.times is None else s.times, (s.stamp - zero) / SECOND, dtype=float
        )
        for s in scans
    ]
    shades = [np.zeros(len(s.points), np.float32) if s.intensities is None else s.intensities for s in scans]
    points = np.concatenate([scan.points for scan in scans])
    return Block(zero, np.concatenate(seconds), points, np.concatenate(shades), None, share)


def open_scanner(path: Path, config: Path | None = None) -> Scanner:
    suffix = path.suffix.lower()
    if not path.exists():
        raise InputError(
            f"{path}: no such file or folder. Give a bag, or a LAS or CSV file of scanner points."
        )
    if suffix in (".rxp", ".rdbx"):
        raise InputError(
            f"{path} is in Riegl's closed format. Export it as LAS or CSV, in the scanner's own coordinate "
            "system and with times: see docs/georeference.md."
        )
    if path.is_file() and suffix in (*las.SUFFIXES, *TEXT_SUFFIXES):
        return LasScanner(path, config) if suffix in las.SUFFIXES else TextScanner(path, config)
    return BagScanner(path, config)
