"""Stamps are integer nanoseconds of Unix UTC. This module converts them to and from GPS time."""

from bisect import bisect_right
from datetime import date

SECOND = 1_000_000_000
DAY = 86_400 * SECOND
WEEK = 7 * DAY


def midnight(day: date) -> int:
    """The stamp at which a calendar day begins."""
    return (day - date(1970, 1, 1)).days * DAY


GPS_EPOCH = midnight(date(1980, 1, 6))

# GPS time gained one second on UTC as each of these months began.
_LEAP_MONTHS = (
    *((1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1), (1991, 1), (1992, 7), (1993, 7)),
    *((1994, 7), (1996, 1), (1997, 7), (1999, 1), (2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1)),
)
_LEAPS_UTC = [midnight(date(year, month, 1)) for year, month in _LEAP_MONTHS]
_LEAPS_GPS = [stamp - GPS_EPOCH + count * SECOND for count, stamp in enumerate(_LEAPS_UTC, 1)]


def gps_from_utc(stamp: int) -> int:
    """Nanoseconds since the GPS epoch. ``divmod(result, WEEK)`` gives the week and the time of week."""
    return stamp - GPS_EPOCH + bisect_right(_LEAPS_UTC, stamp) * SECOND


def utc_from_gps(gps: int) -> int:
    """The stamp of a time in nanoseconds since the GPS epoch."""
    return gps + GPS_EPOCH - bisect_right(_LEAPS_GPS, gps) * SECOND
