"""An accelerometer and a gyro that were logged to a file each, on their own stamps."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msnav.errors import InputError
from msnav.formats.drop_log import DropLog
from msnav.geometry.arrays import Array

_WORDS = {  # in a file's name; the first that a folder has is taken
    "gyro": ("gyroscope|gyros?|gyr",),
    "accel": ("total[ _-]?acceleration", "accelerometer|acceleration|accel|acce|acc"),
    "gravity": ("gravity",),
}
_SUFFIXES = (".csv", ".txt", ".tsv")
_LONGEST_BRIDGE = 5  # usual steps of one file, across which its readings are interpolated


class Files(NamedTuple):
    gyro: Path
    accel: Path
    gravity: Path | None  # which some apps take out of the acceleration


def _rest_of_name(path: Path, word: str) -> str | None:
    rest, found = re.subn(word, "*", path.name.lower(), count=1)
    return rest if found and path.suffix.lower() in _SUFFIXES else None


def _pairs(path: Path) -> list[Files]:
    """The sets of files whose names differ only in the sensor: a folder's, or the one that a file is in."""
    by_rest: dict[str, dict[str, Path]] = {}
    own = set()
    for file in sorted((path if path.is_dir() else path.parent).glob("*")):
        for kind, words in _WORDS.items():
            for word in words:
                if rest := _rest_of_name(file, word):
                    group = by_rest.setdefault(rest, {})
                    if kind not in group or word == words[0]:
                        group[kind] = file
                    own |= {rest} if file == path else set()
                    break
    whole = {rest: group for rest, group in by_rest.items() if {"gyro", "accel"} <= group.keys()}
    if path.is_dir() and not whole:  # names may also differ in a time
        gyros, accels = ([it[kind] for it in by_rest.values() if kind in it] for kind in ("gyro", "accel"))
        return [Files(gyro, accel, None) for gyro in gyros for accel in accels if len(gyros + accels) == 2]
    wanted = own if not path.is_dir() else {rest for rest in whole if re.fullmatch(r"\*\.\w+", rest)} or whole
    return [Files(it["gyro"], it["accel"], it.get("gravity")) for rest, it in whole.items() if rest in wanted]


def has_partner(path: Path) -> bool:
    return any(_rest_of_name(path, word) for words in _WORDS.values() for word in words) and bool(
        _pairs(path)
    )


def find(path: Path) -> Files:
    pairs = _pairs(path)
    if not pairs:
        raise InputError(
            f"{path} is a folder with no pair of files such as accelerometer.csv and gyroscope.csv. "
            "Give the path of a file, or name the two so."
        )
    if len(pairs) > 1:
        raise InputError(
            f"{path} holds several IMU logs. Give a file of one of them, such as {pairs[0].gyro}."
        )
    return pairs[0]


def joined(path: Path, drops: DropLog, *series: tuple[Array, Array]) -> tuple[Array, Array]:
    """Each is stamps and (n, 3) readings. They are put side by side, at the stamps of the fastest."""
    steps = [float(np.median(np.diff(stamps))) for stamps, _ in series]
    fastest = next(i for i, step in enumerate(steps) if step < 1.1 * min(steps))
    stamps = series[fastest][0]
    stamps = stamps[
        (stamps >= max(own[0] for own, _ in series)) & (stamps <= min(own[-1] for own, _ in series))
    ]
    if len(stamps) < 2:
        raise InputError(
            f"{path}: the accelerometer's and the gyro's times do not overlap. Give those of one log."
        )
    covered, columns = np.ones(len(stamps), bool), []
    for (own, values), step in zip(series, steps, strict=True):
        after, before = np.searchsorted(own, stamps), np.searchsorted(own, stamps, "right") - 1
        covered &= own[after] - own[before] < _LONGEST_BRIDGE * step
        columns += [np.interp(stamps - own[0], own - own[0], axis) for axis in values.T]
    if covered.sum() < 2:
        raise InputError(
            f"{path}: one of the two files has a gap wherever the other has samples. Check both."
        )
    drops.drop(
        "imu.unpaired", f"{path.name}: one file has a gap where the other has samples", (~covered).sum()
    )
    return stamps[covered], np.column_stack(columns)[covered]
