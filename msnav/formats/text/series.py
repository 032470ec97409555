"""One sensor's readings over time, in a table: the part that IMU, GNSS, wheel and pose files share."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice, zip_longest
from pathlib import Path

from msnav.errors import InputError, quoted
from msnav.formats.text.columns import ARDUPILOT, Column, Header, is_unit, plain
from msnav.formats.text.row_clocks import Cells, RowClock, find_clocks
from msnav.formats.text.table import Rows, Table

log = logging.getLogger("msnav.input")

ByHand = Mapping[str, int | str]  # msnav's name for a column -> its number from 1, or its title


class Series(Table):
    """``header`` is the nearest line that ``is_header`` accepts; ``named`` says whether there is one,
    or whether ``by_hand`` makes up for it.

    ``example`` is a header that would do, and ``kind`` the key under input.columns that gives ``by_hand``.
    """

    def __init__(
        self, path: Path, kind: str, example: str, is_header: Callable[[Header], bool], by_hand: ByHand
    ) -> None:
        self._setting, self._by_hand = f"input.columns.{kind}", by_hand
        self.remedy = f"Use a header such as: {example}. Or name the columns in {self._setting}"
        titles = {plain(title) for title in by_hand.values() if isinstance(title, str)}

        def is_heading(cells: list[str]) -> bool:
            return titles <= {*map(plain, cells)} if titles else is_header(Header(cells))

        expected = f"rows under a header such as: {example}"
        try:
            super().__init__(path, expected, is_heading)
        except InputError as error:
            try:
                super().__init__(path, expected, is_heading, narrow=True)
            except InputError:
                raise error from None
        lines = self.headings()
        found = next((index for index, cells in enumerate(lines) if is_heading(cells)), None)
        self.named = found is not None or is_header(Header([*by_hand]))
        self.titled = any(len(cells) == len(self.first) for cells in lines[:1])
        if found is not None:
            self.check_width(lines[found])
            self.name_columns(_with_units(lines[found], lines[found - 1] if found else []))
        else:
            self.name_columns(lines[0] if self.titled else [])

    def name_columns(self, titles: list[str]) -> None:
        titles = titles + [f"column {i + 1}" for i in range(len(titles), len(self.first))]
        by_hand = {self._index(titles, key, place): key for key, place in self._by_hand.items()}
        if len(by_hand) < len(self._by_hand):
            raise InputError(f"{self._setting} gives one column of {self.path} two names. Remove one.")
        self.header = Header(titles, self.path, by_hand, f"Rename all but one, or choose in {self._setting}")

    def _index(self, titles: list[str], key: str, place: int | str) -> int:
        if isinstance(place, int):
            found = [place - 1] if place <= len(titles) else []
        else:
            found = [i for i, title in enumerate(titles) if title.strip(' "') == place.strip()]
            found = found or [i for i, title in enumerate(titles) if plain(title) == plain(place)]
            found = found or [i for i, title in enumerate(titles) if plain(_bare(title)) == plain(place)]
        if len(found) != 1:
            raise InputError(
                f"{self.path} has {'several columns' if found else 'no column'} {quoted(place)}, which "
                f"{self._setting} gives for {quoted(key)}. Give its number, from 1 to {len(titles)}."
            )
        return found[0]

    def _rows_of(self, columns: Sequence[Column]) -> Iterator[tuple[int, Cells]]:
        """ArduPilot writes all its IMUs or receivers into one table, and the first of them is taken."""
        rows = self.filled_rows([column.index for column in columns], len(self.header.titles))
        instance = self.header.find("i|instance") if self.header.logger is ARDUPILOT else None
        if instance is None:
            return rows
        seen = {cells[instance.index].strip() for _, cells in islice(rows, 100)}
        first, rows = min(seen, default=""), self.filled_rows([columns[0].index], len(self.header.titles))
        return (row for row in rows if row[1][instance.index].strip() == first)

    def example(self, columns: Sequence[Column]) -> Cells:
        """The first row in which these columns hold more than the zeros of a sensor that is starting."""
        rows = (cells for _, cells in self._rows_of(columns))
        first = next(rows, None)
        if first is None:
            raise InputError(
                f"{self.path}: the column {quoted(columns[0].title)} is empty. Check the export."
            )

        def is_live(cells: Cells) -> bool:
            return any(re.search("[1-9]", cells[column.index]) for column in columns)

        return first if is_live(first) else next(filter(is_live, rows), first)

    def clocks(self, columns: Sequence[Column]) -> list[RowClock]:
        """Those that time the readings in ``columns``, the best first."""
        clocks = find_clocks(self.path, self.header, self.example(columns), columns[0])
        if not clocks:
            raise InputError(f"{self.path}: no column is named time. {self.remedy}.")
        return clocks

    def readings(self, columns: Sequence[Column], time: Callable[[Cells], int]) -> Rows:
        """Rows that have none of the first three columns are another sensor's, and are passed over."""
        for name in self.header.unused.values():
            raise InputError(
                f"{self._setting}: {quoted(name)} names no column that is read from {self.path}. "
                "Remove it, or take a name from docs/data.md."
            )
        return self.read([column.index for column in columns], time, self._rows_of(columns[:3]))


def opens(path: Path, is_header: Callable[[Header], bool]) -> bool:
    """Whether a file is a table with such a header."""
    with suppress(InputError):
        return Series(path, "", "", is_header, {}).named
    return False


def _bare(title: str) -> str:
    return re.split(r"[(\[]", title)[0]


def _with_units(names: list[str], below: list[str]) -> list[str]:
    """Units may stand in a row of their own."""
    if len(below) > len(names) or 2 * sum(map(is_unit, below)) < min(len(names), 4):
        return names
    units = (unit.strip("()[] ") for unit in below)
    return [
        f"{name} [{unit}]" if unit and _bare(name) == name else name
        for name, unit in zip_longest(names, units, fillvalue="")
    ]
