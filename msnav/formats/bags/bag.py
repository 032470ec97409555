"""A bag of any kind: ROS 1, rosbag2 in SQLite or MCAP, one file or many, compressed or cut short."""

from __future__ import annotations

import logging
import re
import shutil
import tempfile
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

from msnav.core.limits import MAX_MESSAGE_BYTES
from msnav.errors import InputError
from msnav.formats.bags import mcap_file, ros1_file, sqlite_file
from msnav.formats.bags.chunks import BagFile, Channel, decompressing
from msnav.formats.config import read_layer
from msnav.formats.drop_log import DropLog
from msnav.formats.messages.serialization import Bytes, deserialize, header_stamp
from msnav.formats.text.files import in_natural_order, require_file
from msnav.formats.text.times import format_stamp
from msnav.formats.topics import TRANSFORMS, short_type

log = logging.getLogger("msnav.input")

Message = tuple[int, str, Bytes]  # log time, topic, serialised message

_FILE_NAME = re.compile(r"[^.].*\.(mcap|db3|bag)(\.zstd|\.active)?")
_ZSTD = b"\x28\xb5\x2f\xfd"
_TIME = itemgetter(0)


def bag_files(folder: Path) -> list[Path]:
    """In the order of their numbers, and each once where it is there both packed and unpacked."""
    paths = [path for path in folder.iterdir() if _FILE_NAME.fullmatch(path.name) and path.is_file()]
    paths = [path for path in paths if path.suffix != ".zstd" or path.with_suffix("") not in paths]
    return in_natural_order(paths)


def _listed_files(folder: Path) -> list[str]:
    """What metadata.yaml says should be there. It is often missing or stale, so nothing else is used."""
    with suppress(InputError, KeyError, TypeError):
        names = read_layer(folder / "metadata.yaml")["rosbag2_bagfile_information"]["relative_file_paths"]
        return [Path(name).name.removesuffix(".zstd") for name in names]
    return []


