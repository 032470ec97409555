"""The files from which a map can be extended: a NumPy archive for each submap, and one for the pose graph."""

from __future__ import annotations

import math
import shutil
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from msnav.core.limits import MAX_MESSAGE_BYTES
from msnav.errors import InputError
from msnav.formats.maps.saved import MAP_VERSION, REMEDY
from msnav.formats.output import atomic_file
from msnav.formats.text.files import require_file
from msnav.geometry.arrays import Array
from msnav.geometry.trajectory import Trajectory
from msnav.mapping.pose_graph import LOOP, PoseGraph
from msnav.mapping.registration import Surfels
from msnav.mapping.submap import NODE, Submap
from msnav.mapping.visibility import COLUMNS, ROWS, Views

GRAPH, SUBMAPS = "graph.npz", "submaps"

# Each array's type, and its shape after the first axis.
_ARRAYS: dict[str, tuple[Any, ...]] = {
    "format_version": ("i8",),
    "nodes": (NODE,),
    "stamps": ("i8",),
    "positions": ("f8", 3),
    "quaternions": ("f8", 4),
    "points": ("f4", 3),
    "intensities": ("f4",),
    "centres": ("f4", 3),
    "normals": ("f4", 3),
    "poses": ("f8", 4, 4),
    "depths": ("u2", ROWS, COLUMNS),
    "recordings": ("i8",),
    "groups": ("i8",),
    "loops": (LOOP,),
}


def _write(path: Path, arrays: dict[str, Any]) -> None:
    with atomic_file(path) as staged, zipfile.ZipFile(staged, "w", compresslevel=1) as archive:
        for name, values in ({"format_version": [MAP_VERSION]} | arrays).items():
            archive.compression = zipfile.ZIP_DEFLATED if name == "depths" else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w") as file:
                np.lib.format.write_array(file, np.ascontiguousarray(values, _ARRAYS[name][0]), (1, 0))


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    """The header is checked before anything is allocated, as the kernels rely on these shapes."""
    with archive.open(f"{name}.npy") as file:
        np.lib.format.read_magic(file)
        shape, transposed, kind = np.lib.format.read_array_header_1_0(file)
        size = math.prod(shape) * kind.itemsize
        if transposed or (kind, *shape[1:]) != _ARRAYS[name] or not 0 <= size <= MAX_MESSAGE_BYTES:
            raise ValueError(name)
        return np.frombuffer(bytearray(file.read(size + 1)), kind).reshape(shape)


def _read(path: Path, *names: str) -> list[Array]:
    """Arrays of one length."""
    require_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if _array(archive, "format_version")[0] > MAP_VERSION:
                raise InputError(f"{path} was written by a newer msnav. Upgrade msnav to open it.")
            arrays = [_array(archive, name) for name in names]
        if len({len(array) for array in arrays}) == 1:
            return arrays
    except (zipfile.BadZipFile, zlib.error, ValueError, LookupError, EOFError, RuntimeError, OSError):
        pass
    raise InputError(f"{path} is cut short or damaged. {REMEDY}")


def submap_path(folder: Path, number: int) -> Path:
    return folder / f"{number:06d}.npz"


def write_submap(path: Path, submap: Submap) -> None:
    arrays = vars(submap.track) | submap.views._asdict() | {"nodes": submap.node}
    arrays |= {"points": submap.points, "intensities": submap.intensities}
    _write(path, arrays | {"centres": submap.surfels.points, "normals": submap.surfels.normals})


@dataclass(frozen=True)
class SubmapFiles:
    """The submaps of a folder, by number."""

    folder: Path

    def adopt(self, other: SubmapFiles, count: int, first: int = 0) -> None:
        """Take another folder's submaps, numbered from ``first``. They never change, so a link will do."""
        self.folder.mkdir(exist_ok=True)
        for number in range(count):
            source, target = submap_path(other.folder, number), submap_path(self.folder, first + number)
            require_file(source)
            target.unlink(missing_ok=True)
            try:
                target.hardlink_to(source.resolve())
            except OSError:
                shutil.copyfile(source, target)

    def node(self, number: int) -> Array:
        return _read(submap_path(self.folder, number), "nodes")[0][0]

    def track(self, number: int) -> Trajectory:
        return Trajectory(*_read(submap_path(self.folder, number), "stamps", "positions", "quaternions"))

    def cloud(self, number: int) -> tuple[Array, Array]:
        points, intensities = _read(submap_path(self.folder, number), "points", "intensities")
        return points, intensities

    def surfels(self, number: int) -> Surfels:
        return Surfels(
            *(a.astype(float) for a in _read(submap_path(self.folder, number), "centres", "normals"))
        )

    def views(self, number: int) -> Views:
        return Views(*_read(submap_path(self.folder, number), "poses", "depths"))


def write_graph(path: Path, graph: PoseGraph) -> None:
    _write(path, vars(graph))


def read_graph(path: Path) -> PoseGraph:
    graph = PoseGraph()
    graph.nodes, graph.recordings, graph.groups, graph.poses = _read(
        path, "nodes", "recordings", "groups", "poses"
    )
    (graph.loops,) = _read(path, "loops")
    ends = np.r_[graph.loops["target"], graph.loops["source"]]
    if not len(graph) or not np.isfinite(graph.poses).all() or ((ends < 0) | (ends >= len(graph))).any():
        raise InputError(f"{path} is damaged. {REMEDY}")
    return graph
