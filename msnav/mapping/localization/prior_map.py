"""A map to localize in. It lies in a scratch file, and only the tiles that were last used are in memory."""

from __future__ import annotations

import os
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator
from itertools import product
from typing import BinaryIO

import numpy as np

from msnav.cloud.store import TILE_M, VOXELS_M, TileIndex, write_block
from msnav.cloud.voxels import WEIGHT, rows_of, thin
from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import LocalFrame
from msnav.mapping.localization import surfels
from msnav.mapping.localization.surfels import COLUMNS, NORMAL, SurfelTile

MOST_TILES_HELD = 96  # of all levels together; a scan reaches about twenty
MAX_COORDINATE_M = 2e7
MIN_SIZE_M = 2.0
MIN_POINTS = 500
MAX_SPARSE_TILES, MIN_POINTS_A_TILE = 500, 50  # more tiles than that, with fewer points each, hold no surface

_Span = tuple[int, int]  # in the scratch file: the offset in bytes, and the number of rows


class PriorMap:
    """``blocks`` are (n, 3) points in metres with z up. ``scratch`` is an empty file, or a ``BytesIO``."""

    def __init__(
        self, name: str, blocks: Iterable[Array], scratch: BinaryIO, frame: LocalFrame | None = None
    ) -> None:
        self.name, self.frame, self._scratch = name, frame, scratch
        self._pieces: dict[tuple[int, TileIndex], list[_Span]] = defaultdict(list)
        self._fitted: dict[tuple[int, TileIndex], _Span] = {}
        self._held: OrderedDict[tuple[int, TileIndex], SurfelTile] = OrderedDict()
        self.tiles: set[TileIndex] = set()
        self.low, self.high, self.count = np.full(3, np.inf), np.full(3, -np.inf), 0
        for block in blocks:
            self._add(block[(np.abs(block) < MAX_COORDINATE_M).all(axis=1)])
        self._check_size()

    def _add(self, points: Array) -> None:
        if not len(points):
            return
        self.low, self.high = (
            np.minimum(self.low, points.min(axis=0)),
            np.maximum(self.high, points.max(axis=0)),
        )
        self.count += len(points)
        self._check_density(points)
        rows = np.zeros((len(points), 5))
        rows[:, :3], rows[:, WEIGHT] = points, 1.0
        start = self._scratch.seek(0, os.SEEK_END)
        for level, i, j, first, end in write_block(rows, self._scratch)[0][:, :5].astype(int).tolist():
            self._pieces[level, (i, j)].append((start + 20 * first, end - first))
            self.tiles.add((i, j))

    def _check_density(self, points: Array) -> None:
        tiles = len(np.unique(np.floor(points[:, :2] / TILE_M) @ (2.0**21, 1.0)))
        if tiles > MAX_SPARSE_TILES and len(points) < MIN_POINTS_A_TILE * tiles:
            raise InputError(
                f"{self.name} spans {np.ptp(points, axis=0).max():.0f} units, and as metres its points lie "
                "too far apart to show surfaces. It may be in millimetres or centimetres. Scale it to metres."
            )

    def _check_size(self) -> None:
        if self.count < MIN_POINTS:
            raise InputError(
                f"{self.name} holds {self.count} usable points, and a map needs {MIN_POINTS} or more. "
                "Check the export."
            )
        if (size := (self.high - self.low)[:2].max()) < MIN_SIZE_M:
            raise InputError(
                f"{self.name} is only {size:.2g} units across. It may be in kilometres or degrees, or "
                "normalised. Scale it to metres."
            )

    def points(self, level: int, index: TileIndex) -> Array:
        """(n, 3) about one point a voxel."""
        return self._rows(level, index, 0.0)[:, :3] + (*np.multiply(index, TILE_M), 0.0)

    def overview(self, most: int) -> Array:
        """The whole map in about so many points, or fewer."""
        sizes = [0] * len(VOXELS_M)
        for (level, _), spans in self._pieces.items():
            sizes[level] += sum(count for _, count in spans)
        level = next((level for level, size in enumerate(sizes) if size <= most), len(sizes) - 1)
        return np.concatenate(
            [self.points(level, index)[:: 1 + sizes[level] // most] for index in self.tiles]
        )

    def tile(self, level: int, index: TileIndex) -> SurfelTile:
        """A tile's surfels. They are fitted at the first call."""
        key = level, index
        if key in self._held:
            self._held.move_to_end(key)
            return self._held[key]
        if key in self._fitted:
            tile = SurfelTile.of(self._read(self._fitted[key], COLUMNS), level)
        else:
            cores, margin = self._rows(level, index, 0.0), 2.0 * surfels.RADIUS
            fitted = surfels.fit_surfels(cores, lambda k: self._rows(k, index, margin * VOXELS_M[k]), level)
            tile = SurfelTile.of(fitted, level)
            self._fitted[key] = self._scratch.seek(0, os.SEEK_END), len(fitted)
            self._scratch.write(tile.surfels.tobytes())
        self._held[key] = tile
        if len(self._held) > MOST_TILES_HELD:
            self._held.popitem(last=False)
        return tile

    def nearest(self, level: int, points: Array, normals: Array, reach: float) -> Array:
        """(n, COLUMNS) each point's nearest surfel within ``reach`` that faces its way; else zeros."""
        out, squares = np.zeros((len(points), COLUMNS)), np.full(len(points), reach**2)
        for (i, j), _ in self._tiles_under(points):
            surfels.find_nearest(
                self.tile(level, (i, j)), i * TILE_M, j * TILE_M, points, normals, squares, out
            )
        return out

    def is_occupied(self, level: int, points: Array) -> Array:
        """(n,) whether anything lies within a voxel of each point."""
        return np.count_nonzero(self.nearest(level, points, np.zeros_like(points), VOXELS_M[level]), 1) > 0

    def heights_above(self, level: int, points: Array, normals: Array) -> tuple[Array, Array]:
        """For each surfel above or below a point that faces its way: the point, and how far above."""
        numbers, heights = [np.empty(0, int)], [np.empty(0)]
        for index, inside in self._tiles_under(points):
            tile, own = self.tile(level, index), np.flatnonzero(inside)
            rows, which = rows_of(tile.spans(points[own, :2] - np.multiply(index, TILE_M)))
            found, which = tile.surfels[rows], own[which]
            cosines = np.einsum("ij,ij->i", found[:, NORMAL : NORMAL + 3], normals[which])
            alike = np.abs(cosines) > surfels.MIN_ALIGNMENT
            numbers.append(which[alike])
            heights.append((found[:, 2] - points[which, 2])[alike])
        return np.concatenate(numbers), np.concatenate(heights)

    def _tiles_under(self, points: Array) -> Iterator[tuple[TileIndex, Array]]:
        """The map's tiles that hold some of the points, each with a mask of those."""
        cells = np.floor(points[:, :2] / TILE_M)
        keys = cells @ (2.0**21, 1.0)
        for first in np.unique(keys, return_index=True)[1].tolist():
            if (index := (int(cells[first, 0]), int(cells[first, 1]))) in self.tiles:
                yield index, keys == keys[first]

    def _rows(self, level: int, index: TileIndex, margin: float) -> Array:
        """(n, 5) from the tile's corner, all of one weight, so that density does not tilt a plane."""
        parts, around = [np.empty((0, 5))], (-1, 0, 1) if margin else (0,)
        repeated = False  # several blocks may have points in one voxel
        for i, j in product(around, around):
            spans = self._pieces.get((level, (index[0] + i, index[1] + j)), ())
            repeated |= len(spans) > 1
            for rows in (self._read(span, 5) for span in spans):
                for axis, step in enumerate((i, j)):
                    if step:
                        rows = rows[rows[:, axis] < margin if step > 0 else rows[:, axis] > TILE_M - margin]
                parts.append(np.add(rows, (i * TILE_M, j * TILE_M, 0.0, 0.0, 0.0)))
        rows = thin(np.concatenate(parts), VOXELS_M[level]) if repeated else np.concatenate(parts)
        rows[:, WEIGHT] = 1.0
        return rows

    def _read(self, span: _Span, columns: int) -> Array:
        self._scratch.seek(span[0])
        return np.frombuffer(self._scratch.read(4 * columns * span[1]), "<f4").reshape(-1, columns)
