"""When each point of a cloud was measured, in whichever way its driver says so."""

from __future__ import annotations

import logging
import math
from collections import deque

import numpy as np

from msnav.core.input_settings import InputSettings
from msnav.errors import InputError, quoted
from msnav.formats.drop_log import DropLog
from msnav.formats.messages.clouds import CloudFields
from msnav.formats.text.times import UNITS
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND

TIME_FIELDS = ("t", "time", "timestamp", "time_stamp", "stamps", "offset_time")
_SWEEP_RANGE_S = (0.0012, 1.2)  # a factor of 1000, so that exactly one unit fits
_USUAL_PERIOD_S = 0.1
_PERIOD_RANGE_S = (0.03, 0.25)  # of spinning sensors
_SAMPLE = 20_000  # points that show a sensor's sense of rotation
_ORIGINS = {
    "stamp": "counted from the stamp",
    "absolute": "absolute",
    "first_point": "on another clock, so the stamp is taken as the first point's",
    "last_point": "on another clock, so the stamp is taken as the last point's",
}


def _extent(values: Array) -> tuple[float, float]:
    """The earliest and latest time. Among absolute times, zero marks a beam with no return."""
    low, high = float(values.min()), float(values.max())
    if (
        not math.isfinite(low + high)
        or (low == 0 and high > 2**32)
        or (low == 0 and values.dtype.kind == "f" and high > 1e9)
    ):
        real = values[np.isfinite(values) & (values != 0)]
        return (float(real.min()), float(real.max())) if len(real) else (0.0, 0.0)
    return low, high


def _wrapped(angles: Array) -> Array:
    return (angles + math.pi) % math.tau - math.pi


def sweep_shares(points: Array) -> Array | None:
    """How far through a turn each point lies, from 0 to 1; None unless in a spinning sensor's order."""
    with np.errstate(all="ignore"):
        level = np.hypot(points[:, 0], points[:, 1])
        real = np.flatnonzero((level > 0) & np.isfinite(level + points[:, 2]))
        azimuths = np.nan_to_num(np.arctan2(points[:, 1], points[:, 0]))
    if len(real) < 100 or np.count_nonzero(np.histogram(azimuths[real[::7]], 12, (-math.pi, math.pi))[0]) < 9:
        return None
    steps = _wrapped(np.diff(azimuths[real]))
    smooth = np.abs(steps) < 0.5
    turns = float(steps[smooth].sum()) / math.tau
    if smooth.mean() < 0.9 or abs(turns) < 0.6:
        return None
    sense = math.copysign(1.0, turns)
    if abs(turns) < 1.5:  # in firing order, which also tells the overlap at the seam from the start
        swept = np.zeros(len(points), np.float32)
        swept[real[1:]] = np.cumsum(steps) * (sense / math.tau)
        return swept.clip(0.0, 1.1)
    sample = real[:_SAMPLE]
    if np.median(np.abs(np.diff(np.arctan2(points[sample, 2], level[sample])))) > math.radians(0.1):
        return None  # many turns that are not beam after beam: a non-repeating pattern
    first, last = real[0], real[-1]
    lower_first = points[first, 2] / level[first] <= points[last, 2] / level[last]
    seam = azimuths[first] if lower_first else azimuths[last] + sense * 1e-5  # the lowest beam always returns
    return (sense * (azimuths - seam) / math.tau % 1.0).astype(np.float32)


