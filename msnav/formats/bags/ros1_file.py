"""ROS 1 bags, format 2.0: http://wiki.ros.org/Bags/Format/2.0."""

from __future__ import annotations

import struct
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from msnav.formats.bags.chunks import DAMAGE, BagFile, Channel, Chunk, Record
from msnav.formats.messages.serialization import Bytes
from msnav.geometry.timescales import SECOND

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _BAG_HEADER, _INDEX, _CHUNK, _CONNECTION = b"\x02", b"\x03", b"\x04", b"\x05", b"\x07"
_LENGTH = struct.Struct("<I")
_LONGEST_HEADER = 2**20


def _fields(data: Bytes) -> dict[bytes, bytes]:
    fields, at = {}, 0
    while at < len(data):
        (length,) = _LENGTH.unpack_from(data, at)
        if not length:
            raise ValueError("empty field")
        name, _, value = bytes(data[at + 4 : at + 4 + length]).partition(b"=")
        fields[name] = value
        at += 4 + length
    return fields


class Ros1File(BagFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._index_position = 0
        self.index(self._walk)

    def _walk(self, file: BinaryIO, size: int) -> bool:
        """Step over the records without unpacking chunks. True if the file was closed, and is whole."""
        at = len(MAGIC)
        while at < size:
            file.seek(at)
            header = _fields(file.read(min(_LENGTH.unpack(file.read(4))[0], _LONGEST_HEADER)))
            (length,) = _LENGTH.unpack(file.read(4))
            body, op = file.tell(), header[b"op"]
            if op == _CHUNK:
                if not length and not self._index_position:  # a recorder fills in the length as it closes it
                    length = size - body
                compression = header[b"compression"].decode(errors="replace")
                self.chunks.append(Chunk(partial(self._load, body, min(length, size - body), compression)))
            if body + length > size:
                return False
            if op == _BAG_HEADER:
                (self._index_position,) = struct.unpack("<Q", header[b"index_pos"])
            elif op == _INDEX and self.chunks:
                self._add_index(self.chunks[-1], _LENGTH.unpack(header[b"conn"])[0], self.read(body, length))
            elif op == _CONNECTION:
                self._define(header, self.read(body, length))
            at = body + length
        return 0 < self._index_position <= size

    @staticmethod
    def _add_index(chunk: Chunk, connection: int, body: bytes) -> None:
        entries = np.frombuffer(body, "<u4").reshape(-1, 3).astype(np.int64)
        if len(entries):
            times = entries[:, 0] * SECOND + entries[:, 1]
            chunk.start = min(chunk.start, int(times.min())) if chunk.counts else int(times.min())
            chunk.end = max(chunk.end, int(times.max()))
            chunk.counts[connection] += len(entries)

    def _define(self, header: dict[bytes, bytes], body: Bytes) -> None:
        topic, kind = (
            header[b"topic"].decode(errors="replace"),
            _fields(body)[b"type"].decode(errors="replace"),
        )
        self.channels[_LENGTH.unpack(header[b"conn"])[0]] = Channel.of(topic, kind, "ros1")

    def _load(self, offset: int, size: int, compression: str, wanted: Collection[int]) -> list[Record]:
        data = self.unpack(self.read(offset, size), compression)
        view, at = memoryview(data), 0
        records: list[Record] = []
        try:
            while at < len(data):
                body = at + 8 + _LENGTH.unpack_from(data, at)[0]
                header = _fields(data[at + 4 : body - 4])
                end = body + _LENGTH.unpack_from(data, body - 4)[0]
                if end > len(data):
                    break
                if header[b"op"] == _MESSAGE:
                    connection, seconds, nanoseconds = struct.unpack(
                        "<III", header[b"conn"] + header[b"time"]
                    )
                    if not wanted or connection in wanted:
                        self.check_size((end - body) * bool(wanted))
                        records.append((seconds * SECOND + nanoseconds, connection, view[body:end]))
                elif header[b"op"] == _CONNECTION:
                    self._define(header, view[body:end])
                at = end
        except DAMAGE:
            pass
        if at != len(data) or (size and not data):
            self.damaged.add(offset)
        return records
