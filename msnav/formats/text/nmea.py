"""NMEA 0183 logs: GGA for the fix, GST for its errors, RMC or VTG for velocity, HDT for heading.

RMC or ZDA gives the date.
"""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, time
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from msnav.core.measurements import GnssFix, GnssHeading, GnssReading, GnssVelocity
from msnav.errors import InputError
from msnav.formats.drop_log import DropLog
from msnav.formats.text import times
from msnav.formats.text.files import read_lines
from msnav.formats.text.pos import FASTEST_M_S, is_place, roll_over_shift
from msnav.geometry.timescales import DAY, SECOND, midnight

_SENTENCE = re.compile(r"\$[A-Z]{2}(?:GGA|GST|HDT|RMC|VTG|ZDA),[^$*]*(?:\*[0-9A-Fa-f]{2})?")
_KNOT = 1852.0 / 3600.0
# Horizontal sigma in metres at an HDOP of 1, by GGA quality: single, differential, PPS, RTK fixed and float,
# SBAS. Dead-reckoned, manual and simulated positions are no fixes.
_SIGMA_BY_QUALITY = {1: 3.0, 2: 1.0, 3: 3.0, 4: 0.02, 5: 0.5, 9: 1.5}
_VERTICAL_FACTOR = 2.0
_AT_REST_M_S = 0.1  # receivers give no course at rest


@dataclass
class _Epoch:
    fix: Any = None
    errors: Any = None
    velocity: tuple[float, float] | None = None
    heading: Any = None


def is_nmea(path: Path) -> bool:
    return any(re.search(r"\$[A-Z]{5},", line) for _, line in islice(read_lines(path), 200))


def _number(sentence: Any, name: str) -> float:
    value = getattr(sentence, name, None)
    return float(value) if isinstance(value, int | float) else math.nan


def _sentences(path: Path, drops: DropLog) -> Iterator[Any]:
    from pynmeagps import NMEAMessageError, NMEAParseError, NMEAReader, NMEATypeError
    from pynmeagps.nmeahelpers import calc_checksum

    for number, line in read_lines(path):
        for text in _SENTENCE.findall(line):
            if "*" not in text and text.count(",") == 14:  # a whole GGA from a logger that strips checksums
                text += "*" + calc_checksum(text[1:])
            try:
                sentence = NMEAReader.parse(text.encode("ascii") + b"\r\n")
            except (NMEAMessageError, NMEAParseError, NMEATypeError, ValueError, ArithmeticError):
                sentence = None
            if sentence is None:
                drops.drop("gnss.damaged", f"{path.name}, line {number}: a sentence is garbled")
            else:
                yield sentence


def _time_of_day(sentence: Any) -> int | None:
    clock = getattr(sentence, "time", None)
    if not isinstance(clock, time):
        return None
    return ((clock.hour * 60 + clock.minute) * 60 + clock.second) * SECOND + clock.microsecond * 1000


def _dated(sentence: Any) -> int | None:
    """The stamp of a sentence that has a date. A receiver with no fix yet may give any."""
    clock = _time_of_day(sentence)
    try:
        if clock is not None and sentence.msgID == "RMC" and sentence.status == "A":
            return midnight(sentence.date) + clock
        if clock is not None and sentence.msgID == "ZDA" and 1980 < sentence.year < 2100:
            return midnight(date(sentence.year, sentence.month, sentence.day)) + clock
    except (TypeError, ValueError, AttributeError, OverflowError):
        pass
    return None


def _velocity(sentence: Any) -> tuple[float, float] | None:
    if getattr(sentence, "status", "A") != "A" or getattr(sentence, "posMode", "A") in ("N", "E"):
        return None
    names = ("spd", "cog") if sentence.msgID == "RMC" else ("sogn", "cogt")
    speed, course = _number(sentence, names[0]) * _KNOT, math.radians(_number(sentence, names[1]))
    if not math.isfinite(course):
        return (0.0, 0.0) if speed < _AT_REST_M_S else None
    return (speed * math.sin(course), speed * math.cos(course)) if 0 <= speed < FASTEST_M_S else None


def _epochs(path: Path, drops: DropLog, near: int | None) -> dict[int, _Epoch]:
    """Group sentences by stamp. A time of day takes the date that puts it nearest to the sentence before."""
    dates = (_dated(sentence) for sentence in _sentences(path, DropLog(quiet=True)))
    now = next(filter(None, dates), near)
    if now is None:
        raise InputError(f"{path} has no RMC or ZDA sentence to give the date. Set input.day: YYYY-MM-DD.")
    shift = roll_over_shift(now, near)
    epochs: dict[int, _Epoch] = {}
    for sentence in _sentences(path, drops):
        clock = _time_of_day(sentence)
        if clock is not None:
            now = _dated(sentence) or times.nearest(clock, DAY, now)
        elif sentence.msgID not in ("VTG", "HDT") or not epochs:  # these have no time, and follow their fix
            continue
        epoch = epochs.setdefault(now + shift, _Epoch())
        if sentence.msgID == "GGA":
            epoch.fix = sentence
        elif sentence.msgID == "GST":
            epoch.errors = sentence
        elif sentence.msgID == "HDT":
            epoch.heading = epoch.heading or sentence
        elif sentence.msgID != "ZDA":
            epoch.velocity = epoch.velocity or _velocity(sentence)
    return epochs


def _fix(stamp: int, epoch: _Epoch, path: Path, drops: DropLog) -> GnssFix | None:
    gga = epoch.fix
    separation = _number(gga, "sep")
    height = _number(gga, "alt") + (0.0 if math.isnan(separation) else separation)
    latitude, longitude = math.radians(_number(gga, "lat")), math.radians(_number(gga, "lon"))
    if getattr(gga, "quality", 0) not in _SIGMA_BY_QUALITY or not is_place(latitude, longitude, height):
        drops.drop("gnss.no_fix", f"{path.name} has epochs with no fix")
        return None
    if math.isnan(separation):
        drops.say(
            "geoid", f"{path.name} gives no geoid separation: heights stay as they are.", logging.WARNING
        )
    sigmas = np.array([_number(epoch.errors, name) for name in ("stdLong", "stdLat", "stdAlt")])
    if not ((sigmas > 0) & (sigmas < 1e3)).all():
        dilution = _number(gga, "HDOP")
        sigma = _SIGMA_BY_QUALITY[gga.quality] * (dilution if 0 < dilution < 100 else 1.0)
        sigmas = sigma * np.array((1.0, 1.0, _VERTICAL_FACTOR))
    return GnssFix(stamp, latitude, longitude, height, np.diag(sigmas**2))


def read_nmea(path: Path, drops: DropLog, near: int | None = None) -> list[GnssReading]:
    """What it holds, in order of time. ``near`` dates a log that has no date, or a rolled-over one."""
    found: list[GnssReading] = []
    epochs = _epochs(path, drops, near)
    if not any(epoch.fix for epoch in epochs.values()):
        raise InputError(f"{path} has no GGA sentence with a fix, so no height. Turn GGA on in the receiver.")
    for stamp, epoch in sorted(epochs.items()):
        if epoch.fix and (fix := _fix(stamp, epoch, path, drops)):
            found.append(fix)
            if epoch.velocity:
                found.append(GnssVelocity(stamp, np.array((*epoch.velocity, np.nan)), None))
            if 0 <= (heading := _number(epoch.heading, "headingT")) <= 360:
                found.append(GnssHeading(stamp, math.radians(90.0 - heading)))
    return found
