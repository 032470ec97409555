"""A cloud on disk, thinned at several voxel sizes and cut into square tiles, so that memory stays flat."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import BinaryIO

import numpy as np

from msnav.cloud.correction import Correction
from msnav.cloud.voxels import TIME, WEIGHT, by_voxel, runs, thin
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel

VOXELS_M = (0.08, 0.16, 0.32, 0.64, 1.28, 2.56)
TILE_M = 40.0
TileIndex = tuple[int, int]


@dataclass(frozen=True, slots=True)
class Piece:
    """What one block of a cloud has in one tile at one level. Its rows are float32, from ``corner``."""

    file: Path
    first_row: int
    end_row: int
    corner: tuple[float, float, float]  # x, y and time
    last_s: float


def write_block(rows: Array, stream: BinaryIO) -> tuple[Array, Array]:
    """Thin (n, 5) rows to each level, and write them tile by tile. Gives an index, and the coarsest rows.

    A row of the index is one piece: its level, its tile's two numbers, its first row and its end in the
    stream, and its first and last time.
    """
    index, written = [], 0
    for level, size in enumerate(VOXELS_M):
        rows = thin(rows, size)
        order, keys = by_voxel(rows[:, :2], TILE_M)
        for part in (rows[order[first:end]] for first, end in runs(keys)):
            tile, early, late = np.floor(part[0, :2] / TILE_M), part[:, TIME].min(), part[:, TIME].max()
            stream.write((part - (*tile * TILE_M, 0.0, early, 0.0)).astype("<f4").data)
            index.append((level, *tile, written, written + len(part), early, late))
            written += len(part)
    return np.array(index).reshape(-1, 7), rows


@kernel
def _gather(stored: Array, corner: Array, box: Array, out: Array, used: int) -> int:
    for n in range(len(stored)):
        x, y = stored[n, 0] + corner[0], stored[n, 1] + corner[1]
        if box[0] <= x < box[2] and box[1] <= y < box[3]:
            out[used, 0], out[used, 1], out[used, 2] = x, y, stored[n, 2]
            out[used, TIME], out[used, WEIGHT] = stored[n, TIME] + corner[2], stored[n, WEIGHT]
            used += 1
    return used


@dataclass(frozen=True, eq=False)
class TileView:
    """One cloud in and around a tile: all that a task needs of it."""

    tile: TileIndex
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
        home, reach = np.array(self.tile) * TILE_M, 1.5 * TILE_M if margin_m else 0.0  # the eight around it
        box = np.r_[home - margin_m, home + TILE_M + margin_m]
        pieces = [p for p in self.pieces[level] if math.dist(p.corner[:2], home) <= reach]
        out, used = np.empty((sum(piece.end_row - piece.first_row for piece in pieces), 5)), 0
        for piece in pieces:
            count = 5 * (piece.end_row - piece.first_row)
            stored = np.fromfile(piece.file, "<f4", count, offset=20 * piece.first_row).reshape(-1, 5)
            used = _gather(stored, np.array(piece.corner), box, out, used)
        return self.correction.move(out[:used]) if self.correction else out[:used]


@dataclass(frozen=True, eq=False)
class TileStore:
    pieces: dict[tuple[int, TileIndex], list[Piece]]  # by level and tile
    seconds: Array  # the middle of each slice of time that has points
    span: tuple[float, float]
    correction: Correction | None = None

    @property
    def tiles(self) -> list[TileIndex]:
        return sorted(tile for level, tile in self.pieces if level == 0)

    @property
    def size(self) -> int:
        """The number of the finest centroids."""
        return sum(piece.end_row - piece.first_row for tile in self.tiles for piece in self.pieces[0, tile])

    def corrected(self, correction: Correction) -> TileStore:
        return replace(self, correction=correction)

    def span_in(self, tile: TileIndex, around: bool = True) -> tuple[float, float]:
        """The times of the points in a tile, and perhaps in those around it."""
        pieces = self._around(0, tile) if around else self.pieces[0, tile]
        return min(piece.corner[2] for piece in pieces), max(piece.last_s for piece in pieces)

    def reaches(self, tile: TileIndex) -> bool:
        return bool(self._around(0, tile))

    def _around(self, level: int, tile: TileIndex) -> list[Piece]:
        near = product(range(tile[0] - 1, tile[0] + 2), range(tile[1] - 1, tile[1] + 2))
        return [piece for other in near for piece in self.pieces.get((level, other), ())]

    def view(self, tile: TileIndex, levels: Iterable[int]) -> TileView:
        correction = self.correction.during(*self.span_in(tile)) if self.correction else None
        return TileView(tile, {level: self._around(level, tile) for level in levels}, correction)
