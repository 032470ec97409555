"""The SQLite files (.db3) of rosbag2."""

from __future__ import annotations

import sqlite3
from collections.abc import Collection
from contextlib import closing
from functools import partial
from pathlib import Path

from msnav.errors import InputError
from msnav.formats.bags.chunks import LOOSE_CHUNK_BYTES, BagFile, Channel, Chunk, Record

MAGIC = b"SQLite format 3\0"
_CHUNK_ROWS = 4096
_DAMAGE = (sqlite3.DatabaseError, TypeError, UnicodeDecodeError)


class SqliteFile(BagFile):
    def __init__(self, path: Path, copy: bool = False) -> None:
        """SQLite may write beside a ``copy``, which it has to in order to apply a write-ahead log."""
        super().__init__(path)
        self._uri = path.absolute().as_uri() + ("" if copy else "?immutable=1")
        self._largest: dict[int, int] = {}
        try:
            with closing(self._connect()) as database:
                for number, *names in database.execute(
                    "SELECT id, name, type, serialization_format FROM topics"
                ):
                    self.channels[number] = Channel.of(*map(str, names))
                self._survey(database)
        except _DAMAGE as error:
            raise InputError(
                f"{path} is no rosbag2 database, or too little of it is left: {error}. Copy it again."
            ) from None

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._uri, uri=True)
        database.execute(
            "PRAGMA writable_schema = ON"
        )  # lets SQLite read a file shorter than its header says
        return database

    def _survey(self, database: sqlite3.Connection) -> None:
        rows: list[tuple[int, int, int]] = []
        size = 0
        query = "SELECT timestamp + 0, topic_id, id, length(data) + 0 FROM messages ORDER BY id"
        try:
            for time, channel, number, length in database.execute(query):
                size += length
                rows.append((int(time), channel, number))
                if length > LOOSE_CHUNK_BYTES:
                    self._largest[channel] = max(length, self._largest.get(channel, 0))
                if size > LOOSE_CHUNK_BYTES or len(rows) == _CHUNK_ROWS:
                    self._add_chunk(rows)
                    rows, size = [], 0
        except _DAMAGE:
            self.cut_short = True
        if rows:
            self._add_chunk(rows)

    def _add_chunk(self, rows: list[tuple[int, int, int]]) -> None:
        self.chunks.append(Chunk(partial(self._load, rows[0][2], rows[-1][2])).survey(rows))

    def _load(self, first: int, last: int, wanted: Collection[int]) -> list[Record]:
        channels = list(wanted or self.channels)
        self.check_size(max(self._largest.get(channel, 0) for channel in channels))
        query = (
            "SELECT timestamp + 0, topic_id, CAST(data AS BLOB) FROM messages NOT INDEXED "
            f"WHERE id BETWEEN ? AND ? AND topic_id IN ({','.join('?' * len(channels))})"
        )
        records: list[Record] = []
        try:
            with closing(self._connect()) as database:
                records.extend(database.execute(query, (first, last, *channels)))
        except _DAMAGE:
            self.damaged.add(first)
        return records
