"""The points of a PCD, PLY or KITTI .bin file, as a structured array with the file's own field names.

The headers are read here, so that their sizes are checked before anything is allocated. pypcd4 believes them.
"""

from __future__ import annotations

import io
import os
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from msnav.core.limits import (
    MAX_LINE_CHARACTERS,
    MAX_MESSAGE_BYTES,
    MAX_PACKED_MAP_BYTES,
    MAX_POINTS_PER_SCAN,
)
from msnav.errors import InputError
from msnav.formats.text.files import require_file
from msnav.geometry.arrays import Array

SUFFIXES = (".pcd", ".ply", ".bin")
KITTI_POINT = np.dtype([(name, "<f4") for name in ("x", "y", "z", "intensity")])
_HEADER_LINES = 1000
_PLY_ORDERS = {"ascii": "<", "binary_little_endian": "<", "binary_big_endian": ">"}
_PLY_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_PLY_TYPES |= {"float": "f4", "double": "f8"}
_PLY_TYPES |= {np.dtype(code).name: code for code in (*_PLY_TYPES.values(), "i8", "u8")}
_PCD_TYPES = set(_PLY_TYPES.values())


class DamagedScan(InputError):
    """One file cannot be read, though the others may."""


def check_size(path: Path) -> int:
    if (size := require_file(path)) > MAX_MESSAGE_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_MESSAGE_BYTES >> 20} MiB. Remove it.")
    return size


class _Layout(NamedTuple):
    kind: np.dtype[Any]
    size: int  # points
    storage: str  # ascii, binary or binary_compressed


def read_points(path: Path) -> Array:
    """One sweep."""
    check_size(path)
    with _opened(path) as (file, layout):
        if layout.size > MAX_POINTS_PER_SCAN or layout.size * layout.kind.itemsize > MAX_MESSAGE_BYTES:
            raise InputError(
                f"{path} is past the limit of {MAX_POINTS_PER_SCAN} points or {MAX_MESSAGE_BYTES >> 20} MiB. "
                "Give single sweeps, not a map."
            )
        return [np.empty(0, layout.kind), *_blocks(file, layout, MAX_POINTS_PER_SCAN)][-1]


def read_blocks(path: Path, size: int) -> Iterator[Array]:
    """A cloud of any size, so many points at a time."""
    require_file(path)
    with _opened(path) as (file, layout):
        if (
            layout.storage == "binary_compressed"
            and layout.size * layout.kind.itemsize > MAX_PACKED_MAP_BYTES
        ):
            raise InputError(
                f"{path} is compressed as a whole, and past the limit of {MAX_PACKED_MAP_BYTES >> 30} GiB "
                "for that. Save it as a binary PCD, or as LAZ."
            )
        yield from _blocks(file, layout, min(size, MAX_MESSAGE_BYTES // layout.kind.itemsize))


@contextmanager
def _opened(path: Path) -> Iterator[tuple[BinaryIO, _Layout]]:
    """The file at its first point. What goes wrong in reading it becomes a DamagedScan."""
    reader = {".pcd": _pcd, ".ply": _ply, ".bin": _kitti}[path.suffix.lower()]
    try:
        with path.open("rb") as file:
            layout = reader(file)
            kind = layout.kind
            if layout.size < 0 or not 0 < kind.itemsize <= MAX_LINE_CHARACTERS:
                raise ValueError("its header gives impossible sizes")
            if not {"x", "y", "z"} <= {name for name in kind.names or () if not kind[name].shape}:
                raise DamagedScan(f"{path} has no fields x, y and z")
            yield file, layout
    except (KeyError, IndexError):
        raise DamagedScan(f"{path} has no whole {path.suffix[1:].upper()} header of known types") from None
    except (ValueError, OverflowError, struct.error) as error:
        raise DamagedScan(f"{path} is cut short or damaged ({str(error)[:100]!r})") from None


def _header(file: BinaryIO, last: str) -> list[list[str]]:
    """The words of each line, in lower case, up to the line that begins with ``last``."""
    lines = []
    for _ in range(_HEADER_LINES):
        if words := file.readline(MAX_LINE_CHARACTERS).decode("utf-8-sig", "replace").lower().split():
            lines.append(words)
            if words[0] == last:
                return lines
    raise KeyError(last)


def _blocks(file: BinaryIO, layout: _Layout, size: int) -> Iterator[Array]:
    kind, count, storage = layout
    whole = _unpacked(file, kind, count) if storage == "binary_compressed" and count else None
    with io.TextIOWrapper(file, "latin-1") as lines:
        for first in range(0, count, size):
            wanted = min(size, count - first)
            if whole is not None:
                yield whole[first : first + wanted]
            elif storage == "binary":
                yield np.frombuffer(file.read(wanted * kind.itemsize), kind, wanted)
            else:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # of blank lines, and of no lines at all
                    points = np.loadtxt(lines, kind, max_rows=wanted, ndmin=1)
                if len(points) < wanted:
                    raise ValueError(f"{first + len(points)} of {count} points")
                yield points


def _kitti(file: BinaryIO) -> _Layout:
    size = os.fstat(file.fileno()).st_size
    if size % KITTI_POINT.itemsize:
        raise ValueError("it ends within a point")
    return _Layout(KITTI_POINT, size // KITTI_POINT.itemsize, "binary")


def _pcd(file: BinaryIO) -> _Layout:
    header = {words[0]: words[1:] for words in _header(file, "data")}
    names = header["fields"]
    fields: list[tuple[str, str, tuple[int, ...]]] = []
    for name, letter, size, repeats in zip(
        names, header["type"], header["size"], header.get("count", ["1"] * len(names)), strict=True
    ):
        if letter + size not in _PCD_TYPES:
            raise KeyError(letter)
        name = f"_{len(fields)}" if name == "_" else name  # padding
        fields.append((name, f"<{letter}{size}", () if repeats == "1" else (int(repeats),)))
    kind = np.dtype(fields)
    count = (
        int(header["points"][0]) if "points" in header else int(header["width"][0]) * int(header["height"][0])
    )
    if header["data"][0] not in ("ascii", "binary", "binary_compressed"):
        raise ValueError("its DATA line names no known storage")
    return _Layout(kind, count, header["data"][0])


def _unpacked(file: BinaryIO, kind: np.dtype[Any], count: int) -> Array:
    """LZF, around one field after another."""
    import lzf

    packed_size, size = struct.unpack("<II", file.read(8))
    if size != count * kind.itemsize:
        raise ValueError("its data is not of the size that its header gives")
    data, points = lzf.decompress(file.read()[:packed_size], size) or b"", np.empty(count, kind)
    for name, (field, offset, *_) in (kind.fields or {}).items():
        points[name] = np.frombuffer(data, field, count, offset * count)
    return points


def _ply(file: BinaryIO) -> _Layout:
    lines = _header(file, "end_header")
    storage = {words[0]: words for words in lines}["format"][1]
    start, end, *_ = [i for i, words in enumerate(lines) if words[0] in ("element", "end_header")]
    if lines[start][1] != "vertex":
        raise ValueError("the vertices have to come first")
    properties = [words for words in lines[start:end] if words[0] == "property"]
    # CloudCompare puts scalar_ before the names of its fields.
    kind = np.dtype(
        [(p[2].removeprefix("scalar_"), _PLY_ORDERS[storage] + _PLY_TYPES[p[1]]) for p in properties]
    )
    return _Layout(kind, int(lines[start][2]), "ascii" if storage == "ascii" else "binary")
