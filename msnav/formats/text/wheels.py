"""The wheels' speed in a table: the vehicle's, that of a left and a right wheel, or a distance driven."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from msnav.core.measurements import WheelSpeed
from msnav.errors import InputError, quoted
from msnav.formats.drop_log import DropLog
from msnav.formats.streams import Stream
from msnav.formats.text import times
from msnav.formats.text.columns import Column, Header
from msnav.formats.text.pos import FASTEST_M_S
from msnav.formats.text.row_clocks import Near
from msnav.formats.text.series import Series
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.settings import Settings

log = logging.getLogger("msnav.input")

SPEEDS_M_S = {
    "m/s": 1.0,
    "km/h": 1 / 3.6,
    "mph": 0.44704,
    "kn": 1852 / 3600,
    "cm/s": 0.01,
    "mm/s": 0.001,
    "ft/s": 0.3048,
}
_DISTANCES_M = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_HEADER = "time [s], speed [m/s]"
_OF = "(?:wheels?|odo|odom|odometer|odometry|encoder)"
_SPEED = "(?:speed|spd|velocity|vel|v)"
_DISTANCE = f"(?:{_OF}|total)?(?:distance|dist)|odometer|odo"
_SHORTEST_STEP = 8 * SECOND // 100  # between two distances; over less, a pulse more or less would show


def _wheel(side: str) -> str:
    return f"{_OF}?{_SPEED}?(?:{side})(?:wheel)?{_SPEED}?"


_FORMS = (  # the best first. A pair is averaged, and the unsteered axle's goes before the other
    (f"{_OF}{_SPEED}",),
    (_wheel("rl|lr|rearleft|leftrear"), _wheel("rr|rearright|rightrear")),
    (_wheel("l|left"), _wheel("r|right")),
    (f"(?:vehicle|car|forward|linear|longitudinal)?{_SPEED}",),
    (f"(?:field)?(?:twist){{0,2}}linear{_SPEED}?x|{_SPEED}x",),
    (_wheel("fl|lf|frontleft|leftfront"), _wheel("fr|rf|frontright|rightfront")),
)


def names_a_speed(header: Header) -> bool:
    speeds = any(all(header.all(pattern, SPEEDS_M_S) for pattern in form) for form in _FORMS)
    return speeds or bool(header.all(_DISTANCE, _DISTANCES_M))


def _columns(table: Series) -> tuple[list[Column], dict[str, float]]:
    """The columns to average, and their units."""
    header = table.header
    forms = [(form, SPEEDS_M_S) for form in _FORMS] + [((_DISTANCE,), _DISTANCES_M)]
    whole = [(form, units) for form, units in forms if all(header.all(pattern, units) for pattern in form)]
    if not whole:
        raise InputError(f"{table.path} has no column of speed. {table.remedy}.")
    form, units = max(whole, key=lambda it: header.all(it[0][0], it[1])[0].by_hand)
    return [column for pattern in form if (column := header.find(pattern, units=units))], units


def _differenced(stamps: Array, distances: Array) -> tuple[Array, Array]:
    """Speeds, each stamped half-way between the two distances that give it."""
    every = max(round(_SHORTEST_STEP / np.median(np.diff(stamps))), 1) if len(stamps) > 1 else 1
    stamps, distances = stamps[::every], distances[::every]
    return stamps[:-1] + np.diff(stamps) // 2, np.diff(distances) / np.diff(stamps) * SECOND


def read_wheels(path: Path, settings: Settings, drops: DropLog, near: Near) -> Stream:
    table = Series(path, "wheels", _HEADER, names_a_speed, settings.input.columns.wheels)
    if not table.named and not table.titled and len(table.first) == 2:
        log.warning("%s has no header. Its columns are taken as %s.", path.name, _HEADER)
        table.name_columns(_HEADER.split(", "))
    columns, units = _columns(table)
    factor = settings.input.wheel_speed_scale
    if factor == 1 and (odd := [column for column in columns if column.unit not in (None, *units)]):
        raise InputError(
            f"{path}: the unit of column {quoted(odd[0].title)} is none of {', '.join(units)}. "
            f"Set input.wheel_speed_scale to what turns it into {next(iter(units))}."
        )
    scales = [factor * units.get(column.unit or "", 1.0) for column in columns]
    clock = table.clocks(columns)[0]
    rows = table.readings(columns, clock.read)
    log.info("%s: the wheel speed is from %s.", path.name, " and ".join(quoted(it.title) for it in columns))
    stamps, values = (
        clock.to_utc(path, rows.times, near),
        (rows.values.clip(-1e12, 1e12) * scales).mean(axis=1),
    )
    finite = np.flatnonzero(np.isfinite(values))
    order = finite[times.in_order(stamps[finite], path, "odometer", drops.counts)] if len(finite) else finite
    stamps, speeds = stamps[order] + settings.input.time_offset_s.nanoseconds("odometer"), values[order]
    if units is _DISTANCES_M:
        stamps, speeds = _differenced(stamps, speeds)
    good = np.abs(speeds) < FASTEST_M_S
    lost = len(values) - len(finite) + (~good).sum()
    drops.drop("odometer.not_finite", f"{path.name} has speeds that are NaN or impossible", lost)
    if not good.any():
        raise InputError(f"{path} holds no usable speed. Check its columns and their units.")
    stamps, speeds = stamps[good], speeds[good]

    def read() -> Iterator[WheelSpeed]:
        return map(WheelSpeed, stamps.tolist(), speeds.tolist())

    return Stream(stamps, read)
