"""When each file of a folder of scans was taken: by a stated rate, a file of times, or its name."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from msnav.errors import InputError, SettingNeeded, quoted
from msnav.formats.text.files import read_lines
from msnav.formats.text.times import LATEST_STAMP, time_parser
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND

_TIMES_FILES = ("times.txt", "timestamps.txt", "times.csv", "timestamps.csv")
_NUMBER = re.compile(r"(\d{9,10})[_-](\d+)|\d+(\.\d+)?")  # the first form is seconds and their fraction
_MOST_FRAMES = 10**8  # a whole number up to this counts frames; a Unix time is larger
_STEPS_S = (0.002, 10.0)  # between two scans, in the median


def scan_stamps(files: list[Path], rate_hz: float | None) -> tuple[Array, str]:
    """The stamps of ``files``, which are in the order of their names, and in words where they come from."""
    folder, numbers = files[0].parent, _numbers_in([path.stem for path in files])
    frames = [int(n) for n in numbers if n.isdigit() and int(n) < _MOST_FRAMES]
    named = [] if len(frames) == len(files) else _times_in(numbers)
    frames = frames if len(set(frames)) == len(files) else []
    beside = (place / name for place in (folder, folder.resolve().parent) for name in _TIMES_FILES)
    listing = next((path for path in beside if path.is_file() and (not named or path.parent == folder)), None)
    if rate_hz:
        counted = np.array(frames or range(len(files)))
        return np.rint((counted - counted.min()) * (SECOND / rate_hz)).astype(np.int64), "input.scan_rate_hz"
    if not listing and not named:
        raise SettingNeeded(
            f"{folder}: nothing says when its scans were taken. Name each file for its time in seconds, "
            "add a times.txt with one time a line, or set input.scan_rate_hz.",
            "input.scan_rate_hz",
            10.0,
        )
    stamps = np.array(_listed(listing, len(files), frames) if listing else named, np.int64)
    origin = listing.name if listing else "their names"
    step = np.median(np.diff(np.sort(stamps))) / SECOND if len(files) > 1 else 1.0
    if not _STEPS_S[0] <= step <= _STEPS_S[1]:
        raise InputError(
            f"{folder}: by {origin}, the scans are {step:.3g} s apart. Give times in seconds with their "
            "decimals, or set input.scan_rate_hz."
        )
    return stamps, origin


def _numbers_in(names: list[str]) -> list[str]:
    """The longest number in each name that has one."""
    found = [max(_NUMBER.finditer(name), key=lambda match: len(match[0]), default=None) for name in names]
    padded = len({len(match[2]) for match in found if match and match[2]}) == 1  # else they are nanoseconds
    return [(f"{m[1]}.{m[2].zfill(0 if padded else 9)}" if m[1] else m[0]) if m else "" for m in found]


def _times_in(texts: list[str]) -> list[int]:
    """Empty unless all are times."""
    with suppress(ValueError, ArithmeticError):
        times = list(map(time_parser(texts[-1]), texts))
        if min(times) >= 0 and max(times) < LATEST_STAMP:
            return times
    return []


def _listed(path: Path, count: int, frames: list[int]) -> list[int]:
    """One line a file; or, where files are missing, one line for each frame number from zero."""
    lines = [(number, line.strip('"\t;, ')) for number, line in read_lines(path)]
    lines = [(number, text) for number, text in lines if text[:1].isdigit()]
    if not (times := _times_in([text for _, text in lines]) if lines else []):
        number, text = next((line for line in lines if not _times_in([line[1]])), (1, ""))
        raise InputError(f"{path}, line {number}: {quoted(text)} is no time. Write one time a line.")
    if len(times) == count:
        return times
    if not frames or max(frames) >= len(times):
        raise InputError(f"{path} has {len(times)} times for {count} scans. Write one line for each file.")
    return [times[frame] for frame in frames]
