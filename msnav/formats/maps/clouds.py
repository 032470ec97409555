"""A map to localize in: a folder that ``msnav map`` wrote, or any tool's PCD, PLY, LAS or LAZ cloud."""

from __future__ import annotations

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from msnav.errors import InputError
from msnav.formats.maps.saved import SavedMap
from msnav.formats.scans.point_files import DamagedScan, read_blocks
from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import LocalFrame

if TYPE_CHECKING:
    from msnav.mapping.localization.prior_map import PriorMap

BLOCK_POINTS = 500_000
_COARSE_FLOAT_M = 2.0**19
_KINDS = "Give a folder that `msnav map` wrote, or a PCD, PLY, LAS or LAZ file."

log = logging.getLogger("msnav.input")


class MapCloud(NamedTuple):
    frame: LocalFrame | None  # of the points, where the map has a place on Earth
    blocks: Iterator[Array]  # each (n, 3), in metres


def open_cloud(path: Path) -> MapCloud:
    if not path.exists():
        raise InputError(f"{path}: there is no such map. {_KINDS}")
    if path.is_dir():
        saved = SavedMap(path)
        return MapCloud(saved.frame, (block[:, :3].astype(float) for block in saved.blocks()))
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy or export the map again.")
    if path.suffix.lower() in (".pcd", ".ply"):
        return MapCloud(None, _plain_blocks(path))
    if path.suffix.lower() in (".las", ".laz"):
        return _survey_cloud(path)
    raise InputError(f"{path} is no kind of map that msnav reads. {_KINDS}")


@contextmanager
def open_map(path: Path) -> Iterator[PriorMap]:
    """Read the whole map, and so check it, into tiles in a temporary file."""
    from msnav.mapping.localization.prior_map import PriorMap  # late: it loads Numba

    frame, blocks = open_cloud(path)
    with tempfile.TemporaryFile(prefix="msnav-map-") as scratch:
        yield PriorMap(str(path), blocks, scratch, frame)


def _plain_blocks(path: Path) -> Iterator[Array]:
    warned = False
    try:
        for block in read_blocks(path, BLOCK_POINTS):
            with np.errstate(invalid="ignore"):  # a signalling NaN
                points = np.column_stack([block[axis].astype(float) for axis in "xyz"])
            if not warned and block["x"].itemsize == 4 and (np.abs(points) > _COARSE_FLOAT_M).mean() > 0.1:
                warned = True
                log.warning(
                    "%s: so far from the origin, its 32-bit coordinates are rounded to 6 cm or more. "
                    "Export it again about a nearer origin, or as LAZ.",
                    path,
                )
            yield points
    except DamagedScan as error:
        raise InputError(f"{error}. Copy or export the map again.") from None


def _survey_cloud(path: Path) -> MapCloud:
    """With a CRS, the frame is east-north-up on the ellipsoid, under the cloud's first point."""
    from msnav.formats.survey import crs, las  # late: PROJ and laspy take a while to load

    file = las.LasFile(path)
    blocks = map(las.coordinates, file.records(BLOCK_POINTS))
    if file.crs is None:
        return MapCloud(None, (block * file.metres for block in blocks))
    frame = crs.frame_at(file.crs, las.coordinates(file.read(0, 1))[0])
    try:
        projection = crs.Projection(frame, file.crs)
    except InputError:
        log.warning("%s: its geoid model is not installed, so its heights are taken as ellipsoidal.", path)
        projection = crs.Projection(frame, file.crs.to_2d())
    units = (1.0, 1.0, file.metres[2] / projection.metres[2])
    return MapCloud(frame, (projection.to_local(block * units) for block in blocks))
