"""Which clock a file of points counts on, found by where its times meet another recording."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.timescales import DAY, SECOND, WEEK, gps_from_utc

# "week" stamps are those of GPS week 0, for a file that has no date. "unknown" stamps are a file's numbers.
Scale = Literal["unix", "week", "unknown"]
ADJUSTED_GPS = 1_000_000_000 * SECOND  # adjusted standard time is GPS time less this


@dataclass(frozen=True)
class _Reading:
    name: str
    gps: int  # nanoseconds since the GPS epoch, or since the start of the period
    period: int | None = None


def _readings(time: int, scale: Scale) -> list[_Reading]:
    """All that a time could mean. LAS has a header bit for this, but too many files have it wrong."""
    unix = _Reading("Unix time", gps_from_utc(time))
    if scale != "unknown":
        return [unix if scale == "unix" else _Reading("GPS week seconds", unix.gps, WEEK)]
    if 0 <= time < 2 * WEEK:  # some counters run on past the end of their day or week
        day = [_Reading("GPS seconds of day", time, DAY)] if time < 1.5 * DAY else []
        return [_Reading("GPS week seconds", time, WEEK), *day]
    return [_Reading("adjusted standard GPS time", time + ADJUSTED_GPS), unix, _Reading("GPS time", time)]


@dataclass(frozen=True)
class Clock:
    """Turns a file's times into seconds since the start of a span."""

    name: str
    start: int  # the span's start, on the file's clock
    period_s: float = 0.0  # after which the file's clock starts again
    middle_s: float = 0.0
    gps_start: int | None = None  # the span's start since the GPS epoch, if either side has a date

    def seconds(self, times: Array, zero: int = 0) -> Array:
        """Of ``zero`` nanoseconds plus ``times`` seconds."""
        seconds = times + (zero - self.start) / SECOND
        if self.period_s:
            seconds -= self.period_s * np.rint((seconds - self.middle_s) / self.period_s)
        return seconds


def match_clock(time: int, scale: Scale, span: tuple[int, int], span_scale: Scale) -> Clock:
    """The reading of one of a file's times that brings it nearest to the span. The plainest wins a tie."""
    middle = (span[1] - span[0]) / 2 / SECOND
    clocks = [Clock("the trajectory's own time", span[0])] if span_scale == "unknown" else []
    for own, other in product(_readings(time, scale), _readings(span[0], span_scale)):
        period = min((r.period for r in (own, other) if r.period), default=0)
        apart = own.gps - other.gps
        if period:
            apart -= period * round((apart - middle * SECOND) / period)
        dated = other.gps if other.period is None else own.gps - apart if own.period is None else None
        clocks.append(Clock(own.name, time - apart, period / SECOND, middle, dated))

    def distance(clock: Clock) -> float:
        return max(abs((time - clock.start) / SECOND - middle) - middle, 0.0)

    # A file may well begin before the span: a stranger reading has to be better by more than leap seconds.
    nearest = min(map(distance, clocks))
    return next(clock for clock in clocks if distance(clock) <= nearest + 60.0)
