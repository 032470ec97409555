"""KITTI's Velodyne scans, with point times and the sensor's elevation error taken out."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from msnav.core.limits import MAX_MESSAGE_BYTES, MAX_POINTS_PER_SCAN
from msnav.core.measurements import Scan
from msnav.errors import InputError
from msnav.formats.text.files import require_file
from msnav.geometry.arrays import Array

ELEVATION_ERROR = math.radians(0.205)  # by which the recorded points lie too low
_POINT_BYTES = 16


def check_scan(path: Path) -> None:
    size, binary = require_file(path), path.suffix == ".bin"
    if size > (MAX_POINTS_PER_SCAN * _POINT_BYTES if binary else MAX_MESSAGE_BYTES):
        raise InputError(f"{path} holds more than the limit of {MAX_POINTS_PER_SCAN} points. Remove it.")
    if binary and size % _POINT_BYTES:
        raise InputError(
            f"{path} is cut short: {size} bytes are not a whole number of points. "
            "Fetch it again, or remove it to run without that scan."
        )


def _rows(path: Path) -> Array:
    if path.suffix == ".bin":
        return np.fromfile(path, "<f4").reshape(-1, 4)
    try:
        return np.array(path.read_bytes().split(), np.float32).reshape(-1, 4)
    except ValueError:
        raise InputError(
            f"{path} is cut short, or is not rows of x y z reflectance. Fetch it again, or remove it."
        ) from None


def read_scan(path: Path, stamp: int, sweep_s: float) -> Scan:
    """A sweep runs rear, left, front, right, and is stamped as it faces forward."""
    x, y, z, reflectance = np.ascontiguousarray(_rows(path).T)
    sine, cosine = math.sin(ELEVATION_ERROR), math.cos(ELEVATION_ERROR)
    points = np.empty((len(x), 3), np.float32)
    with np.errstate(all="ignore"):
        level = np.sqrt(x * x + y * y)
        shrink = cosine - sine * z / np.maximum(level, 1e-3)
        points[:, 0], points[:, 1], points[:, 2] = x * shrink, y * shrink, z * cosine + level * sine
        times = np.nan_to_num(np.arctan2(y, x), copy=False) * np.float32(-sweep_s / math.tau)
    return Scan(stamp, points, times, reflectance)
