"""Times as text files write them."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Callable
from datetime import date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np

from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import DAY, SECOND, midnight

log = logging.getLogger("msnav.input")

UNITS = {"s": SECOND, "ms": 1_000_000, "us": 1_000, "ns": 1}
DATED = 3650 * DAY  # an earlier stamp counts from switch-on
LATEST_STAMP = 2**32 * SECOND  # the year 2106, where the stamps of ROS 1 end
_EARLIEST_UNIX_S = 1e8  # 1973. A smaller number counts from switch-on, and its size says nothing of its unit
_CALENDAR = re.compile(
    r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)[ T]+(\d\d?):(\d\d):(\d\d(?:[.,]\d*)?) ?(?:Z|UTC|([-+])(\d\d):?(\d\d))?"
)
_CLOCK = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d*)?)")


def nanoseconds(text: str, unit: int = SECOND) -> int:
    """A decimal number of ``unit``, exactly."""
    whole, _, fraction = text.partition(".")
    if whole.isdigit() and (not fraction or fraction.isdigit()):
        return int(whole + fraction) * unit // 10 ** len(fraction)
    number = Decimal(text.strip().replace(",", ".").replace("\u2212", "-"))
    if not number.is_finite() or number.adjusted() > 20:
        raise ValueError(text)
    return int(number * unit)


def time_of_day(hours: str, minutes: str, seconds: str) -> int:
    if int(hours) > 24 or int(minutes) > 59 or nanoseconds(seconds) >= 61 * SECOND:
        raise ValueError(f"{hours}:{minutes}:{seconds}")
    return (int(hours) * 60 + int(minutes)) * 60 * SECOND + nanoseconds(seconds)


def parse_calendar(text: str) -> int:
    """A date, year first, and a time. It is UTC unless it names its zone."""
    match = _CALENDAR.fullmatch(text.strip())
    if not match:
        raise ValueError(text)
    year, month, day, hours, minutes, seconds, sign, zone_hours, zone_minutes = match.groups()
    zone = time_of_day(zone_hours, zone_minutes, "0") * int(sign + "1") if sign else 0
    return midnight(date(int(year), int(month), int(day))) + time_of_day(hours, minutes, seconds) - zone


def parse_clock(text: str) -> int:
    match = _CLOCK.fullmatch(text.strip())
    if not match:
        raise ValueError(text)
    return time_of_day(*match.groups())


def time_parser(example: str, unit: str | None = None) -> Callable[[str], int]:
    """The parser for a column. With no unit given, a Unix time shows it by its size; others are seconds."""
    if ":" in example:
        return parse_clock if _CLOCK.fullmatch(example) else parse_calendar
    if unit is None:
        try:
            size = nanoseconds(example, 1)
        except (ValueError, ArithmeticError):
            size = 0
        fits = (
            name for name, step in UNITS.items() if _EARLIEST_UNIX_S * SECOND < size * step < LATEST_STAMP
        )
        unit = next(fits, "s")
    step = UNITS[unit]
    return lambda text: nanoseconds(text, step)


def unwrapped(times: Array, period: int) -> Array:
    """Times of day or of week that go on counting where the clock starts again."""
    steps = np.diff(times, prepend=times[:1])
    return times + period * np.cumsum((steps < -period // 2).astype(np.int64) - (steps > period // 2))


def nearest(time: int, period: int, near: int) -> int:
    """``time`` plus the whole number of periods that brings it closest to ``near``."""
    return time + (near - time + period // 2) // period * period


def in_order(stamps: Array, path: Path, sensor: str, counts: Counter[str]) -> Array:
    """Indices that sort a file's rows, without those stamped zero or like the one before. Each is counted."""
    dated = np.median(stamps) > DAY  # a log that counts from switch-on may well begin at zero
    kept = np.flatnonzero(stamps != 0) if dated else np.arange(len(stamps))
    order = kept[np.argsort(stamps[kept], kind="stable")]
    fresh = np.diff(stamps[order], prepend=stamps[order[:1]] - 1) > 0
    if 2 * fresh.sum() < len(order) - 1:
        raise InputError(
            f"{path}: {len(order)} rows have only {fresh.sum()} different times. A spreadsheet rounds long "
            "numbers: use the original file, or save the times with all their digits."
        )
    found = {
        "zero_stamp": len(stamps) - len(kept),
        "unsorted": int((np.diff(stamps[kept]) < 0).sum()),
        "repeated": int((~fresh).sum()),
    }
    if found := {name: count for name, count in found.items() if count}:
        counts.update({f"{sensor}.{name}": count for name, count in found.items()})
        listed = ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in found.items())
        log.warning("%s: rows were put in order of time (%s).", path.name, listed)
    return order[fresh]


def format_stamp(stamp: int) -> str:
    """A UTC date and time, for messages."""
    stamp = max(min(int(stamp), 2**63), -(2**63))
    return (datetime(1970, 1, 1) + timedelta(microseconds=stamp // 1000)).isoformat(" ", "milliseconds")
