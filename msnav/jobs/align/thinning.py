"""From a LAS file to a store of tiles, a block at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from msnav.cloud.store import TILE_M, Piece, TileStore, write_block
from msnav.cloud.voxels import SLICE_S, TIME
from msnav.errors import InputError
from msnav.formats.output import atomic_file
from msnav.formats.survey.las import BLOCK_POINTS
from msnav.geometry.arrays import Array
from msnav.jobs.align.inputs import SurveyCloud
from msnav.survey.cluster import Pool, require_shared

_OVERRUN_S = 1.0  # points that are further outside their trajectory's times are not matched


def _thin_block(cloud: SurveyCloud, folder: Path, first: int) -> tuple[Path, Array, Array]:
    """A block's file, its index, and its slices of time. A block that is already there is not made again."""
    file = folder / f"{first}.f32"
    require_shared(cloud.file.path, folder)
    if not file.with_suffix(".npz").exists():
        rows, last = cloud.rows(cloud.file.read(first, BLOCK_POINTS)), cloud.duration_s + _OVERRUN_S
        usable = np.isfinite(rows[:, 0]) & (rows[:, TIME] > -_OVERRUN_S) & (rows[:, TIME] < last)
        with atomic_file(file) as staged, staged.open("wb") as stream:
            index, rows = write_block(rows if usable.all() else rows[usable], stream)
        with atomic_file(file.with_suffix(".npz")) as staged:
            np.savez(staged, index=index, slices=np.unique(np.floor(rows[:, TIME] / SLICE_S)))
    with np.load(file.with_suffix(".npz")) as saved:
        return file, saved["index"], saved["slices"]


def build_store(cloud: SurveyCloud, folder: Path, pool: Pool, progress: Callable[[float], None]) -> TileStore:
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
    return TileStore(dict(pieces), (slices + 0.5) * SLICE_S, (float(times.min()), float(times.max())))
