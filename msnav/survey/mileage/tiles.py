"""Scan lines resampled to square pixels, streamed in overlapping tiles, and searched for fasteners."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from msnav.geometry.arrays import Array
from msnav.survey.fasteners.boxes import Detections, centres
from msnav.survey.fasteners.picture import CELL_M, COLUMNS, picture
from msnav.survey.mileage.lines import ACROSS_M

ROWS = 512
_MARGIN = 32  # rows at each end whose fasteners are left to the neighbouring tile
_ADVANCE_M = (ROWS - 2 * _MARGIN) * CELL_M
_SKEW_REACH_M = 2.5  # lines are kept this far past a tile, for a scanner that is turned
_WIDEST_GAP_M = 0.12  # between lines; a fastener could hide in a wider one
_HALF_FASTENER = np.array((-8, 0, 8))  # rows


class ImageTile(NamedTuple):
    start: float  # the distance at the top edge; it grows downward
    image: Array
    scanned: Array  # (ROWS, COLUMNS) bool

    def places(self, found: Detections) -> Array:
        """(n, 2) distance and offset to the left of the fasteners that this tile shows whole."""
        x, y = centres(found.boxes).T
        own = (y >= _MARGIN) & (y < ROWS - _MARGIN)
        x, y = x[own], y[own]
        whole = self.scanned[y.astype(int)[:, None] + _HALF_FASTENER, x.astype(int)[:, None]].all(axis=1)
        return np.column_stack((self.start + y * CELL_M, (COLUMNS / 2 - x) * CELL_M))[whole]


class Tiler:
    """Keeps only lines that reach new ground, so stops and reversals leave no mark and take no memory."""

    def __init__(self) -> None:
        self._distances, self._cells = np.empty(0), np.empty((0, COLUMNS, 2), np.float32)
        self._start, self._skew = np.nan, 0.0

    def push(self, distances: Array, cells: Array, skew: float) -> Iterator[ImageTile]:
        if not len(distances):
            return
        steps = np.floor(np.r_[self._distances[-1:], distances] / (CELL_M / 2))
        fresh = (np.diff(np.maximum.accumulate(steps), prepend=-np.inf) > 0)[-len(distances) :]
        self._distances = np.r_[self._distances, distances[fresh]]
        self._cells, self._skew = np.concatenate((self._cells, cells[fresh])), skew
        if np.isnan(self._start):
            self._start = distances[0] - _MARGIN * CELL_M
        while self._distances[-1] > self._start + ROWS * CELL_M + _SKEW_REACH_M:
            yield self._cut()

    def flush(self) -> Iterator[ImageTile]:
        while len(self._distances) > 1 and self._distances[-1] > self._start + _MARGIN * CELL_M:
            yield self._cut()

    def _cut(self) -> ImageTile:
        start, distances = self._start, self._distances
        wanted = start + (np.arange(ROWS)[:, None] + 0.5) * CELL_M - self._skew * ACROSS_M
        rows = np.interp(wanted, distances, np.arange(len(distances))).astype(np.float32)
        gaps = np.diff(distances, append=np.inf)[rows.astype(int)]
        scanned = (wanted >= distances[0]) & (gaps <= _WIDEST_GAP_M)
        columns = np.tile(np.arange(COLUMNS, dtype=np.float32), (ROWS, 1))
        cells = cv2.remap(self._cells, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        cells[~scanned] = np.nan
        self._start += _ADVANCE_M
        first = max(int(np.searchsorted(distances, self._start - _SKEW_REACH_M)) - 1, 0)
        self._distances, self._cells = distances[first:], self._cells[first:]
        return ImageTile(start, picture(cells[..., 0], cells[..., 1]), scanned)
