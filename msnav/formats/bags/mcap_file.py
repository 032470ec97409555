"""MCAP files, of ROS 2 or ROS 1 messages: https://mcap.dev/spec."""

from __future__ import annotations

import struct
import zlib
from collections import Counter
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import BinaryIO

from msnav.core.limits import MAX_MESSAGE_BYTES
from msnav.formats.bags.chunks import LOOSE_CHUNK_BYTES, BagFile, Channel, Chunk, Record
from msnav.formats.messages.serialization import Bytes

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _MESSAGE_INDEX = 2, 3, 4, 5, 6, 7
_RECORD = struct.Struct("<BQ")  # opcode, length
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")  # channel, log time
_CHUNK_HEAD = struct.Struct("<QQQII")  # start, end, unpacked size, CRC, length of the compression's name
_INDEX_ENTRY_BYTES = 16


def _strings(data: Bytes, at: int, count: int) -> list[str]:
    found = []
    for _ in range(count):
        (length,) = struct.unpack_from("<I", data, at)
        found.append(bytes(data[at + 4 : at + 4 + length]).decode(errors="replace"))
        at += 4 + length
    return found


class McapFile(BagFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._schemas: dict[int, str] = {}
        self._pending: dict[int, tuple[int, str, str]] = {}  # channel -> schema, topic, encoding
        self.index(self._walk)

    def _walk(self, file: BinaryIO, size: int) -> bool:
        """Step over the records without unpacking chunks. True if the footer was reached."""
        at, loose = len(MAGIC), None  # `loose` is where a run of messages outside any chunk began
        while True:
            file.seek(at)
            head = file.read(_RECORD.size)
            opcode, length = _RECORD.unpack(head) if len(head) == _RECORD.size else (0, 0)
            body, end = at + _RECORD.size, at + _RECORD.size + length
            if loose is not None and (opcode != _MESSAGE or end > size or at - loose > LOOSE_CHUNK_BYTES):
                self.chunks.append(Chunk(partial(self._load, loose, at - loose, "", 0)))
                loose = None
            if opcode == _CHUNK:
                self._add_chunk(file, min(end, size))
            if opcode in (0, _FOOTER) or end > size:
                return opcode == _FOOTER
            if opcode == _MESSAGE and loose is None:
                loose = at
            elif opcode == _MESSAGE_INDEX and self.chunks:
                channel, entries = struct.unpack("<HI", file.read(6))
                self.chunks[-1].counts += Counter({channel: entries // _INDEX_ENTRY_BYTES})
            elif opcode in (_SCHEMA, _CHANNEL):
                self._define(opcode, self.read(body, length))
            at = end

    def _add_chunk(self, file: BinaryIO, end: int) -> None:
        start_time, end_time, _, checksum, name_length = _CHUNK_HEAD.unpack(file.read(_CHUNK_HEAD.size))
        compression = file.read(min(name_length, 64)).decode(errors="replace")
        (length,) = struct.unpack("<Q", file.read(8))
        present = max(min(length, end - file.tell()), 0)
        load = partial(self._load, file.tell(), present, compression, checksum if present == length else 0)
        self.chunks.append(Chunk(load, start_time, end_time))

    def _define(self, opcode: int, body: Bytes) -> None:
        if opcode == _SCHEMA:
            self._schemas[struct.unpack_from("<H", body)[0]] = _strings(body, 2, 1)[0]
        else:
            channel, schema = struct.unpack_from("<HH", body)
            topic, encoding = _strings(body, 4, 2)
            self._pending[channel] = schema, topic, encoding
        for channel, (schema, topic, encoding) in list(self._pending.items()):
            if schema == 0 or schema in self._schemas:
                self.channels[channel] = Channel.of(topic, self._schemas.get(schema, "no/schema"), encoding)
                del self._pending[channel]

    def _load(
        self, offset: int, size: int, compression: str, checksum: int, wanted: Collection[int]
    ) -> list[Record]:
        data = memoryview(self.unpack(self.read(offset, size), compression))
        if checksum and zlib.crc32(data) != checksum:
            self.damaged.add(offset)
            return []
        records: list[Record] = []
        at, total = 0, len(data)
        try:
            while at < total:
                opcode, length = _RECORD.unpack_from(data, at)
                body, at = at + _RECORD.size, at + _RECORD.size + length
                if at > total or opcode == 0:
                    at = -1
                    break
                if opcode == _MESSAGE:
                    channel, time = _MESSAGE_HEAD.unpack_from(data, body)
                    if not wanted or channel in wanted:
                        if length > MAX_MESSAGE_BYTES and wanted:
                            self.check_size(length)
                        records.append((time, channel, data[body + _MESSAGE_HEAD.size : at]))
                elif opcode in (_SCHEMA, _CHANNEL):
                    self._define(opcode, data[body:at])
        except struct.error:
            at = -1
        if at != total or (size and not total):
            self.damaged.add(offset)
        return records
