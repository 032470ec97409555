"""The record of a filter's steps, laid out flat so that kernels can write it and read it backward.

A record is some matrices, each followed by its shape, and then the place where it began and its kind.
"""

from __future__ import annotations

import copy
import logging
import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel

MOVED, UPDATED = -1, -2  # the filter's own kinds of record. Notes have kinds from zero up

_MARKS = 16  # numbers in a record that are not the matrices' entries, at most

log = logging.getLogger(__name__)


@kernel
def write(page: Array, end: int, matrix: Array) -> int:
    """Append a matrix to the first ``end`` numbers of a page. Returns the new end."""
    free, flat = page[end:], matrix.ravel()
    for i in range(len(flat)):
        free[i] = flat[i]
    free[len(flat)], free[len(flat) + 1] = len(matrix), len(flat) // max(len(matrix), 1)
    return end + len(flat) + 2


@kernel
def close(page: Array, end: int, start: int, kind: int) -> int:
    page[end], page[end + 1] = start, kind
    return end + 2


@kernel
def read(page: Array, end: int) -> tuple[Array, int]:
    """The matrix that ends here, in which a vector is a column, and the place where it starts."""
    rows, columns = int(page[end - 2]), int(page[end - 1])
    start = end - 2 - rows * columns
    return page[start : end - 2].reshape(rows, columns), start


class _Shelved(NamedTuple):
    offset: int
    size: int


class _Shelf:
    """Full pages wait in a temporary file, so that a long run needs no more memory than a short one."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._used, self._full = 0, False

    def put(self, page: Array) -> _Shelved | Array:
        if not self._full:
            try:
                return self._write(page)
            except OSError as error:
                self._full = True
                log.warning("The smoother's record stays in memory, as TMPDIR cannot take it (%s).", error)
        return page.copy()

    def get(self, kept: _Shelved | Array) -> Array:
        if not isinstance(kept, _Shelved):
            return kept
        assert self._file
        self._file.seek(kept.offset)
        return np.fromfile(self._file, count=kept.size)

    def _write(self, page: Array) -> _Shelved:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._file.seek(self._used)
        if self._file.write(page.data) != page.nbytes:
            raise OSError("it is full")
        self._used += page.nbytes
        return _Shelved(self._used - page.nbytes, len(page))


class Tape:
    """The open page holds the latest steps. Earlier pages are kept only on request, for the smoother."""

    def __init__(self, keep: bool) -> None:
        self.keep, self.end = keep, 0
        self._page = np.empty(4096)
        self._shelf = _Shelf()
        self._kept: list[_Shelved | Array] = []

    def __deepcopy__(self, memo: dict[int, Any]) -> Tape:
        twin = copy.copy(self)
        twin._page, twin._kept = self._page.copy(), self._kept.copy()  # kept pages never change: share them
        return twin

    @property
    def written(self) -> Array:
        """What is on the open page."""
        return self._page[: self.end]

    def page_for(self, entries: int) -> Array:
        """The open page, with room for one more record. The writer then sets ``end``."""
        if self.end + entries + _MARKS > len(self._page):
            self._page = np.concatenate((self._page, np.empty(len(self._page) + entries + _MARKS)))
        return self._page

    def note(self, kind: int, *parts: Any) -> None:
        """Leave some numbers between two steps. The backward pass hands them back as one vector."""
        values, start = np.concatenate(parts, axis=None), self.end
        page, end = self.page_for(len(values)), start + len(values)
        page[start:end] = values
        page[end], page[end + 1], self.end = start, kind, end + 2

    def turn_page(self) -> None:
        if self.keep:
            self._kept.append(self._shelf.put(self.written))
        self.end = 0

    def pages(self) -> Iterator[Array]:
        """From the open page back to the first."""
        yield self.written
        yield from map(self._shelf.get, reversed(self._kept))
