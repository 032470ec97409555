"""What the titles of a table's columns say: a name, a unit, and which logger wrote them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from msnav.errors import InputError, quoted

Surface = Literal["ellipsoid", "geoid", "unsaid"]  # from which a height is measured

# How each unit is spelt, in lower case and with only its letters and digits.
SPELLINGS = {
    "s": "s|sec|secs|seconds",
    "ms": "ms|msec|millis|millisec|milliseconds",
    "us": "us|usec|micros|microsec|microseconds",
    "ns": "ns|nsec|nanos|nanosec|nanoseconds",
    "m": "m|met(?:er|re)s?",
    "cm": "cm",
    "mm": "mm",
    "km": "km",
    "ft": "ft|feet|foot",
    "usft": "usft|ftus|sft|ussurveyf(?:ee|oo)t",
    "ift": "ift|intlft",
    "deg": "deg|degs|degrees?|dd|deg[ne]|degrees(?:north|east)|dms|d",
    "rad": "rad|radians?",
    "dege7": "dege7|e7|1e7deg|deg1e7|1e7",
    "ddmm": "d?ddmm+",
    "m/s": "ms1?|mps|msec|met(?:er|re)spersecond",
    "cm/s": "cms|cmps",
    "mm/s": "mms|mmps",
    "ft/s": "fts|fps",
    "km/h": "kmh|kph|kmph|kmhr",
    "mph": "mph|mih",
    "kn": "kn|kts?|knots?",
    "m/s^2": "ms2|mss|mps2|msec2|ms",  # a superscript may have been lost with its code page
    "g": "g|gs",
    "mg": "mg",
    "ft/s^2": "fts2",
    "rad/s": "rads1?|radsec|radps|rps|radianss|radpers",
    "deg/s": "degs1?|degsec|dps|degps|degreess|degpers",
    "mrad/s": "mrads",
    "deg/h": "degh|deghr",
}
_COMMON_UNITS = ("m", "cm", "mm", "ft", "s", "ms", "us", "ns", "deg", "rad")
_LONGEST_TITLE = 300
_ELEMENT = re.compile(r"[(\[]([\d;]+)[)\]]")  # of an array, as in gyro_rad[0]
_NO_UNIT = re.compile(r"utc|unix|epoch|gpst?|wgs84|txt|^x8[0-9a-f]{3}$")  # the last is MicroStrain's field


@dataclass(frozen=True)
class Logger:
    """A logger whose tables leave unsaid what its manual fixes."""

    name: str = ""
    sign: str = ""  # found in its header
    units: Mapping[str, str] = field(default_factory=dict)  # by a pattern of column names
    imu_axes: str | None = None
    heights: Surface = "unsaid"


PX4 = Logger(
    "PX4",
    r"gyro_rad[\[./]0|time_utc_usec|timestamp_sample|delta_angle_dt|vel_n_m_s",
    {"timestamp(sample)?|delta(angle|velocity)dt": "us"},
    "frd",
    "geoid",
)
ARDUPILOT = Logger("ArduPilot", r"\btime[um]s\b.*\b(gyrx|accx|lng)\b", {"spd": "m/s"}, "frd", "geoid")
MICROSTRAIN = Logger(
    "MicroStrain", r"\[x8[01]0\w\]|scaledaccel", {".*accel.?|.*deltavel.*": "g"}, "frd", "ellipsoid"
)


@dataclass(frozen=True)
class Column:
    index: int
    title: str
    name: str  # in lower case, without its unit and punctuation
    unit: str | None  # a key of SPELLINGS, or else the text that stands there
    by_hand: bool = False


def plain(text: str) -> str:
    """Letters and digits in lower case. What any code page makes of a degree sign before /s is one."""
    text = unicodedata.normalize("NFKC", text.replace("\u00ba", "\u00b0")).lower().replace("\u03bc", "u")
    return re.sub(r"[\W_]", "", re.sub(r"\u00b0|(?<![a-z])[^\x00-\x7f]+(?=/s)", "deg", text))


def is_unit(cell: str) -> bool:
    return bool(re.fullmatch("|".join(SPELLINGS.values()), plain(cell)))


def _parts(title: str) -> tuple[list[str], str]:
    """The names that a title may stand for, and the unit in its brackets.

    A path gives a name for each of its tails, longest first: /imu/accel/x is imuaccelx, accelx or x.
    """
    name, *bracket = re.split(r"[(\[]", _ELEMENT.sub(r"\1", title[:_LONGEST_TITLE]), maxsplit=1)
    steps = re.split(r"[/.:]", name)
    names = [plain(name), *(plain("".join(steps[start:])) for start in range(1, len(steps)))]
    return names, _NO_UNIT.sub("", plain("".join(bracket).split(",")[0]))


class Header:
    """Finds columns by name. ``by_hand`` gives some of them other names, by index, and those come first."""

    def __init__(
        self,
        titles: Sequence[str],
        origin: object = "",
        by_hand: Mapping[int, str] | None = None,
        remedy: str = "Rename all but one",
    ) -> None:
        self.titles, self._origin, self._remedy = [title.strip(' "') for title in titles], origin, remedy
        self._parts = [_parts(title) for title in self.titles]
        self._by_hand = dict(by_hand or {})
        self.unused = dict(self._by_hand)  # names given by hand that nothing has asked for yet
        for index, title in self._by_hand.items():
            names, unit = _parts(title)
            self._parts[index] = names[:1], unit or self._parts[index][1]
        line = " ".join(self.titles).lower()
        self.logger = next((it for it in (PX4, ARDUPILOT, MICROSTRAIN) if re.search(it.sign, line)), Logger())

    def all(self, pattern: str, units: Iterable[str] = ()) -> list[Column]:
        """Those that match best: a whole title before the tail of a path, and a long tail before a short.

        One of ``units`` may follow the name, or stand where the pattern has {unit}.
        """
        units = list(units)
        known = "|".join(SPELLINGS[unit] for unit in units) or "(?!)"
        expression = re.compile(
            f"(?P<name>{pattern.replace('{unit}', f'(?P<inner>{known})??')})(?P<unit>{known})??"
        )
        found = []
        for index, (names, bracket) in enumerate(self._parts):
            for cut, match in enumerate(map(expression.fullmatch, names)):
                if match:
                    text = match["unit"] or match.groupdict().get("inner") or bracket
                    unit = next((unit for unit in units if re.fullmatch(SPELLINGS[unit], text)), text)
                    usual = (
                        it for name, it in self.logger.units.items() if re.fullmatch(name, match["name"])
                    )
                    by_hand = index in self._by_hand
                    column = Column(
                        index, self.titles[index], match["name"], unit or next(usual, None), by_hand
                    )
                    found.append(((by_hand, cut == 0, len(names) - cut if cut else 0), column))
                    self.unused.pop(index, None)
                    break
        best = max((rank for rank, _ in found), default=None)
        return [column for rank, column in found if rank == best]

    def find(self, *patterns: str, units: Iterable[str] = ()) -> Column | None:
        """The column of the first pattern that has one. Two that fit equally are an error."""
        ranked = [columns for pattern in patterns if (columns := self.all(pattern, units))]
        found = max(ranked, key=lambda columns: columns[0].by_hand, default=[])
        if len(found) > 1:
            listed = " and ".join(quoted(column.title) for column in found[:3])
            raise InputError(
                f"{self._origin}: the columns {listed} could be the same reading. {self._remedy}."
            )
        return found[0] if found else None

    def triple(self, names: str, units: Iterable[str] = ()) -> list[Column]:
        """The x, y and z of a vector, which may also be numbered from 0 or from 1; or none."""
        for axes in ("xyz", "012", "123"):
            patterns = [
                f"(?:field|imu\\d?|raw)?(?:(?:{names})(?:raw)?{{unit}}(?:axis)?0?{axis}|{axis}(?:axis)?(?:{names}))"
                for axis in axes
            ]
            if all(self.all(pattern, units) for pattern in patterns):
                return [column for pattern in patterns if (column := self.find(pattern, units=units))]
        return []

    def scale(self, column: Column, sizes: Mapping[str, float]) -> float:
        """The size of a column's unit. With none stated, it is the first of ``sizes``."""
        if column.unit is not None and column.unit not in sizes:
            raise InputError(
                f"{self._origin}: the unit of column {quoted(column.title)} is not known. "
                f"Write one of {', '.join(sizes)} in the header, and convert the values if need be."
            )
        return sizes[column.unit or next(iter(sizes))]


def find_columns(heading: Sequence[str], patterns: Mapping[str, str]) -> dict[str, tuple[int, str]]:
    """The number and unit of the first column that fits each pattern, in the order of ``patterns``."""
    header = Header(heading)
    found = {key: header.all(pattern, _COMMON_UNITS) for key, pattern in patterns.items()}
    return {key: (columns[0].index, columns[0].unit or "") for key, columns in found.items() if columns}
