"""IMU samples in a CSV file: EuRoC's layout, or any columns that a header names."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msnav.errors import InputError, quoted
from msnav.formats import imu_checks
from msnav.formats.drop_log import DropLog
from msnav.formats.imu_bursts import BurstTimer
from msnav.formats.streams import Stream, imu_stream
from msnav.formats.text import times
from msnav.formats.text.table import Table
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import DAY, SECOND, WEEK, gps_from_utc, utc_from_gps
from msnav.settings import Settings, updated

log = logging.getLogger("msnav.input")

_HEADER = "time [s], ax [m/s^2], ay [m/s^2], az [m/s^2], gx [rad/s], gy [rad/s], gz [rad/s]"
_LONGEST_STEP = SECOND // 2
# Names are matched in lower case, with only their letters and digits.
_ACCEL = "a|f|acc|accl|accel|acceleration|accelerometer|linearacceleration|linacc|specificforce|arss"
_GYRO = "g|w|gyr|gyro|gyroscope|angularvelocity|angularrate|angvel|omega|rate|wrss"
_TIMES = (  # best first: a header's stamp is the sensor's time, and a plain time beside it the recorder's
    "(field)?headerstamp",
    "(gps|unix|utc|system|imu)?(t|time|stamp|timestamp|datetime|tow|sow|timeofweek|seconds|secondsofweek)",
    "(field)?(header)?(stamp)?secs?",
)
_SPELLINGS = {
    "m/s^2": "ms2|mss|mps2|msec2|ms",  # a superscript may have been lost with its code page
    "g": "g|gs",
    "mg": "mg",
    "ft/s^2": "fts2",
    "rad/s": "rads1?|radsec|radps|radianss|radpers",
    "deg/s": "degs1?|degsec|dps|degps|degreess|degpers",
    "mrad/s": "mrads",
    "deg/h": "degh|deghr",
    "s": "s|sec|secs|seconds",
    "ms": "ms|msec|millis|milliseconds",
    "us": "us|usec|micros|microseconds",
    "ns": "ns|nsec|nanos|nanoseconds",
}


@dataclass(frozen=True)
class _Column:
    index: int
    unit: str | None
    title: str


def _plain(text: str) -> str:
    text = re.sub("[\u00b5\u03bc]", "u", text.lower()).replace("\u00b2", "2")
    return re.sub("[^a-z0-9]", "", re.sub("[\u00b0\u00ba]|\ufffd(?=/)", "deg", text))


def _find(table: Table, cells: list[str], pattern: str, units: list[str]) -> _Column | None:
    """The column whose name matches, with the unit that follows it in brackets or as a suffix."""
    found, known = [], "|".join(_SPELLINGS[unit] for unit in units)
    for index, cell in enumerate(cells[: len(table.first)]):
        name, *bracket = re.split(r"[(\[]", cell, maxsplit=1)
        match = re.fullmatch(f"(?:field|imu)?(?:{pattern})(?P<unit>{known})??", _plain(name))
        if not match:
            continue
        text = re.sub("utc|unix|gpst?", "", match["unit"] or _plain("".join(bracket)))
        unit = next((unit for unit in units if re.fullmatch(_SPELLINGS[unit], text)), text or None)
        found.append(_Column(index, unit, cell))
    if len(found) > 1 and "s" not in units:
        listed = " and ".join(quoted(column.title) for column in found[:3])
        raise InputError(f"{table.path}: the columns {listed} could be the same reading. Rename all but one.")
    return found[0] if found else None


def _triple(table: Table, cells: list[str], names: str, units: dict[str, float]) -> list[_Column]:
    found = (_find(table, cells, f"(?:{names}){axis}|{axis}(?:{names})", list(units)) for axis in "xyz")
    return [column for column in found if column]


def _header(table: Table) -> list[str] | None:
    """The nearest line that names columns, with the units of a row below it."""
    below: list[str] = []
    for cells in table.headings():
        if len(_triple(table, cells, _ACCEL, imu_checks.ACCEL_UNITS)) > 1 or (
            len(_triple(table, cells, _GYRO, imu_checks.GYRO_UNITS)) > 1
        ):
            if len(below) != len(cells):
                return cells
            return [
                n if re.search(r"[(\[]", n) else f"{n} [{unit}]" for n, unit in zip(cells, below, strict=True)
            ]
        below = cells if any(re.fullmatch(_SPELLINGS["m/s^2"] + "|g", _plain(c)) for c in cells) else []
    return None


def names_imu_columns(table: Table) -> bool:
    return _header(table) is not None


def _scales(table: Table, columns: list[_Column], units: dict[str, float], configured: str | None) -> Array:
    scales = []
    for column in columns:
        unit = configured or column.unit or next((c.unit for c in columns if c.unit), next(iter(units)))
        if unit not in units:
            raise InputError(
                f"{table.path}: the unit of column {quoted(column.title)} is not known. "
                f"Write one of {', '.join(units)} in the header, and convert the values if need be."
            )
        scales.append(units[unit])
    if configured and columns[0].unit not in (None, configured):
        log.warning("%s: the config's %s overrides the header's unit.", table.path.name, configured)
    return np.array(scales)


def _time_reader(table: Table, cells: list[str]) -> tuple[Callable[[list[str]], int], bool]:
    """The function that gives a row's time, and whether the header calls it GPS time."""
    units = list(times.UNITS)
    column = next(filter(None, (_find(table, cells, name, units) for name in _TIMES)), None)
    if column is None:
        raise InputError(f"{table.path}: no column is named time. Use a header such as: {_HEADER}")
    index, dated = column.index, ":" in table.first[column.index]
    if column.unit not in (None, *units) and not dated:
        raise InputError(f"{table.path}: the unit of column {quoted(column.title)} is not s, ms, us or ns.")
    parse = times.time_parser(table.first[index], column.unit)
    gps = bool(re.search("gps|tow|sow|week", column.title.lower()))
    if week := _find(table, cells, "(gps)?week", units):
        return lambda row: int(row[week.index]) * WEEK + parse(row[index]), True
    if nanos := _find(table, cells, "(header)?(stamp)?(nsecs?|nanosec)", units):
        return lambda row: parse(row[index]) + int(row[nanos.index]), gps
    return lambda row: parse(row[index]), gps


