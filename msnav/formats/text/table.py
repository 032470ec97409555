"""Tables of numbers in text files, as programs, spreadsheets and people save them."""

from __future__ import annotations

import csv
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from msnav.errors import InputError, quoted
from msnav.formats.text.columns import Header
from msnav.formats.text.files import read_lines
from msnav.geometry.arrays import Array

log = logging.getLogger("msnav.input")

_COMMENT = re.compile(r"%|//|#(?!N/A|[A-Z/0]+[!?])")  # but #DIV/0! and its like are a spreadsheet's cells
_EMPTY_CELLS = ' \t,;|"'
_PREAMBLE_LINES = 500  # titles and comments above the first row
_BLOCK_ROWS = 500  # converted at once; more only feeds the garbage collector
_FEWEST_NUMBERS = 3  # in a row, so that a title with a date in it is not taken for one
_NUMBER = re.compile(r"[-+\u2212]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_FIGURES = re.compile(r"[-+.]?\d[\d\s:/.,+TZeE-]*")  # a number, a date or a time
_ANGLE = re.compile(
    r"([-+\u2212NSEW]?)\s*([\d.,]+)(?:[^\w.,]+([\d.,]+))?(?:[^\w.,]+([\d.,]+))?[^\w.,\u2212-]*([NSEW]?)",
    re.ASCII,
)
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-nan(ind)"}


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        return [line]


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _as_row(line: str) -> tuple[str | None, list[str]] | None:
    """The delimiter and cells of a line that is mostly numbers. The comma comes last: it may be decimal."""
    for delimiter in (";", "\t", "|", None, ","):
        cells = _trimmed(_split(line, delimiter))
        filled = [cell for cell in cells if cell]
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
        if numbers >= _FEWEST_NUMBERS and 2 * numbers > len(filled):
            return delimiter, cells
    return None


def _mark_in(line: str) -> str | None:
    return next((mark for mark in ";\t|," if mark in re.sub(r"[(\[][^)\]]{0,80}[)\]]", "", line)), None)


def _as_row_under(line: str, heading: str) -> tuple[str | None, list[str]] | None:
    """The same for a line with few numbers or many words, below one that is known to name the columns."""
    delimiter = _mark_in(heading)
    cells = _split(line, delimiter)
    full = len(cells) >= len(_heading_cells(heading, delimiter))
    return (delimiter, _trimmed(cells)) if full and any(map(_FIGURES.fullmatch, _trimmed(cells))) else None


def _as_narrow_row(line: str) -> tuple[str | None, list[str]] | None:
    """The same for a line of nothing but a time and a number or two."""
    cells = _trimmed(_split(line, _mark_in(line)))
    return (_mark_in(line), cells) if len(cells) > 1 and all(map(_FIGURES.fullmatch, cells)) else None


def _heading_cells(line: str, delimiter: str | None, width: int = 0) -> list[str]:
    """A header is often typed by hand, so it may be divided otherwise than the ``width`` cells below it."""
    text = line.lstrip("#%/ ")
    cells = words = _words(text)
    if mark := next((mark for mark in (delimiter, ";", ",") if mark and mark in text), None):
        outside_brackets = re.escape(mark) + r"(?![^(\[]{0,40}[)\]])"
        cells = _trimmed(_split(text, mark) if '"' in text else re.split(outside_brackets, text))
        words = [word for word in words if word != mark]
    aligned = re.split(r"\s{2,}|\t", text.strip())
    if len(cells) != width == len(words) and all(word[-1] in ")]" for word in words):
        return words
    return aligned if not mark and len(cells) != width == len(aligned) else cells


def _words(text: str) -> list[str]:
    return re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?', text)


def parse_number(cell: str) -> float:
    """A cell with a decimal point or comma. An empty cell is NaN."""
    text = cell.strip().lower()
    if text in _MISSING:
        return np.nan
    if not _NUMBER.fullmatch(text):
        raise ValueError(cell)
    return float(text.replace(",", ".").replace("\u2212", "-").replace("d", "e"))


def parse_angle(cell: str) -> float:
    """Degrees, perhaps with minutes and seconds in the same cell, and with a sign or a hemisphere."""
    match = _ANGLE.fullmatch(cell.strip().upper())
    if not match:
        return parse_number(cell)
    before, *parts, after = match.groups()
    degrees, *sixtieths = (parse_number(part) for part in parts if part)
    if any(part >= 60 for part in sixtieths):
        raise ValueError(cell)
    size = degrees + sum(part / 60**place for place, part in enumerate(sixtieths, 1))
    return -size if {before, after} & {*"-\u2212SW"} else size


@dataclass(frozen=True)
class Rows:
    lines: Array  # (n,) line numbers
    times: Array  # (n,) int64, from the ``time`` function
    values: Array  # (n, columns)


class Table:
    """Finds the delimiter, the first row and the lines above it. ``read`` then gives chosen columns.

    Rows are mostly numbers, or stand under a line that ``is_heading`` accepts. ``narrow`` ones may have two.
    """

    def __init__(
        self,
        path: Path,
        expected: str,
        is_heading: Callable[[list[str]], bool] = lambda _: False,
        narrow: bool = False,
    ) -> None:
        self.path, self._expected = path, expected
        self.preamble: list[str] = []
        self.parsers: dict[int, Callable[[str], float]] = {}  # for columns that hold more than plain numbers
        heading = None
        for number, line in islice(read_lines(path), _PREAMBLE_LINES):
            row = None
            if not _COMMENT.match(line):
                row = _as_row(line) or (_as_row_under(line, heading) if heading else None)
                row = row or (_as_narrow_row(line) if narrow else None)
            if row:
                self.delimiter, self.first = row
                self._start = number
                return
            if line[:1].isdigit() and sum(map(str.isalpha, line)) < len(line) / 4 and len(line) > 30:
                raise self.error(number, f"{quoted(line)} is not a row of numbers")
            if line.strip(_EMPTY_CELLS):
                self.preamble.append(line)
                heading = line if is_heading(_heading_cells(line, _mark_in(line))) else heading
        raise InputError(f"{path} holds no rows of numbers. Expected {expected}.")

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}. Expected {self._expected}.")

    def headings(self) -> list[list[str]]:
        """The lines above the first row as cells, nearest first. A unit stays with the name before it."""
        return [_heading_cells(line, self.delimiter, len(self.first)) for line in reversed(self.preamble)]

    def check_width(self, names: list[str]) -> None:
        """Decimal commas in a comma-separated file show as more columns than the header names."""
        if self.delimiter == "," and len(self.first) > len(names) and "." not in "".join(self.first):
            problem = f"{len(self.first)} columns under {len(names)} names; are its decimal marks commas?"
            raise InputError(
                f"{self.path}, line {self._start}: {problem} Save it with semicolons between cells."
            )
        if self.delimiter and len(self.first) > len(names):
            log.warning(
                "%s has %d columns under %d names. Those on the right are taken to be the unnamed ones.",
                *(self.path.name, len(self.first), len(names)),
            )

    def _is_comment(self, line: str) -> bool:
        return bool(_COMMENT.match(line))

    def lines(self) -> Iterator[tuple[int, list[str]]]:
        """The number and cells of each line of the table, but for comments, blanks and repeated headings."""
        for number, line in islice(read_lines(self.path), self._start - 1, None):
            if line[:1].isdigit() or (
                line.strip(_EMPTY_CELLS) and not self._is_comment(line) and line not in self.preamble
            ):
                yield number, _split(line, self.delimiter)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        width, short = len(self.first), None
        widest = max([width, *map(len, self.headings()[:2])]) if self.delimiter else width
        for number, cells in self.lines():
            if short:
                raise short
            if len(cells) < width:
                short = self.error(number, f"{len(cells)} columns, where line {self._start} has {width}")
            elif len(cells) > widest and len(_trimmed(cells)) > widest:
                raise self.error(number, f"{len(cells)} columns, where line {self._start} has {width}")
            else:
                yield number, cells
        if short:
            log.warning("%s: the last line is cut short, and is left out.", self.path)

    def _numbers(self, block: list[tuple[int, list[str]]], column: int) -> list[float]:
        try:
            return [float(cells[column]) for _, cells in block]
        except ValueError:
            pass
        values, parse = [], self.parsers.get(column, parse_number)
        for number, cells in block:
            try:
                values.append(parse(cells[column]))
            except ValueError:
                raise self.error(number, f"{quoted(cells[column])} is not a number") from None
        return values

    def _times(self, block: list[tuple[int, list[str]]], time: Callable[[list[str]], int]) -> Array:
        times = np.empty(len(block), np.int64)
        for index, (number, cells) in enumerate(block):
            try:
                times[index] = time(cells)
            except (ValueError, ArithmeticError):
                raise self.error(number, f"no time can be read from {quoted(' '.join(cells))}") from None
        return times

    def head(self) -> Iterator[tuple[int, list[str]]]:
        """The first rows, for a guess at what the table holds."""
        return islice(self._rows(), _BLOCK_ROWS)

    def filled_rows(self, columns: Sequence[int], width: int) -> Iterator[tuple[int, list[str]]]:
        """Rows of at least ``width`` cells. Those with nothing in ``columns`` belong to another sensor."""
        for number, cells in self._rows():
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            if cells[columns[0]].strip() or any(cells[column].strip() for column in columns):
                yield number, cells

    def read(
        self,
        columns: Sequence[int],
        time: Callable[[list[str]], int] = lambda _: 0,
        rows: Iterator[tuple[int, list[str]]] | None = None,
    ) -> Rows:
        """``time`` makes a stamp from a row's cells, which keeps the digits that a float would lose."""
        lines, times, values = [], [], []
        rows = rows or self._rows()
        while block := list(islice(rows, _BLOCK_ROWS)):
            lines.append(np.array([number for number, _ in block]))
            times.append(self._times(block, time))
            values.append(np.array([self._numbers(block, column) for column in columns]).T)
        if not lines:
            raise InputError(f"{self.path} has a header and no rows. Expected {self._expected}.")
        return Rows(np.concatenate(lines), np.concatenate(times), np.concatenate(values))


