"""Tables of numbers in text files, as programs, spreadsheets and people save them."""

from __future__ import annotations

import csv
import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from msnav.errors import InputError, quoted
from msnav.formats.text.files import read_lines
from msnav.geometry.arrays import Array

log = logging.getLogger("msnav.input")

_COMMENT = re.compile(r"%|//|#(?!N/A|[A-Z/0]+[!?])")  # but #DIV/0! and its like are a spreadsheet's cells
_EMPTY_CELLS = ' \t,;|"'
_PREAMBLE_LINES = 500  # titles and comments above the first row
_BLOCK_ROWS = 500  # converted at once; more only feeds the garbage collector
_FEWEST_NUMBERS = 3  # in a row, so that a title with a date in it is not taken for one
_NUMBER = re.compile(r"[-+\u2212]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_HEADING = re.compile(r"(.*?)(?:\s*[(\[]\s*(.*?)\s*[)\]]|[_ ](m|cm|mm|ft|s|ms|us|ns|deg|rad))?")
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


def _heading_cells(line: str, delimiter: str | None) -> list[str]:
    text = line.lstrip("#%/ ")
    if mark := next((mark for mark in (delimiter, ";", ",") if mark and mark in text), None):
        return _trimmed(_split(text, mark))
    return _words(text)


def _words(text: str) -> list[str]:
    return re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?', text)


def find_columns(heading: list[str], patterns: Mapping[str, str]) -> dict[str, tuple[int, str]]:
    """The number and unit of each column that is there, in the order of ``patterns``.

    A pattern is matched against the name in lower case, without its unit and its punctuation.
    """
    found: dict[str, tuple[int, str]] = {}
    for column, cell in enumerate(heading):
        if parts := _HEADING.fullmatch(cell.lower().strip('"')):
            name, unit = re.sub(r"[\W_]", "", parts[1]), parts[2] or parts[3] or ""
            for key in (key for key, pattern in patterns.items() if re.fullmatch(pattern, name)):
                found.setdefault(key, (column, "s" if unit.startswith("sec") else unit))
    return {key: found[key] for key in patterns if key in found}


def parse_number(cell: str) -> float:
    """A cell with a decimal point or comma. An empty cell is NaN."""
    text = cell.strip().lower()
    if text in _MISSING:
        return np.nan
    if not _NUMBER.fullmatch(text):
        raise ValueError(cell)
    return float(text.replace(",", ".").replace("\u2212", "-").replace("d", "e"))


@dataclass(frozen=True)
class Rows:
    lines: Array  # (n,) line numbers
    times: Array  # (n,) int64, from the ``time`` function
    values: Array  # (n, columns)


class Table:
    """Finds the delimiter, the first row and the lines above it. ``read`` then gives chosen columns."""

    def __init__(self, path: Path, expected: str) -> None:
        self.path, self._expected = path, expected
        self.preamble: list[str] = []
        for number, line in islice(read_lines(path), _PREAMBLE_LINES):
            row = None if _COMMENT.match(line) else _as_row(line)
            if row:
                self.delimiter, self.first = row
                self._start = number
                return
            if line[:1].isdigit() and sum(map(str.isalpha, line)) < len(line) / 4 and len(line) > 30:
                raise self.error(number, f"{quoted(line)} is not a row of numbers")
            if line.strip(_EMPTY_CELLS):
                self.preamble.append(line)
        raise InputError(f"{path} holds no rows of numbers. Expected {expected}.")

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}. Expected {self._expected}.")

    def headings(self) -> list[list[str]]:
        """The lines above the first row as cells, nearest first. A unit stays with the name before it."""
        return [_heading_cells(line, self.delimiter) for line in reversed(self.preamble)]

    def check_width(self, names: list[str]) -> None:
        """Decimal commas in a comma-separated file show as more columns than the header names."""
        if self.delimiter == "," and len(self.first) > len(names):
            problem = f"{len(self.first)} columns under {len(names)} names; are its decimal marks commas?"
            raise InputError(
                f"{self.path}, line {self._start}: {problem} Save it with semicolons between cells."
            )

    def lines(self) -> Iterator[tuple[int, list[str]]]:
        """The number and cells of each line of the table, but for comments, blanks and repeated headings."""
        for number, line in islice(read_lines(self.path), self._start - 1, None):
            if line[:1].isdigit() or (
                line.strip(_EMPTY_CELLS) and not _COMMENT.match(line) and line not in self.preamble
            ):
                yield number, _split(line, self.delimiter)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        width, short = len(self.first), None
        widest = max([width, *map(len, self.headings()[:1])]) if self.delimiter else width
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
        values = []
        for number, cells in block:
            try:
                values.append(parse_number(cells[column]))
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

    def read(self, columns: Sequence[int], time: Callable[[list[str]], int] = lambda _: 0) -> Rows:
        """``time`` makes a stamp from a row's cells, which keeps the digits that a float would lose."""
        lines, times, values = [], [], []
        rows = self._rows()
        while block := list(islice(rows, _BLOCK_ROWS)):
            lines.append(np.array([number for number, _ in block]))
            times.append(self._times(block, time))
            values.append(np.array([self._numbers(block, column) for column in columns]).T)
        if not lines:
            raise InputError(f"{self.path} has a header and no rows. Expected {self._expected}.")
        return Rows(np.concatenate(lines), np.concatenate(times), np.concatenate(values))


class NamedTable(Table):
    """A table with words among its numbers. It starts at the line that names all the columns of a form.

    ``first`` is that line's cells, and ``columns`` is what ``find_columns`` makes of them.
    """

    def __init__(
        self, path: Path, expected: str, patterns: Mapping[str, str], forms: Sequence[Sequence[str]]
    ) -> None:
        self.path, self._expected = path, expected
        for self._start, line in islice(read_lines(path), _PREAMBLE_LINES):
            text, self.preamble = line.lstrip("#%/ "), [line]
            for self.delimiter in () if line[:1].isdigit() else (";", "\t", ",", "|", None):
                self.first = _split(text, self.delimiter) if self.delimiter else _words(text)
                self.columns = find_columns([cell.strip() for cell in self.first], patterns)
                if any(set(form) <= self.columns.keys() for form in forms):
                    return
        raise InputError(f"{path}: no line names its columns. Expected {expected}.")
