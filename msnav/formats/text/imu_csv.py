"""IMU samples in a table, or in the two tables that a phone writes."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from msnav.errors import InputError, SettingNeeded
from msnav.formats import imu_checks
from msnav.formats.drop_log import DropLog
from msnav.formats.imu_bursts import BurstTimer
from msnav.formats.streams import Stream, imu_stream
from msnav.formats.text import imu_pairs, times
from msnav.formats.text.columns import Column, Header, Logger
from msnav.formats.text.row_clocks import Near
from msnav.formats.text.series import Series
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import STANDARD_GRAVITY
from msnav.settings import Settings, updated

log = logging.getLogger("msnav.input")

_HEADER = "time [s], ax [m/s^2], ay [m/s^2], az [m/s^2], gx [rad/s], gy [rad/s], gz [rad/s]"
_LONGEST_STEP = SECOND // 2
_KF_GINS = Logger("KF-GINS", imu_axes="frd")


@dataclass(frozen=True)
class _Triad:
    """Three gyros or three accelerometers: the names and units of their rates, and of their increments."""

    what: str
    names: str
    units: dict[str, float]
    increments: str
    increment_units: dict[str, float]


_GYRO = _Triad(
    "angular rate",
    "g|w|gyr|gyro|gyros|gyroscope|gyrorad|scaledgyro|gyrorotation|rotationrate|angularvelocity|angularrate|"
    "angularspeed|angvel|angrate|as|omega|rate|wrss",
    imu_checks.GYRO_UNITS,
    "(?:d|delta)(?:theta|th|ang|angle)|angleinc(?:rement)?",
    {"rad": 1.0, "deg": math.pi / 180},
)
_ACCEL = _Triad(
    "acceleration",
    "a|f|acc|accl|accel|acceleration|accelerometer|scaledaccel|accelerometeracceleration|linearacceleration|"
    "linacc|linaccel|specificforce|arss",
    imu_checks.ACCEL_UNITS,
    "(?:d|delta)(?:v|vel|velocity)|vel(?:ocity)?inc(?:rement)?",
    {"m/s": 1.0, "ft/s": 0.3048, "g": STANDARD_GRAVITY},  # g s is spelt like g
)
_TURNS = "oriincq|dq|dqq"  # Xsens gives each step's turn as a quaternion, whose vector part is half of it


@dataclass(frozen=True, eq=False)
class _Samples:
    stamps: Array
    values: Array  # (n, 3) for each triad, in SI units and the file's axes
    logger: Logger
    says_degrees: bool


def _names_a_triad(header: Header) -> bool:
    return any(
        header.all(
            f"(?:field|imu\\d?|raw)?(?:(?:{names})(?:raw)?{{unit}}(?:axis)?0?[y1]|y(?:axis)?(?:{names}))",
            units,
        )
        for triad in (_GYRO, _ACCEL)
        for names, units in ((triad.names, triad.units), (triad.increments, triad.increment_units))
    )


def _names_axes(header: Header) -> bool:
    return _names_a_triad(header) or all(header.all(axis) for axis in "xyz")


def is_imu(path: Path) -> bool:
    table = Series(path, "imu", _HEADER, _names_axes if imu_pairs.has_partner(path) else _names_a_triad, {})
    return table.named or bool(_unnamed(table))


def _add_up_to_gravity(values: Array, step_s: float) -> bool:
    """Whether (n, 3) readings are a vehicle's velocity increments. Near 10 Hz those would pass for g."""
    size = np.linalg.norm(np.median(values[:500], axis=0))
    return bool(0 < step_s < 0.07 and abs(size / (step_s * STANDARD_GRAVITY) - 1) < 0.1)


def _unnamed(table: Series) -> list[str]:
    """Names for time and two triples with no header. Gravity shows the accelerometer's, and increments."""
    if len(table.first) < 7 or table.titled:
        return []
    parse = times.time_parser(table.first[0])
    rows = table.read(range(1, 7), lambda cells: parse(cells[0]), table.head())
    values = np.nan_to_num(rows.values).clip(-1e6, 1e6)
    sizes = np.linalg.norm(np.median(values, axis=0).reshape(2, 3), axis=1)
    step = float(np.median(np.diff(rows.times))) / SECOND if len(values) > 1 else 0.0
    increments = _add_up_to_gravity(values[:, :3] if sizes[0] > sizes[1] else values[:, 3:], step)
    gravity = 0.85 < sizes.max() < 1.2 or 6 < sizes.max() < 16
    if sizes.max() <= 3 * sizes.min() or not (increments or gravity or len(table.first) == 7):
        return []
    accel, gyro = (
        [name + axis for axis in "xyz"] for name in (("dv", "dtheta") if increments else ("a", "g"))
    )
    return ["time", *(accel + gyro if sizes[0] > sizes[1] else gyro + accel)]