class PointClock:
    """Gives seconds from a cloud's stamp, and says once how it found them."""

    def __init__(self, settings: InputSettings, origin: str, drops: DropLog) -> None:
        self._settings, self._origin, self._drops = settings, origin, drops
        self._unit: str | None = settings.point_time_unit
        self._stamps: deque[int] = deque(maxlen=10)
        self.convention = ""

    def times(self, cloud: CloudFields, points: Array, stamp: int) -> Array | None:
        self._stamps.append(stamp)
        wanted = (self._settings.point_time_field or "").lower()
        if wanted == "none":
            self._say("deskew is off, as input.point_time_field says")
            return None
        if wanted not in ("", "azimuth", *cloud.fields):
            raise InputError(
                f"{self._origin}: the cloud has no field {quoted(wanted)}, only "
                f"{quoted(' '.join(cloud.fields), 200)}. Correct input.point_time_field, or leave it unset."
            )
        name = wanted or next((name for name in TIME_FIELDS if name in cloud.fields), "azimuth")
        if name == "azimuth":
            return self._from_azimuth(points, "no field of point times is used")
        values = cloud.column(name)
        low, high = _extent(values)
        if (
            values.dtype == np.float32
            and np.spacing(np.float32(abs(high))) > (high - low) / 20
            and abs(high) > 1e4
        ):
            return self._from_azimuth(points, f"field {name} is float32, too coarse for absolute times")
        if high == low:
            return self._from_azimuth(points, f"field {name} is the same for every point")
        fits = (
            u
            for u, size in UNITS.items()
            if _SWEEP_RANGE_S[0] < (high - low) * size / SECOND <= _SWEEP_RANGE_S[1]
        )
        unit = self._unit or next(fits, None)
        if unit is None or (high - low) * UNITS[unit] / SECOND > _SWEEP_RANGE_S[1]:
            if self._settings.point_time_unit:
                raise InputError(
                    f"{self._origin}: field {name} spans {high - low:.6g} {unit}, too long for one sweep. "
                    "Correct input.point_time_unit, or leave it unset."
                )
            return self._from_azimuth(points, f"field {name} spans {high - low:.6g}, which fits no unit")
        return self._from_field(name, values, unit, (low, high), stamp)

    def _from_field(
        self, name: str, values: Array, unit: str, extent: tuple[float, float], stamp: int
    ) -> Array:
        low, high = extent
        scale, now = UNITS[unit] / SECOND, stamp / UNITS[unit]
        origin = self._settings.point_time_origin
        if origin is None:
            origin = "absolute" if abs(low - now) < abs(low) else "stamp"
            if min(abs(low - now), abs(low)) * scale > _SWEEP_RANGE_S[1]:
                origin = "first_point"
        zero = {"stamp": 0.0, "absolute": now, "first_point": low, "last_point": high}[origin]
        if abs(low - zero) * scale > 2 * _SWEEP_RANGE_S[1]:
            raise InputError(
                f"{self._origin}: the points are {(low - zero) * scale:.6g} s from their cloud's stamp. "
                "Correct input.point_time_origin, or leave it unset."
            )
        doubtful = origin == "first_point" and not self._settings.point_time_origin
        self._say(f"point times are field {name}, in {unit}, {_ORIGINS[origin]}", doubtful)
        with np.errstate(all="ignore"):
            times = (values - np.float64(zero) if zero else values).astype(np.float32, copy=False)
            if scale != 1.0:
                times *= np.float32(scale)
        earliest, latest = np.float32((low - zero) * scale), np.float32((high - zero) * scale)
        return np.fmin(np.fmax(times, earliest, out=times), latest, out=times)

    def _from_azimuth(self, points: Array, why: str) -> Array | None:
        shares = sweep_shares(points)
        if shares is None:
            self._say(
                f"{why}, and the points are not in the order of a spinning sensor, so deskew is off", True
            )
            return None
        steps = np.diff(self._stamps) / SECOND
        steps = steps[(steps > _PERIOD_RANGE_S[0]) & (steps < _PERIOD_RANGE_S[1])]
        period = np.sort(steps)[(len(steps) - 1) // 2] if len(steps) else _USUAL_PERIOD_S
        at_end = self._settings.point_time_origin == "last_point"
        edge = "end" if at_end else "start"
        self._say(f"{why}, so times come from azimuth, with the stamp at the sweep's {edge}")
        return ((shares - at_end) * period).astype(np.float32)

    def _say(self, convention: str, doubtful: bool = False) -> None:
        self.convention = convention
        kind = "points." + "".join(filter(str.isalpha, convention))
        advice = "To override, see input.point_time_field, _unit and _origin."
        self._drops.say(
            kind, f"{self._origin}: {convention}. {advice}", logging.WARNING if doubtful else logging.INFO
        )
