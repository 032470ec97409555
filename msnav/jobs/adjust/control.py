"""The planes of a control cloud: a cloud of the same place that is known to be right."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from msnav.cloud.voxels import by_voxel, runs
from msnav.errors import InputError
from msnav.formats.survey import crs, las
from msnav.geometry.arrays import Array
from msnav.survey.adjust.observations import Survey
from msnav.survey.adjust.patches import MapPatches, find_patches, good_thickness

_TILE_M = 50.0  # the cloud is sorted into tiles on disk, as its points may come in any order
_REACH_M = 80.0  # from the trajectory to a tile's middle
_MOST_IN_A_TILE = 1_500_000


def open_control(path: Path) -> las.LasFile:
    file = las.LasFile(path)
    if file.crs is None:
        raise InputError(f"{path} names no CRS, so it cannot serve as control. Export it again with its CRS.")
    return file


def control_blocks(file: las.LasFile, survey: Survey) -> Iterator[Array]:
    """Its positions in ``map``."""
    assert file.crs is not None
    projection = crs.Projection(survey.frame, file.crs)
    for record in file.records():
        positions = projection.to_local(las.coordinates(record) * (file.metres / projection.metres))
        yield positions[np.isfinite(positions).all(axis=1)]


def control_patches(file: las.LasFile, survey: Survey, scratch: Path) -> MapPatches:
    route = cKDTree(survey.start.positions)
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        for positions in control_blocks(file, survey):
            order, keys = by_voxel(positions[:, :2], _TILE_M)
            for first, last in runs(keys):
                tile = positions[order[first:last]]
                if route.query(tile.mean(axis=0))[0] < _REACH_M:
                    with Path(folder, str(keys[first])).open("ab") as stream:
                        stream.write(tile.data)
        found = []
        for path in sorted(Path(folder).iterdir()):
            tile = np.memmap(path, float, "r").reshape(-1, 3)
            tile = np.array(tile[:: len(tile) // _MOST_IN_A_TILE + 1])
            found.append(find_patches(tile, np.zeros(len(tile)), good_thickness([tile])))
    patches = MapPatches.joined(found)
    if not len(patches):
        raise InputError(
            f"{file.path} has no plane within {_REACH_M:.0f} m of the route. Check its CRS and its heights. "
            "It needs 15 points on a surface of a few square metres."
        )
    return patches