def _open(path: Path, settings: Settings, alone: bool) -> Series:
    table = Series(path, "imu", _HEADER, _names_axes if alone else _names_a_triad, settings.input.columns.imu)
    if not table.named:
        bare_triad = alone and len(table.first) == 4 and not table.titled
        names = ["time", *"xyz"] if bare_triad else _unnamed(table)
        if not names:
            raise InputError(f"{path}: the columns cannot be told apart. {table.remedy}.")
        rest = ", and the rest is not read" * (len(table.first) > len(names))
        log.warning("%s has no header. Its columns are taken as %s%s.", path.name, ", ".join(names), rest)
        table.name_columns(names)
        if names[1] == "dthetax":
            table.header.logger = _KF_GINS
    return table


def _has_units_of_increments(header: Header) -> bool:
    """As in gx [rad] beside ax [m/s]. One of the two alone is more likely a slip."""
    gyro, accel = (header.triple(triad.names, triad.increment_units) for triad in (_GYRO, _ACCEL))
    return bool(gyro and accel) and gyro[0].unit in _GYRO.increment_units and accel[0].unit == "m/s"


def _columns(table: Series, triad: _Triad, unit: str | None, alone: bool) -> tuple[list[Column], Array, bool]:
    """A triad's columns, what turns them into SI units, and whether they are increments."""
    header = table.header
    steps = header.triple(triad.increments, triad.increment_units)
    rates = header.triple(triad.names, triad.units) or (header.triple("", triad.units) if alone else [])
    if _has_units_of_increments(header):
        rates, steps = [], header.triple(triad.names, triad.increment_units)
    if rates and (rates[0].by_hand or not (steps and steps[0].by_hand)):
        stated = next((column.unit for column in rates if column.unit), None)
        if unit and stated not in (None, unit):
            log.warning("%s: the config's %s overrides the header's unit.", table.path.name, unit)
        rates = [replace(column, unit=unit or column.unit or stated) for column in rates]
        return rates, np.array([header.scale(column, triad.units) for column in rates]), False
    if steps:
        usual = {"deg/s": "deg", "g": "g"}.get(unit or "")
        steps = [replace(column, unit=column.unit or usual) for column in steps]
        return steps, np.array([header.scale(column, triad.increment_units) for column in steps]), True
    turns = [header.find(f"(?:{_TURNS}){axis}") for axis in "123" if triad is _GYRO]
    if turns and all(turns):
        return [column for column in turns if column], np.full(3, 2.0), True
    raise InputError(
        f"{table.path} lacks x, y and z columns of {triad.what}. {table.remedy}. Two files are read as one "
        "if they are in a folder together, named as accelerometer.csv and gyroscope.csv are."
    )


def _intervals(stamps: Array, stated: Array | None) -> Array:
    """The seconds that each increment covers. With none stated it is the usual step, as stamps jitter."""
    steps = np.diff(stamps) / SECOND
    usual = steps[steps < 1.5 * np.median(steps)].mean()
    return np.full(len(stamps), usual) if stated is None else np.where(stated > 0.1 * usual, stated, usual)


def _read(table: Series, triads: list[_Triad], settings: Settings, drops: DropLog, near: Near) -> _Samples:
    path, given = table.path, settings.input
    units = (given.imu_gyro_unit if triad is _GYRO else given.imu_accel_unit for triad in triads)
    found = [
        _columns(table, triad, unit, len(triads) == 1) for triad, unit in zip(triads, units, strict=True)
    ]
    columns = [column for three, _, _ in found for column in three]
    summed = np.repeat([increments for _, _, increments in found], 3)
    interval = table.header.find("deltaangledt", "dt", units=times.UNITS) if summed.any() else None
    clock = table.clocks(columns)[0]
    rows = table.readings([*columns, *filter(None, [interval])], clock.read)
    stamps = clock.to_utc(path, rows.times, near, given.imu_time_scale and given.imu_time_scale == "gps")

    finite = np.flatnonzero((np.abs(rows.values[:, : len(columns)]) < imu_checks.LARGEST_READING).all(axis=1))
    drops.drop("imu.not_finite", f"{path.name} has rows with NaN or no value", len(stamps) - len(finite))
    if len(finite) < 2:
        raise InputError(f"{path} holds fewer than two whole samples. Check that this is the right file.")
    timer = BurstTimer(path.name, drops)
    stamps[finite] = list(map(timer.stamp, stamps[finite].tolist(), rows.values[finite]))
    order = finite[times.in_order(stamps[finite], path, "imu", drops.counts)]
    stamps = stamps[order] + given.time_offset_s.nanoseconds("imu")
    step = float(np.median(np.diff(stamps))) if len(stamps) > 1 else SECOND
    if step > _LONGEST_STEP:
        unit = clock.likely_unit(table.example(columns), step)
        raise InputError(
            f"{path}: the samples seem to be more than {_LONGEST_STEP / SECOND} s apart. Name the unit of "
            f"time in the header, as in: time [{unit}]. Or set "
            f"input.columns.imu: {{time_{unit}: {clock.column.index + 1}}}."
        )
    values = rows.values[order, : len(columns)] * np.concatenate([scales for _, scales, _ in found])
    if summed.any():
        stated = (
            rows.values[order, -1] * table.header.scale(interval, times.UNITS) / SECOND if interval else None
        )
        seconds = _intervals(stamps, stated)
        values[:, summed] /= seconds[:, None]
        stamps = stamps - round(
            np.median(seconds) * SECOND / 2
        )  # a mean rate is that of the interval's middle
    elif len(triads) > 1 and _add_up_to_gravity(values[:, -3:], step / SECOND):
        raise InputError(
            f"{path}: its acceleration is gravity times the time step. If it holds increments, name the "
            "columns dvx, dvy, dvz, dthetax, dthetay and dthetaz. If it lacks gravity, give the raw output."
        )
    return _Samples(stamps, values, table.header.logger, columns[0].unit in ("deg/s", "deg"))


