"""What the three bag formats share: a file is a list of chunks, each a few messages that load together.

A recorder writes the index last, so a power loss takes it. rosbags then refuses the file. mcap's streaming
reader does not, but it unpacks every chunk for each look at a topic. These readers step
over the records and unpack only the chunks asked for, within a limit. benchmarks/reading.py compares them.
"""

from __future__ import annotations

import bz2
import io
import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from msnav.core.limits import MAX_CHUNK_BYTES, MAX_MESSAGE_BYTES
from msnav.errors import InputError
from msnav.formats.messages.serialization import Bytes

Record = tuple[int, int, Bytes]  # log time, channel, serialised message

LOOSE_CHUNK_BYTES = 4 * 2**20  # messages that a file does not chunk itself are grouped to this size
DAMAGE = (struct.error, KeyError, ValueError)
_READ_BYTES = 2**20


@dataclass(frozen=True)
class Channel:
    topic: str
    type: str  # as ROS 2 spells it
    encoding: str  # "cdr", "ros1", or one that msnav cannot read

    @staticmethod
    def of(topic: str, type_name: str, encoding: str) -> Channel:
        package, _, name = type_name.replace("/msg/", "/").partition("/")
        package = "tf2_msgs" if name == "tfMessage" else package
        return Channel(topic, f"{package}/msg/{name.replace('tfMessage', 'TFMessage')}", encoding)


@dataclass(eq=False)
class Chunk:
    load: Callable[[Collection[int]], list[Record]]  # the messages of these channels, or of all for none
    start: int = 0
    end: int = 0
    counts: Counter[int] = field(default_factory=Counter)

    def survey(self, records: Iterable[tuple[int, int, Any]]) -> Chunk:
        """Take the times and counts from the messages, for a chunk that no index describes."""
        rows = [record[:2] for record in records]
        self.counts = Counter(channel for _, channel in rows)
        self.start, self.end = (min(rows)[0], max(rows)[0]) if rows else (0, 0)
        return self


class BagFile:
    """One file of a bag. A subclass fills in ``channels`` and ``chunks`` as it opens."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.channels: dict[int, Channel] = {}
        self.chunks: list[Chunk] = []
        self.cut_short = False
        self.damaged: set[int] = set()  # where the chunks that could not be read to their end begin

    def read(self, offset: int, size: int) -> bytes:
        self.check_size(size, MAX_CHUNK_BYTES)
        with self.path.open("rb") as file:
            file.seek(offset)
            return file.read(size)

    def check_size(self, size: int, limit: int = MAX_MESSAGE_BYTES) -> None:
        if size > limit:
            what = "a message" if limit == MAX_MESSAGE_BYTES else "a chunk of messages"
            raise InputError(
                f"{self.path} holds {what} past the limit of {limit >> 20} MiB. "
                "Record or filter the bag again without its largest topic."
            )

    def unpack(self, data: bytes, compression: str, limit: int = MAX_CHUNK_BYTES) -> bytes:
        """As much as can be unpacked: the data may end early, or be damaged."""
        if compression in ("", "none"):
            return data
        stream, errors = decompressing(io.BytesIO(data), compression, self.path)
        parts, size = [], 0
        try:
            while part := stream.read1(_READ_BYTES):
                parts.append(part)
                self.check_size(size := size + len(part), limit)
        except errors:
            pass
        return b"".join(parts)

    def index(self, walk: Callable[[BinaryIO, int], bool]) -> None:
        """List the chunks by ``walk``, which takes the file and its size, and says whether it is whole."""
        with self.path.open("rb") as file:
            try:
                self.cut_short = not walk(file, self.path.stat().st_size)
            except DAMAGE:
                self.cut_short = True
        for chunk in self.chunks:  # the last index of a cut file may be only partly there
            if not chunk.counts or (self.cut_short and chunk is self.chunks[-1]):
                chunk.survey(chunk.load(()))
        # With the list at the file's end lost, the chunks still define each channel before its first use.
        used = {channel for chunk in self.chunks for channel in chunk.counts}
        for chunk in self.chunks:
            if used <= self.channels.keys():
                return
            chunk.load((-1,))


def decompressing(file: Any, compression: str, origin: Path) -> tuple[Any, tuple[type[Exception], ...]]:
    """A stream of the unpacked data, and the errors by which it reports damage."""
    if compression == "zstd":
        import zstandard

        return zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True), (
            zstandard.ZstdError,
        )
    if compression == "lz4":
        import lz4.frame

        return lz4.frame.open(file), (EOFError, RuntimeError)
    if compression == "bz2":
        return bz2.open(file), (EOFError, OSError)
    raise InputError(f"{origin} is compressed with {compression[:20]!r}. Convert it to zstd, lz4 or bz2.")