def _unnamed(table: Table) -> list[str]:
    """Names for seven bare columns. Gravity shows which three are the accelerometer's."""
    titled = any(len(cells) == len(table.first) for cells in table.headings()[:1])
    if len(table.first) == 7 and not titled:
        values = np.nan_to_num(table.read(range(1, 7)).values[:200]).clip(-1e6, 1e6)
        sizes = np.linalg.norm(np.median(values, axis=0).reshape(2, 3), axis=1)
        if sizes.max() > 3 * sizes.min():
            accel, gyro = ["ax", "ay", "az"], ["gx", "gy", "gz"]
            names = ["time", *(accel + gyro if sizes[0] > sizes[1] else gyro + accel)]
            log.warning("%s has no header. Its columns are taken as %s.", table.path.name, ", ".join(names))
            return names
    raise InputError(f"{table.path}: the columns cannot be told apart. Use a header such as: {_HEADER}")


def _to_utc(
    path: Path, stamps: Array, period: int | None, gps: bool, near: Callable[[], int | None]
) -> Array:
    """``period`` is a day or a week, for a clock that starts again after it."""
    if period:
        hint = near()
        if hint is None:
            raise InputError(f"{path} has times of the day or week, but no date. Set input.day: YYYY-MM-DD.")
        stamps = times.unwrapped(stamps, period)
        first = int(stamps[0])
        stamps = stamps + (times.nearest(first, period, gps_from_utc(hint) if gps else hint) - first)
    if gps:
        log.info("%s: times are GPS time, and are converted to UTC.", path.name)
        stamps = np.array([utc_from_gps(stamp) for stamp in stamps.clip(0, times.LATEST_STAMP).tolist()])
    return stamps


def _stamps(table: Table, read: Array, gps: bool, near: Callable[[], int | None]) -> Array:
    if any(re.fullmatch(r"\d\d?:\d\d:[\d.,]+", cell) for cell in table.first):
        return _to_utc(table.path, read, DAY, gps, near)
    if gps and any(":" in cell for cell in table.first):
        read = read - utc_from_gps(0)
    return _to_utc(table.path, read, WEEK if gps and read.max() < 2 * WEEK else None, gps, near)


def read_imu(path: Path, settings: Settings, drops: DropLog, near: Callable[[], int | None]) -> Stream:
    """Checked samples in the body's units and axes. ``near`` dates a file that has no date of its own."""
    given = settings.input
    table = Table(path, f"IMU samples under a header such as: {_HEADER}")
    cells = _header(table) or _unnamed(table)
    table.check_width(cells)
    gyro = _triple(table, cells, _GYRO, imu_checks.GYRO_UNITS)
    accel = _triple(table, cells, _ACCEL, imu_checks.ACCEL_UNITS)
    if len(gyro) < 3 or len(accel) < 3:
        lacking = "angular rate" if len(gyro) < 3 else "acceleration"
        raise InputError(f"{path} lacks x, y and z columns of {lacking}. Use a header such as: {_HEADER}")
    time, gps = _time_reader(table, cells)
    rows = table.read([column.index for column in gyro + accel], time)
    gps = given.imu_time_scale == "gps" if given.imu_time_scale else gps
    stamps = _stamps(table, rows.times, gps, near)

    finite = np.flatnonzero((np.abs(rows.values) < imu_checks.LARGEST_READING).all(axis=1))
    drops.drop("imu.not_finite", f"{path.name} has rows with NaN or no value", len(stamps) - len(finite))
    if len(finite) < 2:
        raise InputError(f"{path} holds fewer than two whole samples. Check that this is the right file.")
    timer = BurstTimer(path.name, drops)
    stamps[finite] = list(map(timer.stamp, stamps[finite].tolist(), rows.values[finite]))
    order = finite[times.in_order(stamps[finite], path, "imu", drops.counts)]
    stamps = stamps[order] + given.time_offset_s.nanoseconds("imu")
    if len(stamps) < 2 or np.median(np.diff(stamps)) > _LONGEST_STEP:
        raise InputError(
            f"{path}: the samples seem to be more than {_LONGEST_STEP / SECOND} s apart. "
            "Name the unit of time in the header, as in: time [ms]."
        )
    rates = rows.values[order, :3] * _scales(table, gyro, imu_checks.GYRO_UNITS, given.imu_gyro_unit)
    forces = rows.values[order, 3:] * _scales(table, accel, imu_checks.ACCEL_UNITS, given.imu_accel_unit)
    rates, forces = rates @ given.body_from_gyro.T, forces @ given.body_from_accelerometer.T
    if gyro[0].unit == "deg/s":  # a header that says rad/s is still checked: it is often copied from EuRoC's
        settings = updated(settings, {"input": {"imu_gyro_unit": "deg/s"}})
    imu_checks.check_series(path, stamps, rates, forces, settings)
    return imu_stream(stamps, rates, forces)