def _read_any(path: Path, settings: Settings, drops: DropLog, near: Near) -> _Samples:
    """Rates, then forces."""
    if not path.is_dir():
        try:
            table = _open(path, settings, False)
            for triad in (_GYRO, _ACCEL) if imu_pairs.has_partner(path) else ():
                _columns(table, triad, None, False)
        except InputError:
            if not imu_pairs.has_partner(path):
                raise
        else:
            return _read(table, [_GYRO, _ACCEL], settings, drops, near)

    def read(file: Path, triad: _Triad) -> _Samples:
        return _read(_open(file, settings, True), [triad], settings, drops, near)

    files = imu_pairs.find(path)
    log.info("The IMU is read from %s and %s.", files.gyro.name, files.accel.name)
    gyro, accel = read(files.gyro, _GYRO), read(files.accel, _ACCEL)
    if files.gravity and np.linalg.norm(np.median(accel.values, axis=0)) < 0.3 * STANDARD_GRAVITY:
        log.info("%s has no gravity in it, so %s is added.", files.accel.name, files.gravity.name)
        gravity = read(files.gravity, _ACCEL)
        stamps, both = imu_pairs.joined(
            path, drops, (accel.stamps, accel.values), (gravity.stamps, gravity.values)
        )
        accel = replace(accel, stamps=stamps, values=both[:, :3] + both[:, 3:])
    stamps, values = imu_pairs.joined(path, drops, (gyro.stamps, gyro.values), (accel.stamps, accel.values))
    return replace(gyro, stamps=stamps, values=values)


def _with_axes(path: Path, samples: _Samples, settings: Settings) -> Settings:
    """A logger's own axes apply where the config names none, unless they would put the body on its back."""
    logger = samples.logger
    if logger.imu_axes is None or "imu_axes" in settings.input.model_fields_set:
        return settings
    turned = updated(settings, {"input": {"imu_axes": logger.imu_axes}})
    forces = (
        samples.values[samples.stamps < samples.stamps[0] + SECOND, 3:]
        @ turned.input.body_from_accelerometer.T
    )
    fault = imu_checks.gravity_fault(path, forces, turned)
    if isinstance(fault, SettingNeeded) and fault.key == "input.imu_axes":
        log.warning(
            "%s: %s's axes are forward, right and down, but gravity says otherwise. They are taken as "
            "they are, as for a unit that is mounted upside down.",
            *(path.name, logger.name),
        )
        return settings
    log.info("%s: %s's axes are taken as input.imu_axes: %s.", path.name, logger.name, logger.imu_axes)
    return turned


def read_imu(path: Path, settings: Settings, drops: DropLog, near: Near) -> tuple[Stream, Settings]:
    """Checked samples in the body's units and axes, and the settings with the axes that the file implies."""
    samples = _read_any(path, settings, drops, near)
    settings = checked = _with_axes(path, samples, settings)
    rates = samples.values[:, :3] @ settings.input.body_from_gyro.T
    forces = samples.values[:, 3:] @ settings.input.body_from_accelerometer.T
    if samples.says_degrees:  # a header that says rad/s is still checked: it is often copied from EuRoC's
        checked = updated(settings, {"input": {"imu_gyro_unit": "deg/s"}})
    imu_checks.check_series(path, samples.stamps, rates, forces, checked)
    return imu_stream(samples.stamps, rates, forces), settings
