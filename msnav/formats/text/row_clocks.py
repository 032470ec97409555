"""The columns of a table that give a row's time, and how they come to be Unix UTC."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import takewhile
from pathlib import Path

import numpy as np

from msnav.errors import InputError, quoted
from msnav.formats.text import times
from msnav.formats.text.columns import Column, Header
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import DAY, GPS_EPOCH, SECOND, WEEK, gps_from_utc, midnight, utc_from_gps

log = logging.getLogger("msnav.input")

Near = Callable[[], int | None]  # a stamp of the recording, for a file that has no date of its own
Cells = list[str]

_SCALE = "(?:gps|gnss|unix|utc|posix|epoch|system|imu|ros|sensor|sample|logging|boot|elapsed)"
_OF_WEEK = "(?:gps|gnss)?(?:i?tow|sow|timeofweek|secondsofweek|weeksec(?:ond)?s?)|gms"
_TIME = (
    f"(?:field)?(?:{_SCALE}{{0,2}}(?:time|stamp|timestamp|datetime|seconds|timeofday){_SCALE}?|{_OF_WEEK}"
    "|gpst|utc|unix|epoch|millis|micros|nanos)"
)
_STAMP = "(?:field)?headerstamp"
_SECONDS = "(?:field)?(?:header)?(?:stamp|time)?secs?"
_NANOSECONDS = "(?:field)?(?:header)?(?:stamp|time)?(?:nsecs?|nanosec)"
_CALENDAR = ("year", "month", "day", "hour", "min(?:ute)?", "sec(?:ond)?s?")
_FRACTIONS = {"nano(?:seconds?)?": 1, "mill[ie]sec(?:ond)?s?": times.UNITS["ms"]}
_IMPLIED_UNITS = {"itow": "ms", "gms": "ms", "millis": "ms", "micros": "us", "nanos": "ns"}
_XSENS_TICK = SECOND // 10_000
_USUAL_STEP = SECOND // 100
_DATE = re.compile(r"(\d{4})[-/.]?(\d\d?)[-/.]?(\d\d?)")


@dataclass(frozen=True)
class RowClock:
    """``read`` gives nanoseconds since the Unix or the GPS epoch, since switch-on, or of a ``period``."""

    column: Column
    read: Callable[[Cells], int]
    gps: bool = False
    period: int | None = None  # a day or a week
    wraps: int | None = None  # of a counter

    def to_utc(self, path: Path, read: Array, near: Near, gps: bool | None = None) -> Array:
        """``gps`` overrides what the header says. Times since switch-on stay as they are."""
        stated, gps = gps is not None, self.gps if gps is None else gps
        period = self.period or (WEEK if gps and read.max() < 2 * WEEK else None)
        stamps = times.unwrapped(read, restart) if (restart := period or self.wraps) else read
        first = int(stamps[0])
        if period:
            if (hint := near()) is None:
                raise InputError(
                    f"{path} has times of the day or week, but no date with the year first. "
                    "Set input.day: YYYY-MM-DD."
                )
            stamps = stamps + (times.nearest(first, period, gps_from_utc(hint) if gps else hint) - first)
        elif gps and self.column.unit == "calendar":
            stamps = stamps - GPS_EPOCH
        elif gps and (hint := near()) and abs(first - hint) < 2 * DAY:
            if not stated:
                log.warning(
                    "%s: %s counts from 1970, and is taken as UTC. If it is GPS time, set "
                    "input.time_offset_s to -18 for this sensor.",
                    *(path.name, quoted(self.column.title)),
                )
                return stamps
            stamps = stamps - GPS_EPOCH
        if gps:
            log.info("%s: times are GPS time, and are converted to UTC.", path.name)
            stamps = np.array([utc_from_gps(stamp) for stamp in stamps.clip(0, times.LATEST_STAMP).tolist()])
        return stamps

    def likely_unit(self, row: Cells, step: float) -> str:
        """The unit in which the column would advance as an IMU's does, where it now does by ``step``."""
        before, after = row[: self.column.index], row[self.column.index + 1 :]
        with suppress(ValueError, ArithmeticError):
            tick = self.read([*before, "1", *after]) - self.read([*before, "0", *after])
            return min(
                times.UNITS, key=lambda unit: abs(math.log(step * times.UNITS[unit] / tick / _USUAL_STEP))
            )
        return "ms"


def _day(cell: str) -> int:
    if not (match := _DATE.fullmatch(cell.strip())):
        raise ValueError(cell)
    return midnight(date(*map(int, match.groups())))


def _compact_clock(cell: str) -> int:
    text = cell.strip()
    return times.time_of_day(text[:2], text[2:4], text[4:])


