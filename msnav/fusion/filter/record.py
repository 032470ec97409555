"""The forward record: a filter's steps, laid out flat so that kernels can write it and read it backward.

An entry is some matrices, each followed by its shape, and then the place where it began and its kind.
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
from msnav.geometry.matrices import matmul, matvec

PREDICTION, UPDATE = -1, -2  # the filter's own kinds of entry. Notes have kinds from zero up

_MARKS = 16  # numbers in an entry that are not the matrices' own, at most

log = logging.getLogger(__name__)


@kernel
def _write(page: Array, end: int, matrix: Array) -> int:
    """Append a matrix to the first ``end`` numbers of a page. Returns the new end."""
    free, flat = page[end:], matrix.ravel()
    for i in range(len(flat)):
        free[i] = flat[i]
    free[len(flat)], free[len(flat) + 1] = len(matrix), len(flat) // max(len(matrix), 1)
    return end + len(flat) + 2


@kernel
def _write_prediction(page: Array, start: int, first: int, F: Array, G: Array, groups: Array) -> int:
    end = _write(page, _write(page, _write(page, start, groups), G), F)
    page[end], page[end + 1], page[end + 2] = first, start, PREDICTION
    return end + 3


@kernel
def _write_update(
    page: Array, start: int, W: Array, r: Array, H: Array, HP: Array, N: Array, groups: Array, vectors: Array
) -> int:
    end = _write(page, _write(page, _write(page, start, vectors), groups), matmul(W, N))
    end = _write(page, _write(page, _write(page, end, matvec(W, r)), matmul(W, HP)), matmul(W, H))
    page[end], page[end + 1] = start, UPDATE
    return end + 2


@kernel
def read(page: Array, end: int) -> tuple[Array, int]:
    """The matrix that ends here, in which a vector is a column, and the place where it starts."""
    rows, columns = int(page[end - 2]), int(page[end - 1])
    start = end - 2 - rows * columns
    return page[start : end - 2].reshape(rows, columns), start


class _Spooled(NamedTuple):
    offset: int
    size: int


class _Spool:
    """Full pages wait in a temporary file, so that a long run needs no more memory than a short one."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._used, self._full = 0, False

    def put(self, page: Array) -> _Spooled | Array:
        if not self._full:
            try:
                return self._write(page)
            except OSError as error:
                self._full = True
                log.warning("The smoother's record stays in memory, as TMPDIR cannot take it (%s).", error)
        return page.copy()

    def get(self, kept: _Spooled | Array) -> Array:
        if not isinstance(kept, _Spooled):
            return kept
        assert self._file
        self._file.seek(kept.offset)
        return np.fromfile(self._file, count=kept.size)

    def _write(self, page: Array) -> _Spooled:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._file.seek(self._used)
        if self._file.write(page.data) != page.nbytes:
            raise OSError("it is full")
        self._used += page.nbytes
        return _Spooled(self._used - page.nbytes, len(page))


class ForwardRecord:
    """The open page holds the latest steps. Earlier pages are kept only on request, for the smoother."""

    def __init__(self, keep: bool) -> None:
        self.keep, self.end = keep, 0
        self._page = np.empty(4096)
        self._spool = _Spool()
        self._kept: list[_Spooled | Array] = []

    def __deepcopy__(self, memo: dict[int, Any]) -> ForwardRecord:
        twin = copy.copy(self)
        twin._page, twin._kept = self._page.copy(), self._kept.copy()  # kept pages never change: share them
        return twin

    @property
    def written(self) -> Array:
        """What is on the open page."""
        return self._page[: self.end]

    def add_prediction(self, first: int, F: Array, G: Array, groups: Array) -> None:
        page = self._page_for(F.size + G.size + groups.size)
        self.end = _write_prediction(page, self.end, first, F, G, groups)

    def add_update(
        self, W: Array, r: Array, H: Array, HP: Array, N: Array, groups: Array, vectors: Array
    ) -> None:
        """It is kept whitened by W, so that the innovation's covariance is the identity."""
        page = self._page_for(r.size + 2 * HP.size + N.size + groups.size + vectors.size)
        self.end = _write_update(page, self.end, W, r, H, HP, N, groups, vectors)

    def _page_for(self, entries: int) -> Array:
        """The open page, with room for one more entry."""
        if self.end + entries + _MARKS > len(self._page):
            self._page = np.concatenate((self._page, np.empty(len(self._page) + entries + _MARKS)))
        return self._page

    def note(self, kind: int, *parts: Any) -> None:
        """Leave some numbers between two steps. The backward pass hands them back as one vector."""
        values, start = np.concatenate(parts, axis=None), self.end
        page, end = self._page_for(len(values)), start + len(values)
        page[start:end] = values
        page[end], page[end + 1], self.end = start, kind, end + 2

    def turn_page(self) -> None:
        if self.keep:
            self._kept.append(self._spool.put(self.written))
        self.end = 0

    def pages(self) -> Iterator[Array]:
        """From the open page back to the first."""
        yield self.written
        yield from map(self._spool.get, reversed(self._kept))
