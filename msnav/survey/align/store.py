"""A cloud on disk, thinned at several voxel sizes and cut into square tiles, so that memory stays flat."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.survey.align.correction import Correction

VOXELS_M = (0.08, 0.16, 0.32, 0.64, 1.28, 2.56)
TILE_M = 40.0
Tile = tuple[int, int]


@dataclass(frozen=True, slots=True)
class Piece:
    """What one block of a cloud has in one tile at one level. Its rows are float32, from ``corner``."""

    file: Path
    first_row: int
    end_row: int
    corner: tuple[float, float, float]  # x, y and time
    last_s: float


@kernel
def _gather(stored: Array, corner: Array, box: Array, out: Array, used: int) -> int:
    for n in range(len(stored)):
        x, y = stored[n, 0] + corner[0], stored[n, 1] + corner[1]
        if box[0] <= x < box[2] and box[1] <= y < box[3]:
            out[used, 0], out[used, 1], out[used, 2] = x, y, stored[n, 2]
            out[used, 3], out[used, 4] = stored[n, 3] + corner[2], stored[n, 4]
            used += 1
    return used


@dataclass(frozen=True, eq=False)
class View:
    """One cloud in and around a tile: all that a task needs of it."""

    tile: Tile
    pieces: dict[int, list[Piece]]  # by level
    correction: Correction | None

    @property
    def reach(self) -> float:
        """About the farthest that the correction moves a point."""
        if self.correction is None:
            return 0.0
        shift, turn = (np.linalg.norm(self.correction.values[:, i : i + 3], axis=1).max() for i in (0, 3))
        return float(shift + TILE_M * turn)

    def rows(self, level: int, margin_m: float = 0.0) -> Array:
        """x, y, z, time and weight, corrected. The margin counts before the correction."""
        low = np.array(self.tile) * TILE_M - margin_m
        box, reach = np.r_[low, low + TILE_M + 2 * margin_m], 1 if margin_m else 0
        pieces = [
            piece
            for piece in self.pieces[level]
            if max(abs(piece.corner[i] / TILE_M - self.tile[i]) for i in (0, 1)) < reach + 0.5
        ]
        out, used = np.empty((sum(piece.end_row - piece.first_row for piece in pieces), 5)), 0
        for piece in pieces:
            count = 5 * (piece.end_row - piece.first_row)
            stored = np.fromfile(piece.file, "<f4", count, offset=20 * piece.first_row).reshape(-1, 5)
            used = _gather(stored, np.array(piece.corner), box, out, used)
        return self.correction.move(out[:used]) if self.correction else out[:used]


@dataclass(frozen=True, eq=False)
class Store:
    pieces: dict[tuple[int, Tile], list[Piece]]  # by level and tile
    seconds: Array  # the middle of each slice of time that has points
    span: tuple[float, float]
    correction: Correction | None = None

    @property
    def tiles(self) -> list[Tile]:
        return sorted(tile for level, tile in self.pieces if level == 0)

    @property
    def size(self) -> int:
        """The number of the finest centroids."""
        return sum(piece.end_row - piece.first_row for tile in self.tiles for piece in self.pieces[0, tile])

    def corrected(self, correction: Correction) -> Store:
        return replace(self, correction=correction)

    def span_in(self, tile: Tile, around: bool = True) -> tuple[float, float]:
        """The times of the points in a tile, and perhaps in those around it."""
        pieces = self._around(0, tile) if around else self.pieces[0, tile]
        return min(piece.corner[2] for piece in pieces), max(piece.last_s for piece in pieces)

    def reaches(self, tile: Tile) -> bool:
        return bool(self._around(0, tile))

    def _around(self, level: int, tile: Tile) -> list[Piece]:
        near = product(range(tile[0] - 1, tile[0] + 2), range(tile[1] - 1, tile[1] + 2))
        return [piece for other in near for piece in self.pieces.get((level, other), ())]

    def view(self, tile: Tile, levels: Iterable[int]) -> View:
        correction = self.correction.during(*self.span_in(tile)) if self.correction else None
        return View(tile, {level: self._around(level, tile) for level in levels}, correction)
