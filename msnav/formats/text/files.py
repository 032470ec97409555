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


def open_text(path: Path) -> io.TextIOWrapper:
    """Open in the encoding that the file marks. A byte of a legacy code page becomes U+FFFD."""
    require_file(path)
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.read(_SNIFF_BYTES))
        return io.TextIOWrapper(path.open("rb"), encoding, errors="replace")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check its permissions.") from None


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
