"""A profiler's points as images of the track bed, with one row for each scan line."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from msnav.cloud.profiler import is_profiler
from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.survey.fasteners.picture import CELL_M, COLUMNS

ACROSS_M = (COLUMNS / 2 - 0.5 - np.arange(COLUMNS)) * CELL_M  # each column's place, to the left of centre

_BELOW_SCANNER_M = 0.2  # the bed is at least this far down
_STEP_BACK = 0.1  # in the tangent of the ray's angle, which is how a new line shows
_FEWEST_POINTS = 30  # of the bed, in a line
_LONGEST_LINE = 200_000
_ACROSS = 0.5  # the least cosine between the track and the scan plane's normal


class Lines(NamedTuple):
    stamps: Array  # (n,)
    cells: Array  # (n, COLUMNS, 2) float32: intensity and height


class LineCutter:
    """Takes points in the order in which they were measured. How they come in blocks does not matter."""

    def __init__(self, vehicle_from_scanner: Pose) -> None:
        self._pose = vehicle_from_scanner
        self.skew: float | None = None  # how far a line runs forward for each metre to the left
        self._stamps, self._values = np.empty(0, np.int64), np.empty((3, 0))

    def push(self, zero: int, seconds: Array, points: Array, intensities: Array | None) -> Lines:
        """The lines that these points complete. A point's stamp is ``zero`` and its ``seconds``."""
        left, up = self._pose.rotation[1:].astype(points.dtype) @ points.T
        centre = -self._pose.translation[1]
        bed = np.flatnonzero((np.abs(left - centre) < COLUMNS * CELL_M / 2) & (up < -_BELOW_SCANNER_M))
        if self.skew is None and len(bed) >= _FEWEST_POINTS:
            if is_profiler(points) is False:
                raise InputError("The scanner's points do not lie in one plane. Mileage needs a 2D profiler.")
            self.skew = self._find_skew(points[bed])
        shades = np.zeros(len(bed)) if intensities is None else np.nan_to_num(intensities[bed])
        self._stamps = np.r_[self._stamps, zero + (seconds[bed] * SECOND).astype(np.int64)]
        self._values = np.hstack((self._values, (left[bed], shades, up[bed])))
        turns = np.diff(self._values[0] / self._values[2])
        sweep = 1.0 if np.count_nonzero(turns > 0) > np.count_nonzero(turns < 0) else -1.0
        starts = 1 + np.flatnonzero(sweep * turns < -_STEP_BACK)
        if not len(starts) and len(self._stamps) > _LONGEST_LINE:
            raise InputError(
                "The scanner's points form no scan lines. Record them in the order of their rays."
            )
        return self._take(np.r_[0, starts])

    def flush(self) -> Lines:
        return self._take(np.unique((0, len(self._stamps))))

    def _take(self, bounds: Array) -> Lines:
        end, sizes = bounds[-1], np.diff(bounds)
        (left, *layers), stamps = self._values[:, :end], self._stamps[:end]
        self._values, self._stamps = self._values[:, end:], self._stamps[end:]
        whole = sizes >= _FEWEST_POINTS
        if not whole.any():
            return Lines(np.empty(0, np.int64), np.empty((0, COLUMNS, 2), np.float32))
        columns = (COLUMNS / 2 - (left + self._pose.translation[1]) / CELL_M).astype(int)
        cells = np.repeat(np.arange(len(sizes)) * COLUMNS, sizes) + np.clip(columns, 0, COLUMNS - 1)
        hits = np.bincount(cells, minlength=len(sizes) * COLUMNS)
        seen = np.flatnonzero(hits)
        # Cells in the shadow of a rail, or between two rays, are filled from their sides.
        images = [
            np.interp(np.arange(len(hits)), seen, np.bincount(cells, layer)[seen] / hits[seen])
            for layer in layers
        ]
        rows = np.column_stack(images).astype(np.float32).reshape(-1, COLUMNS, 2)
        return Lines(stamps[bounds[:-1] + sizes // 2][whole], rows[whole])

    def _find_skew(self, points: Array) -> float:
        _, axes = np.linalg.eigh(points.T.astype(float) @ points)
        normal = self._pose.rotation @ axes[:, 0]
        if abs(normal[0]) < _ACROSS:
            raise InputError("The profiler does not scan across the track. Check lidar.body_from_lidar.")
        return float(-normal[1] / normal[0])