def _shared_steps(one: str, other: str) -> int:
    """How many folders two paths begin with in common."""
    pairs = zip(one.split("/")[:-1], other.split("/")[:-1], strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


class _Finder:
    """Every clock that a header names, tried on one of its rows."""

    def __init__(self, path: Path, header: Header, row: Cells, anchor: Column) -> None:
        self._path, self._header, self._row, self._anchor = path, header, row, anchor

    def _all(self, pattern: str) -> list[Column]:
        """Where several topics stand side by side, the anchor's own comes first."""
        found = [it for it in self._header.all(pattern, times.UNITS) if self._row[it.index].strip()]
        topics = [_shared_steps(column.title, self._anchor.title) for column in found]
        return [column for column, shared in zip(found, topics, strict=True) if shared == max(topics)]

    def _whole(self, pattern: str) -> list[Column]:
        """Without a stamp's nanoseconds, where its seconds are there too."""
        found, nanos = self._all(pattern), {column.index for column in self._all(_NANOSECONDS)}
        return [column for column in found if column.index not in nanos] or found

    def _plain(self, column: Column) -> RowClock:
        index, example = column.index, self._row[column.index].strip()
        title = (column.name + ("" if column.by_hand else column.title.rpartition("/")[2])).lower()
        gps = bool(re.search("gps|tow|sow|week|gms", title)) and not re.search("utc|unix", title)
        compact = column.unit is None and "utc" in title and re.fullmatch(r"\d{6}([.,]\d*)?", example)
        if compact or re.fullmatch(r"\d\d?:\d\d:[\d.,]+", example):
            clock = _compact_clock if compact else times.parse_clock
            for day in self._all(f"{_SCALE}?date{_SCALE}?"):
                if _DATE.fullmatch(self._row[day.index].strip()):
                    return self._dated(
                        column, lambda row, at=day.index: _day(row[at]) + clock(row[index]), gps
                    )
            return RowClock(column, lambda row: clock(row[index]), gps, DAY)
        if ":" in example:
            return self._dated(column, lambda row: times.parse_calendar(row[index]), gps)
        if column.unit not in (None, *times.UNITS):
            raise InputError(
                f"{self._path}: the unit of column {quoted(column.title)} is not s, ms, us or ns."
            )
        parse = times.time_parser(example, column.unit or _IMPLIED_UNITS.get(column.name))
        return RowClock(column, lambda row: parse(row[index]), gps)

    @staticmethod
    def _dated(column: Column, read: Callable[..., int], gps: bool) -> RowClock:
        return RowClock(
            Column(column.index, column.title, column.name, "calendar", column.by_hand), read, gps
        )

    def _with_nanoseconds(self, column: Column) -> RowClock:
        whole, nanos = self._plain(column), self._all(_NANOSECONDS)
        return _sum(whole, nanos[0], 1, whole.gps) if nanos and nanos[0].index != column.index else whole

    def _by_week(self) -> Iterator[RowClock]:
        for week in self._all("(?:gps|gnss)?week(?:number|no)?|gwk|wn")[:1]:
            for column in self._all(_OF_WEEK) or self._all(f"{_TIME}|t|{_SECONDS}"):
                with suppress(ValueError, ArithmeticError):
                    clock = self._plain(column)
                    if clock.read(self._row) < 2 * WEEK and not clock.period:
                        yield _sum(clock, week, WEEK, True)
                        return

    def _by_calendar(self) -> Iterator[RowClock]:
        """Year, month, day, hour, minute and second, each in a column."""
        found = [self._all(f"(?:utc|gps)?{name}") for name in _CALENDAR]
        if all(found):
            parts = [columns[0].index for columns in found]
            small = [
                (it.index, size) for name, size in _FRACTIONS.items() for it in self._all(f"(?:utc)?{name}")
            ]

            def read(row: Cells) -> int:
                year, month, day, *clock = (row[index].strip() for index in parts)
                fraction = sum(times.nanoseconds(row[index], size) for index, size in small[:1])
                return midnight(date(int(year), int(month), int(day))) + times.time_of_day(*clock) + fraction

            with suppress(ValueError, ArithmeticError):
                if read(self._row) > GPS_EPOCH + WEEK:  # a receiver that has had no fix writes 1970 or zeros
                    yield self._dated(found[-1][0], read, "gps" in found[-1][0].name)

    def loosely_named(self) -> Iterator[RowClock]:
        """The only column with a time in its name, such as host_time."""
        if len(found := self._all(".*time(?:stamp)?|date")) == 1:
            yield self._plain(found[0])

    def clocks(self) -> Iterator[RowClock]:
        """A message's stamp is the sensor's time, and a plain time beside it the recorder's."""
        yield from map(self._with_nanoseconds, self._whole(f"{_STAMP}(?:secs?)?")[:1])
        yield from self._by_week()
        seconds = {column.index for column in self._all(_SECONDS)}
        for column in self._whole(_TIME):  # nanoseconds go with the column of seconds, if there is one
            yield self._with_nanoseconds(column) if seconds <= {column.index} else self._plain(column)
        yield from self._by_calendar()
        yield from map(self._with_nanoseconds, (self._whole(_SECONDS) or self._all(f"{_SCALE}?t"))[:1])
        for column in self._all("sampletimefine"):
            tick = times.UNITS.get(column.unit or "", _XSENS_TICK)
            yield RowClock(column, _counter(column.index, tick), wraps=2**32 * tick)


def _counter(index: int, tick: int) -> Callable[[Cells], int]:
    return lambda row: times.nanoseconds(row[index], tick)


def _sum(clock: RowClock, column: Column, tick: int, gps: bool) -> RowClock:
    more = _counter(column.index, tick)
    return RowClock(clock.column, lambda row: clock.read(row) + more(row), gps)


def find_clocks(path: Path, header: Header, row: Cells, anchor: Column) -> list[RowClock]:
    """The best first, and only those named by hand if there are any. ``anchor`` is a column of readings."""
    finder = _Finder(path, header, row, anchor)
    clocks: list[RowClock] = []
    try:
        clocks.extend(finder.clocks())
    except InputError:
        if not clocks:
            raise
    return [clock for clock in clocks if clock.column.by_hand] or clocks or list(finder.loosely_named())
