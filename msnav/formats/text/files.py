"""The one place where text files are opened and decoded."""

from __future__ import annotations

import codecs
import io
import re
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from msnav.core.limits import MAX_LINE_CHARACTERS
from msnav.errors import InputError

_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PADDING = " \t\n\0\x1a\ufeff\u00a0\u200b"  # \x1a ends a DOS file; a mark can recur in joined files
_SNIFF_BYTES = 4096
_AS_CSV = "Save the sheet as CSV, with its times shown to all their digits"
_NOT_TEXT = (  # how a file begins, what it then is, and how to get a table from it
    (
        rb"PK\x03\x04.*(\[Content_Types\]|_rels/|docProps/|xl/|opendocument\.spreadsheet)",
        "a workbook",
        _AS_CSV,
    ),
    (rb"\xd0\xcf\x11\xe0", "a workbook", _AS_CSV),
    (rb"PK\x03\x04|\x1f\x8b\x08", "a compressed archive", "Unpack it"),
    (rb"ULog\x01", "a PX4 log", "Export sensor_combined and vehicle_gps_position with pyulog's ulog2csv"),
    (
        rb"\xa3\x95\x80",
        "an ArduPilot log",
        "Export IMU and GPS, each with mavlogdump.py --format csv --types",
    ),
)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("msnav.cp1252", _as_western)


def require_file(path: Path) -> int:
    """The size of a regular file."""
    try:
        status = path.stat()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from None
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a folder, a pipe or a device. Give the path of a file.")
    return status.st_size


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    for name, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > 0.8 * len(high) and low.count(0) < 0.2 * len(low):
            return name
    return "utf-8-sig"


def refuse_other_formats(path: Path) -> bytes:
    """Name a workbook, an archive or an autopilot's binary log. Of any other file, give the first bytes."""
    require_file(path)
    try:
        with path.open("rb") as file:
            head = file.read(_SNIFF_BYTES)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check its permissions.") from None
    for start, kind, remedy in _NOT_TEXT:
        if re.match(start, head, re.DOTALL):
            raise InputError(f"{path} is {kind}, not a text file. {remedy}.")
    return head


def open_text(path: Path, western: bool = True) -> io.TextIOWrapper:
    """Open in the encoding that the file marks, else as UTF-8.

    A byte that is no UTF-8 is read as Windows-1252 if ``western``, and as U+FFFD if not.
    """
    encoding = _encoding(refuse_other_formats(path))
    errors = "msnav.cp1252" if western and encoding == "utf-8-sig" else "replace"
    return io.TextIOWrapper(path.open("rb"), encoding, errors)


def has_legacy_text(path: Path) -> bool:
    """Whether some of it is in a code page, which no file names."""
    with open_text(path, western=False) as file:
        return any("\ufffd" in block for block in iter(lambda: file.read(_SNIFF_BYTES), ""))


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Each line with its number, trimmed of all but tabs that may separate cells. Blank lines are empty."""
    edges = _PADDING.replace("\t", "")
    with open_text(path) as file:
        number = 0
        while line := file.readline(MAX_LINE_CHARACTERS + 1):
            number += 1
            if len(line) > MAX_LINE_CHARACTERS and line.strip(_PADDING):
                raise InputError(
                    f"{path}, line {number}: longer than the limit of {MAX_LINE_CHARACTERS} characters. "
                    "Check that this is the right file, and a text file."
                )
            yield number, line.strip(edges)


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """By name, with 2 before 10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name))