class NamedTable(Table):
    """A table that may be all words. It starts at the first line that ``is_header`` accepts.

    ``first`` is that line's cells. With a ``label_column`` of 0, a line such as "#1,..." is a row.
    """

    label_column: int | None = None

    def __init__(self, path: Path, expected: str, is_header: Callable[[Header], bool]) -> None:
        self.path, self._expected, self.parsers = path, expected, {}
        for self._start, line in islice(read_lines(path), _PREAMBLE_LINES):
            text, self.preamble = line.lstrip("#%/ "), [line]
            for self.delimiter in () if line[:1].isdigit() else (";", "\t", ",", "|", None):
                self.first = _split(text, self.delimiter) if self.delimiter else _words(text)
                self.header = Header(self.first, path)
                if is_header(self.header):
                    return
        raise InputError(f"{path}: no line names its columns. Expected {expected}.")

    def _is_comment(self, line: str) -> bool:
        if self.label_column == 0 and re.match(r"#\w", line) and line not in self.preamble:
            cells = _trimmed(_split(line, self.delimiter))
            if len(cells) > 2 and _as_row(line):
                if line[1].isdigit():
                    return False
                log.warning("%s: the row %s is taken as a comment.", self.path.name, quoted(cells[0]))
        return super()._is_comment(line)
