"""From a LAS file to a store of tiles, a block at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np

from msnav.errors import InputError
from msnav.formats.output import atomic_file
from msnav.formats.survey.las import BLOCK_POINTS
from msnav.geometry.arrays import Array
from msnav.jobs.align.inputs import Cloud
from msnav.survey.align.store import TILE_M, VOXELS_M, Piece, Store, Tile
from msnav.survey.align.voxels import SLICE_S, thin
from msnav.survey.cluster import Pool, require_shared

# A row of a block's index: the level, the tile's two numbers, its rows in the block's file, and its times.
_INDEX_COLUMNS = 7
_OVERRUN_S = 1.0  # points that are further outside their trajectory's times are not matched


def _thin_block(cloud: Cloud, folder: Path, first: int) -> tuple[Path, Array, Array]:
    """A block's file, its index, and its slices of time. A block that is already there is not made again."""
    file = folder / f"{first}.f32"
    require_shared(cloud.file.path, folder)
    if not file.with_suffix(".npz").exists():
        rows, index, row_count = cloud.rows(cloud.file.read(first, BLOCK_POINTS)), [], 0
        usable = (
            np.isfinite(rows[:, 0])
            & (rows[:, 3] > -_OVERRUN_S)
            & (rows[:, 3] < cloud.duration_s + _OVERRUN_S)
        )
        rows = rows if usable.all() else rows[usable]
        with atomic_file(file) as staged, staged.open("wb") as stream:
            for level, size in enumerate(VOXELS_M):
                rows = thin(rows, size)
                for tile, part in _by_tile(rows):
                    early, late = part[:, 3].min(), part[:, 3].max()
                    corner = (tile[0] * TILE_M, tile[1] * TILE_M, 0.0, early, 0.0)
                    (part - corner).astype("<f4").tofile(stream)
                    index.append((level, *tile, row_count, row_count + len(part), early, late))
                    row_count += len(part)
        with atomic_file(file.with_suffix(".npz")) as staged:
            slices = np.unique(np.floor(rows[:, 3] / SLICE_S))
            np.savez(staged, index=np.array(index).reshape(-1, _INDEX_COLUMNS), slices=slices)
    with np.load(file.with_suffix(".npz")) as saved:
        return file, saved["index"], saved["slices"]


def _by_tile(rows: Array) -> Iterable[tuple[Tile, Array]]:
    i, j = (np.floor(rows[:, axis] / TILE_M).astype(np.int64) for axis in (0, 1))
    keys = (i << 32) + j
    order = np.argsort(keys, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(rows) else ():
        yield (int(i[part[0]]), int(j[part[0]])), rows[part]


def build_store(cloud: Cloud, folder: Path, pool: Pool, progress: Callable[[float], None]) -> Store:
    folder.mkdir(exist_ok=True)
    blocks = pool.map(partial(_thin_block, cloud, folder), range(0, cloud.file.count, BLOCK_POINTS), progress)
    pieces = defaultdict(list)
    for file, index, _ in blocks:
        for level, i, j, first, end, early, late in index.tolist():
            piece = Piece(file, int(first), int(end), (i * TILE_M, j * TILE_M, early), late)
            pieces[int(level), (int(i), int(j))].append(piece)
    if not pieces:
        raise InputError(f"{cloud.file.path} has no point with a usable place and time. Export it again.")
    times = np.concatenate([index[:, 5:] for _, index, _ in blocks])
    slices = np.unique(np.concatenate([block[2] for block in blocks]))
    return Store(dict(pieces), (slices + 0.5) * SLICE_S, (float(times.min()), float(times.max())))
