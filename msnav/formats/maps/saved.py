"""The cloud of a map folder: map.pcd, whose points lie tile by tile, and map.json, which indexes them."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field, ValidationError

from msnav.core.limits import MAX_MAP_INDEX_BYTES
from msnav.core.schema import Section
from msnav.errors import InputError
from msnav.formats.text.files import require_file
from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import LocalFrame

MAP_VERSION = 1
INDEX, CLOUD = "map.json", "map.pcd"
REMEDY = "Copy the whole folder again, or make it anew with `msnav map`."
_POINT_BYTES = 16

Square = tuple[int, int]  # (i, j) covers [i, i + 1) x [j, j + 1), in tiles


class MapOrigin(Section):
    latitude_deg: float = Field(ge=-90, le=90)
    longitude_deg: float = Field(ge=-360, le=360)
    height_m: float

    @staticmethod
    def of(frame: LocalFrame | None) -> MapOrigin | None:
        if frame is None:
            return None
        latitude, longitude = math.degrees(frame.latitude), math.degrees(frame.longitude)
        return MapOrigin(latitude_deg=latitude, longitude_deg=longitude, height_m=frame.height)

    @property
    def frame(self) -> LocalFrame:
        return LocalFrame(math.radians(self.latitude_deg), math.radians(self.longitude_deg), self.height_m)


class MapIndex(Section):
    format_version: int = Field(MAP_VERSION, ge=1)
    origin: MapOrigin | None
    level: bool  # False for a map made with no IMU
    voxel_m: float = Field(gt=0)
    tile_m: float = Field(gt=0)
    tiles: list[tuple[int, int, Annotated[int, Field(ge=0)]]]  # i, j and the number of points
    recordings: list[str] = Field(default_factory=list)  # their names


def is_map(path: Path) -> bool:
    return (path / INDEX).exists()


def _header(count: int) -> bytes:
    fields = "VERSION 0.7\nFIELDS x y z intensity\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 1\n"
    return f"{fields}WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n".encode()


def write_cloud(folder: Path, index: MapIndex, points_of: Callable[[Square], Array]) -> None:
    """``points_of`` gives a tile's (n, 4) x, y, z and intensity."""
    with (folder / CLOUD).open("wb") as file:
        file.write(_header(sum(count for *_, count in index.tiles)))
        for i, j, _ in index.tiles:
            file.write(points_of((i, j)).astype("<f4").tobytes())
    (folder / INDEX).write_text(index.model_dump_json() + "\n")


def _read_index(path: Path) -> MapIndex:
    if require_file(path) > MAX_MAP_INDEX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_MAP_INDEX_BYTES >> 20} MiB. {REMEDY}")
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] > MAP_VERSION:
            raise InputError(f"{path} was written by a newer msnav. Upgrade msnav to open it.")
        return MapIndex.model_validate(content)
    except (ValueError, KeyError, TypeError, RecursionError, ValidationError):
        raise InputError(f"{path} is cut short or damaged. {REMEDY}") from None


class SavedMap:
    """A map folder. Points stay on disk until a tile is asked for."""

    def __init__(self, folder: Path) -> None:
        if not is_map(folder):
            raise InputError(f"{folder} is no map: it has no {INDEX}. Give a folder that `msnav map` wrote.")
        index, self.cloud = _read_index(folder / INDEX), folder / CLOUD
        self.frame = index.origin.frame if index.origin else None
        self.level, self.voxel_m, self.tile_m = index.level, index.voxel_m, index.tile_m
        self.recordings = index.recordings
        self.tiles: dict[Square, tuple[int, int]] = {}  # the first row, and the number of rows
        self.count = 0
        for i, j, count in index.tiles:
            self.tiles[i, j], self.count = (self.count, count), self.count + count
        if not self.count:
            raise InputError(f"{folder} holds no points. {REMEDY}")
        self._start = len(_header(self.count))
        if require_file(self.cloud) != self._start + self.count * _POINT_BYTES:
            raise InputError(
                f"{self.cloud} is cut short, or was changed: it does not hold the {self.count} points that "
                f"{INDEX} lists. {REMEDY}"
            )

    def tile(self, square: Square) -> Array:
        """(n, 4) float32 x, y, z and intensity."""
        first, count = self.tiles.get(square, (0, 0))
        offset = self._start + first * _POINT_BYTES
        return np.fromfile(self.cloud, "<f4", 4 * count, offset=offset).reshape(-1, 4)

    def blocks(self) -> Iterator[Array]:
        return map(self.tile, self.tiles)