class Bag:
    def __init__(self, path: Path, drops: DropLog) -> None:
        self.path, self._drops = path, drops
        self._scratch: tempfile.TemporaryDirectory[str] | None = None  # removed with this object
        self._files = [file for part in self._parts() if (file := self._open(part))]
        self._chunks = sorted(
            ((chunk, file) for file in self._files for chunk in file.chunks if chunk.counts),
            key=lambda entry: entry[0].start,
        )
        self.topics: dict[str, Channel] = {}
        self.counts: Counter[str] = Counter()
        for chunk, file in self._chunks:
            for number in chunk.counts.keys() & file.channels.keys():
                channel = file.channels[number]
                if self.topics.setdefault(channel.topic, channel) == channel:
                    self.counts[channel.topic] += chunk.counts[number]
        if not self.topics:
            raise InputError(f"{path} holds no whole message. Check that it was copied completely.")
        readable = ("cdr", "ros1")
        self.types = {
            name: channel.type for name, channel in self.topics.items() if channel.encoding in readable
        }
        self.start = self._chunks[0][0].start
        self.end = max(chunk.end for chunk, _ in self._chunks)

    def _parts(self) -> list[Path]:
        if not self.path.is_dir():
            return [self.path]
        parts = bag_files(self.path)
        if not parts:
            raise InputError(
                f"{self.path} is neither a bag (it has no .mcap, .db3 or .bag file) nor a KITTI raw drive "
                "(it has no oxts folder), and holds no .pcd, .ply or .bin scans. "
                "Give the folder or file of one recording."
            )
        present = {part.name.removesuffix(".zstd"): part for part in parts}
        listed = _listed_files(self.path)
        for name in listed:
            if name not in present:
                self._lost("bag.missing_files", f"{self.path / name} is missing, and its messages with it.")
        named = [part for name, part in present.items() if name in listed]
        series = {re.sub(r"[-_\d]*\..*", "", part.name) for part in parts}
        if not named and len(series) > 1:
            raise InputError(
                f"{self.path} holds several recordings, such as {parts[0].name} and "
                f"{parts[-1].name}. Give one of them."
            )
        return parts if len(series) == 1 else named

    def _lost(self, key: str, message: str) -> None:
        self._drops.counts[key] += 1
        log.warning("%s", message)

    def _temporary(self, name: str) -> Path:
        self._scratch = self._scratch or tempfile.TemporaryDirectory(prefix="msnav-")
        return Path(self._scratch.name, name)

    def _unpacked(self, path: Path) -> Path:
        copy = self._temporary(path.name + ".unpacked")
        room = shutil.disk_usage(copy.parent).free * 0.9
        with path.open("rb") as packed, copy.open("wb") as out:
            stream, errors = decompressing(packed, "zstd", path)
            with suppress(*errors):  # the part that is left shows as a file cut short
                while block := stream.read1(2**20):
                    out.write(block)
                    if out.tell() > room:
                        raise InputError(
                            f"{path} unpacks to more than {copy.parent} has room for. Set TMPDIR."
                        )
        return copy

    def _open(self, path: Path) -> BagFile | None:
        size = require_file(path)
        readable = self._unpacked(path) if _head(path).startswith(_ZSTD) else path
        head = _head(readable)
        file: BagFile
        if head.startswith(mcap_file.MAGIC):
            file = mcap_file.McapFile(readable)
        elif head.startswith(ros1_file.MAGIC):
            file = ros1_file.Ros1File(readable)
        elif head.startswith(sqlite_file.MAGIC):
            file = self._open_database(readable)
        elif self.path.is_dir() and (size < len(sqlite_file.MAGIC) or not any(head)):
            self._lost("bag.cut_short", f"{path} is empty, as after a power loss.")
            return None
        elif path.suffix == ".cdr":
            raise InputError(
                f"{path} is a single message, with no topic and no IMU. Give the bag that it is from."
            )
        else:
            raise InputError(
                f"{path} is not a ROS 1 bag, an MCAP file or a rosbag2 database. "
                "An IMU file goes with --imu, and a GNSS log with --gnss beside an IMU."
            )
        if file.cut_short:
            ends = [chunk.end for chunk in file.chunks if chunk.counts]
            kept = (
                f"messages up to {format_stamp(max(ends))} are read, and any later are"
                if ends
                else "all of it is"
            )
            self._lost("bag.cut_short", f"{path} is cut short, or was never closed: {kept} lost.")
            file.damaged.clear()
        return file

    def _open_database(self, path: Path) -> BagFile:
        journal = path.with_name(path.name + "-wal")
        if not journal.is_file() or not journal.stat().st_size:
            return sqlite_file.SqliteFile(path)
        for part in (
            path,
            journal,
        ):  # the newest messages are only in the journal, and the input stays as it is
            shutil.copyfile(part, self._temporary(part.name))
        return sqlite_file.SqliteFile(self._temporary(path.name), copy=True)

    def messages(self, topics: Collection[str], start: int = 0) -> Iterator[Message]:
        """The serialised messages of some topics, from a log time on, in order of log time."""
        waiting: list[Message] = []
        names = {
            file: {
                n: c.topic
                for n, c in file.channels.items()
                if c.topic in topics and c == self.topics.get(c.topic)
            }
            for file in self._files
        }
        for chunk, file in self._chunks:
            wanted = names[file]
            if chunk.end < start or wanted.keys().isdisjoint(chunk.counts):
                continue
            ready = bisect_left(waiting, chunk.start, key=_TIME)
            yield from waiting[:ready]
            del waiting[:ready]
            known = len(file.damaged)
            waiting += [(time, wanted[n], data) for time, n, data in chunk.load(wanted) if time >= start]
            waiting.sort(key=_TIME)
            if len(file.damaged) > known and not (file.cut_short and chunk is file.chunks[-1]):
                span = f"{format_stamp(chunk.start)} and {format_stamp(chunk.end)}"
                self._lost("bag.damaged_chunks", f"{file.path} is damaged: messages between {span} are lost.")
        yield from waiting

    def plain(self, data: Bytes) -> Bytes:
        """Undo rosbag2's compression of single messages. A CDR message never starts as zstd data does."""
        return self._files[0].unpack(bytes(data), "zstd", MAX_MESSAGE_BYTES) if data[:4] == _ZSTD else data

    def unpacked(self, topic: str, data: Bytes) -> Any | None:
        channel = self.topics[topic]
        message = deserialize(self.plain(data), channel.type, channel.encoding)
        if message is None:
            self._drops.drop(
                "bag.damaged_messages", f"{topic}: a message is not a {short_type(channel.type)}"
            )
        return message

    def read(self, topic: str) -> Iterator[tuple[int, Any]]:
        """The log times and the messages of one topic, which has to be of a standard type."""
        for time, _, data in self.messages([topic]):
            if (message := self.unpacked(topic, data)) is not None:
                yield time, message

    def first(self, topic: str) -> Any | None:
        return next((message for _, message in self.read(topic)), None)

    def stamps(self, topic: str, start: int = 0) -> Iterator[tuple[int, int]]:
        """The log times and the header stamps of one topic."""
        for time, _, data in self.messages([topic], start):
            yield time, header_stamp(self.plain(data), self.topics[topic].encoding)

    def transform_topics(self, name: str = "tf_static") -> list[str]:
        return [t for t, kind in self.types.items() if kind == TRANSFORMS and t.split("/")[-1] == name]


def is_bag_file(path: Path) -> bool:
    return _head(path).startswith((_ZSTD, mcap_file.MAGIC, ros1_file.MAGIC, sqlite_file.MAGIC))


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(sqlite_file.MAGIC))
