"""The points of a PCD, PLY or KITTI .bin file, as a structured array with the file's own field names.

The headers are read here, so that their sizes are checked before anything is allocated. pypcd4 believes them.
"""

from __future__ import annotations

import io
import struct
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from msnav.core.limits import MAX_LINE_CHARACTERS, MAX_MESSAGE_BYTES, MAX_POINTS_PER_SCAN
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


def read_points(path: Path) -> Array:
    reader = {".pcd": _pcd, ".ply": _ply, ".bin": _kitti}[path.suffix.lower()]
    check_size(path)
    try:
        with path.open("rb") as file:
            points = reader(file, path)
    except (KeyError, IndexError):
        raise DamagedScan(f"{path} has no whole {path.suffix[1:].upper()} header of known types") from None
    except (ValueError, OverflowError, struct.error) as error:
        raise DamagedScan(f"{path} is cut short or damaged ({str(error)[:100]!r})") from None
    if not {"x", "y", "z"} <= {name for name in points.dtype.names or () if not points.dtype[name].shape}:
        raise DamagedScan(f"{path} has no fields x, y and z")
    return points


def _header(file: BinaryIO, last: str) -> list[list[str]]:
    """The words of each line, in lower case, up to the line that begins with ``last``."""
    lines = []
    for _ in range(_HEADER_LINES):
        if words := file.readline(MAX_LINE_CHARACTERS).decode("utf-8-sig", "replace").lower().split():
            lines.append(words)
            if words[0] == last:
                return lines
    raise KeyError(last)


def _check_count(count: int, kind: np.dtype[Any], path: Path) -> None:
    if count < 0 or not 0 < kind.itemsize <= MAX_LINE_CHARACTERS:
        raise ValueError("its header gives impossible sizes")
    if count > MAX_POINTS_PER_SCAN or count * kind.itemsize > MAX_MESSAGE_BYTES:
        raise InputError(
            f"{path} is past the limit of {MAX_POINTS_PER_SCAN} points or {MAX_MESSAGE_BYTES >> 20} MiB. "
            "Give single sweeps, not a map."
        )


def _body(file: BinaryIO, kind: np.dtype[Any], count: int, text: bool) -> Array:
    if not text or not count:
        return np.frombuffer(file.read(count * kind.itemsize), kind, count)
    with warnings.catch_warnings(), io.TextIOWrapper(file, "latin-1") as lines:
        warnings.simplefilter("ignore")  # of blank lines, and of no lines at all
        points = np.loadtxt(lines, kind, max_rows=count, ndmin=1)
    if len(points) < count:
        raise ValueError(f"{len(points)} of {count} points")
    return points


def _kitti(file: BinaryIO, path: Path) -> Array:
    _check_count(path.stat().st_size // KITTI_POINT.itemsize, KITTI_POINT, path)
    return np.frombuffer(file.read(), KITTI_POINT)


def _pcd(file: BinaryIO, path: Path) -> Array:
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
    _check_count(count, kind, path)
    storage = ("ascii", "binary", "binary_compressed").index(header["data"][0])
    return _unpacked(file, kind, count) if storage == 2 and count else _body(file, kind, count, storage == 0)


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


def _ply(file: BinaryIO, path: Path) -> Array:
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
    _check_count(count := int(lines[start][2]), kind, path)
    return _body(file, kind, count, storage == "ascii")
